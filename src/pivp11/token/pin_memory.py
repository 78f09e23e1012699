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
    def __init__(self, text: str = "") -> None:
        """`text` is what `str` gave in another engine. Raises ValueError."""
        tries, salt, *seen = (text or f",{os.urandom(16).hex()}").split(",")
        self._salt = bytes.fromhex(salt)
        self._seen = list(map(bytes.fromhex, seen))
        self.tries_left = int(tries) if tries else None  # after the last rejected PIN

    def __str__(self) -> str:
        tries = "" if self.tries_left is None else str(self.tries_left)
        return ",".join([tries, *(each.hex() for each in (self._salt, *self._seen[-8:]))])

    def __bool__(self) -> bool:
        return bool(self._seen)

    def add(self, pin: Pin, tries_left: int | None) -> None:
        if tries_left is not None:
            self.tries_left = tries_left
        self._seen.append(SHA256(self._salt + pin))

    def __contains__(self, pin: Pin) -> bool:
        return bool(self._seen) and SHA256(self._salt + pin) in self._seen

    def clear(self) -> None:
        self._seen.clear()


_by_card: dict[str, RejectedPins] = {}


def rejections() -> str:
    """For the library to keep, and to give to the host's next engine. The latest few cards'."""
    return ";".join([f"{card}={known}" for card, known in _by_card.items() if known][-5:])


def adopt_rejections(text: str) -> None:
    for card, _, known in (each.partition("=") for each in text.split(";") if each):
        _by_card.setdefault(card, RejectedPins(known))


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
