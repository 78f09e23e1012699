"""Finds the administration key on a token that keeps it behind the PIN."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from pivp11.card.pin import Pin
from pivp11.manage.derived_key import DerivedKey
from pivp11.manage.editor import administration_of
from pivp11.piv import admin_key
from pivp11.piv.admin_records import AdminData
from pivp11.piv.yubikey import FACTORY_PIN
from pivp11.token.token import Token

T = TypeVar("T")


class WithPin(Protocol):
    """Within a transaction: does what needs the PIN, and presents it again if the card forgot."""

    def __call__(self, action: Callable[[], T]) -> T: ...


def as_user(token: Token) -> WithPin:
    """After a login."""

    def with_pin(action: Callable[[], T]) -> T:
        return token.login.with_pin(token.require_piv(), action)

    return with_pin


def find(token: Token, kept: AdminData, pin: Pin | None, with_pin: WithPin) -> bytes | None:
    """The card has taken `pin`. A change that was cut short may have left two candidates."""
    piv, card = token.require_piv(), administration_of(token)
    # Setting the retries moves a derived key to the factory's PIN before the PIN itself.
    if kept.salt and (source := DerivedKey(token, kept.salt).source([pin, FACTORY_PIN])):
        return admin_key.derive(source, kept.salt)
    stored = token.on(piv, lambda: with_pin(card.protected))
    if kept.is_protected and stored.next_key is None:
        return stored.key
    candidates = [key for key in (stored.next_key, stored.key) if key]
    return token.on(piv, lambda: next(filter(card.is_key, candidates), None))
