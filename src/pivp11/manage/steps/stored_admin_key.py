"""Finds the administration key on a token that keeps it behind the PIN, or has the factory's."""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

from pivp11.card.pin import Pin
from pivp11.errors import Cancelled, CouldNotTell, LoginRequired, PinBlocked
from pivp11.manage.steps.key_trials import Unlock
from pivp11.piv.admin import ciphers
from pivp11.piv.admin.admin_key import Administration
from pivp11.piv.admin.key_objects import AdminData
from pivp11.piv.tokens.yubikey import FACTORY_PIN
from pivp11.system import log
from pivp11.token.token import Token

T = TypeVar("T")
NOT_DERIVED = (
    "The administration key is marked as derived from the PIN, and this PIN does not give it. "
    "If a change of PIN was cut short, changing to that change's new PIN restores it."
)


class WithPin(Protocol):
    """Within a transaction: does what may need the PIN, and presents that if the card forgot it."""

    def __call__(self, action: Callable[[], T]) -> T: ...


def administration_of(token: Token) -> Administration:
    piv = token.require_piv()
    return Administration(piv.edge, piv.extensions, token.login.admin_key_is_shown)


def as_user(token: Token) -> WithPin:
    def with_pin(action: Callable[[], T]) -> T:
        return token.login.with_pin(token.main, action) if token.login.active else action()

    return with_pin


def _first_key(token: Token, candidates: Iterable[bytes | None]) -> bytes | None:
    keys, card = list(filter(None, candidates)), administration_of(token)
    return token.on(token.main, lambda: next(filter(card.is_key, keys), None))


def derived(token: Token, salt: bytes, pins: Iterable[Pin | None]) -> bytes | None:
    """The key, if one of these PINs gives it. That costs no PIN try."""
    return _first_key(token, (ciphers.derive(pin, salt) for pin in pins if pin))


def behind(token: Token, kept: AdminData, pin: Pin | None, with_pin: WithPin) -> bytes | None:
    """The card has taken `pin`. A change that was cut short may have left two candidates."""
    if kept.salt:
        # Setting the retries moves a derived key to the factory's PIN before the PIN itself.
        if key := derived(token, kept.salt, [pin, FACTORY_PIN]):
            return key
        log.notice(NOT_DERIVED)
    stored = token.on(token.main, lambda: with_pin(administration_of(token).protected))
    if kept.is_protected and stored.next_key is None:
        return stored.key
    return _first_key(token, [stored.next_key, stored.key])


def on_token(token: Token, unlock: Unlock) -> bytes | None:
    piv, card = token.require_piv(), administration_of(token)
    if piv.version is None:
        return None

    def from_pin() -> bytes | None:
        unlock()
        return behind(token, kept, token.login.kept_pin, as_user(token))

    kept = token.on(piv, card.admin_data)
    if kept.is_protected and (stored := from_pin()):
        return stored
    if token.on(piv, card.is_default):
        return ciphers.DEFAULT
    if kept.is_behind_pin:
        return from_pin() if kept.salt else None
    try:  # nothing says that the token keeps it, and the owner may have it
        return from_pin() if token.on(piv, lambda: card.may_keep_key(kept)) else None
    except CouldNotTell as doubt:
        log.notice(f"The token may keep its administration key behind the PIN. {doubt}")
    except (Cancelled, LoginRequired, PinBlocked):
        pass
    return None
