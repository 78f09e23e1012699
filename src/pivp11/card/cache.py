"""Public data of cards seen before: one folder for a card, one file for an entry.

An entry holds the bytes that the card must still show for it to count. Anything unreadable
is a miss, and anything unwritable is skipped, so the cache can cost only time.
"""

import json
import os
import zlib
from contextlib import suppress
from typing import Any

from pivp11.errors import Error
from pivp11.keys.certificates.certificate import Certificate
from pivp11.system import log, places
from pivp11.system.places import Place
from pivp11.system.settings import Settings

VERSION = 1
HEAD = 240  # the most bytes of an object that are compared: one APDU gives them on every card
_MAX_ENTRY = 1 << 20


def root() -> Place | None:
    return places.cache(f"v{VERSION}")


def _checksum(body: bytes) -> bytes:
    return b"%08x" % zlib.crc32(body)


def load_entry(path: Place) -> tuple[bytes, Any] | None:
    """An entry's check bytes and value."""
    try:
        # sudo may keep a user's HOME, and root must not take that user's word for a certificate.
        checksum, _, body = path.read(_MAX_ENTRY, only_own=True).partition(b"\n")
        if checksum == _checksum(body):
            entry = json.loads(body)
            return bytes.fromhex(entry["check"]), entry["value"]
    except (OSError, Error, ValueError, TypeError, KeyError, RecursionError):
        pass
    return None


def to_certificate(value: Any) -> Certificate | None:
    try:
        parts = {name: _decode(kind, value[name]) for name, kind in Certificate.field_types.items()}
    except (ValueError, TypeError, KeyError):
        return None
    return Certificate(**parts)


def _decode(kind: object, value: Any) -> Any:
    """Raises TypeError for a value of another kind, as `"" +` does for all but text."""
    if kind is bytes:
        return bytes.fromhex(value)
    if kind is str:
        return "" + value
    return None if value is None else tuple("" + name for name in value)


class CardCache:
    def __init__(self, card_id: str | None, settings: Settings) -> None:
        """With no `card_id` nothing is kept: one such card cannot be told from another."""
        base = root() if settings.cache else None
        self._trusted = settings.trust_cache
        self._folder = base / card_id if base and card_id else None
        self._prefix = ""

    @classmethod
    def of_model(cls, atr: bytes, settings: Settings) -> "CardCache":
        """For what is needed before a card is known. The files lie beside the cards' folders."""
        cache = cls(os.curdir, settings)
        cache._prefix = f"atr-{atr.hex()}-"
        return cache

    def _path(self, name: str) -> Place | None:
        return self._folder and self._folder / (self._prefix + name)

    def entry(self, name: str) -> tuple[bytes, Any] | None:
        """The check bytes and the value, which counts only once the card has shown them."""
        path = self._path(name)
        return load_entry(path) if path and self._trusted else None

    def get(self, name: str, check: bytes) -> Any:
        entry = self.entry(name)
        return entry[1] if entry and entry[0] == check else None

    def put(self, name: str, check: bytes, value: object) -> None:
        path = self._path(name)
        if path is None:
            return
        body = json.dumps({"check": check.hex(), "value": value}).encode()
        try:
            if path.facts().user is None:
                path.write(_checksum(body) + b"\n" + body, durable=False)
        except OSError as problem:
            log.trace(f"cache not written: {problem}")

    def drop(self, name: str) -> None:
        if path := self._path(name):
            with suppress(OSError):
                path.remove()

    def clear(self) -> None:
        for name in self.names():
            self.drop(name)

    def names(self) -> set[str]:
        with suppress(OSError, Error):
            return set(self._folder.names() if self._folder else ())
        return set()

    def certificate(self, name: str) -> tuple[bytes, Certificate] | None:
        """With its check bytes."""
        check, value = self.entry(name) or (b"", None)
        found = to_certificate(value)
        return (check, found) if check and found else None

    def put_certificate(self, name: str, check: bytes, certificate: Certificate) -> None:
        parts = vars(certificate)
        self.put(name, check, {k: v.hex() if isinstance(v, bytes) else v for k, v in parts.items()})
