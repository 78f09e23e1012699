"""The security officer's login, whose secret is the administration key in hex."""

from pivp11.manage.editor import administration_of
from pivp11.model.pin import Pin
from pivp11.piv import admin_key
from pivp11.piv.administration import ADMIN
from pivp11.token.secret import KeptPin
from pivp11.token.token import Token


def log_in(token: Token, text: Pin) -> None:
    key, card = admin_key.from_hex(text), administration_of(token)
    with token.login.guarding(ADMIN, key):
        token.on(token.main, lambda: card.authenticate(key))
    token.login.admin_key = KeptPin(key)
