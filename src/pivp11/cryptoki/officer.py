"""The security officer, whose secret is the administration key in hex, or the PIN that keeps it."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import TypeVar

from pivp11.card import pin
from pivp11.card.pin import Pin
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.results import recoded
from pivp11.errors import BadPinFormat, LoginRequired, RefusedAfterPin, WrongPin
from pivp11.manage import kept_key, new_key
from pivp11.manage.editor import Editor, administration_of
from pivp11.manage.kept_key import WithPin
from pivp11.piv import admin_key
from pivp11.piv.administration import ADMIN
from pivp11.piv.identity import EXTENSIONS
from pivp11.token.token import Token

T = TypeVar("T")


def _holding(token: Token, secret: Pin | None) -> WithPin:
    """The officer is not logged in as the user, so the PIN is held only for this call."""
    piv = token.require_piv()

    def with_pin(action: Callable[[], T]) -> T:
        with suppress(LoginRequired):
            return action()
        if not token.login.check_tries(piv).verified:
            token.link.confirm_card()
            token.login.verify(piv, secret)
        with suppress(LoginRequired):
            return action()
        raise RefusedAfterPin

    return with_pin


def _key_behind(token: Token, text: Pin) -> tuple[bytes, WithPin] | None:
    """None, with no try spent, unless this could be a PIN and the token keeps its key so."""
    piv = token.require_piv()
    is_pin = 0 < len(text) <= pin.LONGEST or (not text and token.link.connection.has_pin_pad)
    if not is_pin or (piv.version is None and EXTENSIONS not in piv.problems):
        return None
    kept, secret = token.on(piv, administration_of(token).admin_data), text or None
    if not kept.is_behind_pin:
        return None
    token.on(piv, lambda: token.login.verify(piv, secret))
    with_pin = _holding(token, secret)
    key = kept_key.find(token, kept, secret, with_pin)
    if key is None:
        raise WrongPin(None, f"{ADMIN} that the token keeps")
    return key, with_pin


def _prove(token: Token, text: Pin) -> tuple[bytes, WithPin | None]:
    key, with_pin = _key_behind(token, text) or (admin_key.from_hex(text), None)
    card = administration_of(token)
    # A standard card may count wrong keys. A token does not, and a rejected key may become its own.
    may_count = token.require_piv().version is None
    with token.login.guarding(ADMIN, key) if may_count else nullcontext():
        token.on(token.main, lambda: card.authenticate(key))
    return key, with_pin


def log_in(token: Token, text: Pin) -> None:
    token.login.begin_as_officer(_prove(token, text)[0])


def change_key(token: Token, old: Pin, new: Pin, confirm: Callable[[str], None]) -> None:
    """The new key is kept behind the PIN if `old` is that PIN."""
    with recoded({BadPinFormat: ck.CKR_PIN_INVALID}):
        key = admin_key.from_hex(new)
    editor = Editor(token, lambda: current, confirm)
    algorithm = new_key.cipher_for(editor, len(key))
    current, with_pin = _prove(token, old)
    new_key.KeyChange(editor, key, algorithm, with_pin is not None, with_pin).run()
    token.login.begin_as_officer(key)
