"""The security officer, whose secret is the administration key in hex, or the PIN that keeps it."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import TypeVar

from pivp11.card import pin
from pivp11.card.pin import Pin
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.return_codes import recoded
from pivp11.errors import BadPinFormat, Error, LoginRequired, RefusedAfterPin, WrongPin
from pivp11.manage.life.admin_key import KeyChange, cipher_for
from pivp11.manage.steps import stored_admin_key
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.stored_admin_key import WithPin, administration_of
from pivp11.piv.admin import ciphers
from pivp11.piv.admin.admin_key import ADMIN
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
    card = administration_of(token)
    kept, secret = token.on(piv, card.admin_data), text or None
    if not kept.is_behind_pin and token.on(
        piv, lambda: not card.may_keep_key(kept) or card.is_default()
    ):
        return None
    token.on(piv, lambda: token.login.verify(piv, secret))
    with_pin = _holding(token, secret)
    key = stored_admin_key.behind(token, kept, secret, with_pin)
    if key is None:
        raise WrongPin(None, f"{ADMIN} that the token keeps")
    return key, with_pin


def _prove(token: Token, text: Pin) -> tuple[bytes, WithPin | None]:
    key, with_pin = _key_behind(token, text) or (ciphers.from_hex(text), None)
    card = administration_of(token)
    # A standard card may count wrong keys. A token does not, and a rejected key may become its own.
    may_count = token.require_piv().version is None
    with token.login.guarding(ADMIN, key) if may_count else nullcontext():
        token.on(token.main, lambda: card.authenticate(key))
    return key, with_pin


def log_in(token: Token, text: Pin) -> None:
    """The rights end at once, and are asked for again for each write."""
    try:
        key = _prove(token, text)[0]
    finally:
        with suppress(Error):
            token.login.end_rights()
    if not token.link.removed:
        token.login.begin_as_officer(key)


def change_key(change: Change, old: Pin, new: Pin) -> None:
    """The new key is kept behind the PIN if `old` is that PIN."""
    token, writer = change.token, change.writer
    with recoded({BadPinFormat: ck.CKR_PIN_INVALID}):
        key = ciphers.from_hex(new)
    cipher = cipher_for(change, len(key))
    try:
        writer.admin_key, with_pin = _prove(token, old)
        writer.with_pin = with_pin or writer.with_pin
        KeyChange(change, key, cipher, protect=bool(with_pin), has_pin=bool(with_pin)).run()
    finally:
        with suppress(Error):
            token.login.end_rights()
        if writer.admin_key and token.login.is_officer:
            token.login.begin_as_officer(writer.admin_key)
