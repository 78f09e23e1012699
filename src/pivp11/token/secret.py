"""PINs in memory: one that can be wiped, and a record of those that the card rejected."""

import os

from pivp11.card.application import Application
from pivp11.card.pin import Pin
from pivp11.keys.digests import SHA256


class KeptPin:
    def __init__(self, pin: Pin | None = None) -> None:
        self._buffer = bytearray(pin or b"")

    @property
    def value(self) -> Pin | None:
        # A copy: if another thread wiped the buffer in mid-use, zeros would cost a try.
        return bytes(self._buffer) or None

    def wipe(self) -> None:
        buffer, self._buffer = self._buffer, bytearray()
        buffer[:] = bytes(len(buffer))


class RejectedPins:
    def __init__(self) -> None:
        self._salt = os.urandom(16)
        self._seen: set[bytes] = set()
        self.tries_left: int | None = None  # after the last rejected PIN

    def add(self, pin: Pin, tries_left: int | None) -> None:
        self.tries_left = self.tries_left if tries_left is None else tries_left
        self._seen.add(SHA256(self._salt + pin))

    def __contains__(self, pin: Pin) -> bool:
        return bool(self._seen) and SHA256(self._salt + pin) in self._seen

    def clear(self) -> None:
        self._seen.clear()


_by_card: dict[str, RejectedPins] = {}


def rejected_by(card: Application, tries_left: int | None) -> RejectedPins:
    """The record outlasts C_Finalize, since some hosts start again with the same wrong PIN.

    It ends when the card has more tries than it was left with: the PIN may be a new one then.
    """
    if card.card_id is None:
        return RejectedPins()
    known = _by_card.get(card.card_id)
    if known is None or tries_left is None or tries_left > (known.tries_left or 0):
        known = _by_card[card.card_id] = RejectedPins()
    return known
