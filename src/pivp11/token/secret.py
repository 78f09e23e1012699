"""PINs in memory: one that can be wiped, and a record of those that the card rejected."""

import os

from pivp11.keys.digests import SHA256
from pivp11.model.pin import Pin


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

    def add(self, pin: Pin) -> None:
        self._seen.add(SHA256(self._salt + pin))

    def __contains__(self, pin: Pin) -> bool:
        return bool(self._seen) and SHA256(self._salt + pin) in self._seen

    def clear(self) -> None:
        self._seen.clear()
