"""The local store of certificates that a card does not hold. Every read checks the hash.

history/v1/HASH               a file or a certificate, named by its SHA-256
history/v1/cards/CARD/SLOT    the HASH of a certificate that was imported by itself
history/v1/replaced/HASH      empty; marks a certificate that we took off a card
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pivp11.card.credential import KeySlot
from pivp11.errors import BadInput, CouldNotTell, Malformed
from pivp11.keys.certificates import certificate
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.digests import SHA256
from pivp11.piv.standard import history
from pivp11.system import places
from pivp11.system.places import Place

VERSION = 1


def _path(*names: str) -> Place | None:
    return places.data("history", f"v{VERSION}", *names)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except OSError as problem:
        raise CouldNotTell(f"the stored copy cannot be read ({problem})") from None
    except BadInput as problem:  # too large, or no regular file: that is damage
        raise Malformed(f"the stored copy cannot be read ({problem})") from None


@_reading()
def _read(*names: str) -> bytes | None:
    path = _path(*names)
    return path.content(history.MAX_FILE) if path else None


@_reading()
def _names(*names: str) -> list[str]:
    folder = _path(*names)
    return folder.names() if folder else []


def _load(name: str) -> bytes | None:
    data = _read(name)
    if data is not None and SHA256(data).hex() != name:
        raise Malformed(f"the stored copy {_path(name)} is damaged")
    return data


def _write(data: bytes, *names: str) -> None:
    path = _path(*names)
    if path is None:
        raise BadInput("There is nowhere to store certificates; set HOME or XDG_DATA_HOME.")
    path.write(data)


def save(data: bytes) -> str:
    name = SHA256(data).hex()
    _write(data, name)
    return name


def load_file(file_hash: str) -> dict[KeySlot, Certificate]:
    data = _load(file_hash)
    return {} if data is None else history.parse_file(data)


def save_certificate(card_id: str, slot: KeySlot, found: Certificate) -> None:
    _write(save(found.der).encode(), "cards", card_id, slot.name)


def imported_slots(card_id: str) -> list[str]:
    """The names of those that have a certificate of their own here."""
    return _names("cards", card_id)


def load_certificate(card_id: str, slot: KeySlot) -> Certificate | None:
    name = _read("cards", card_id, slot.name)
    if name is None:
        return None
    data = _load(name.decode()) if re.fullmatch(rb"[0-9a-f]{64}", name) else None
    if data is None:
        raise Malformed("the imported certificate is gone from the store")
    return certificate.parse(data)


def drop_certificate(card_id: str, slot: KeySlot) -> None:
    """Only the link to the slot goes. The certificate itself stays in the store."""
    if (path := _path("cards", card_id, slot.name)) and path.is_there():
        path.remove()


def keep_replaced(old: Certificate) -> None:
    """Old mail names its recipient by certificate, so one that leaves a card is still needed."""
    name = SHA256(old.der).hex()
    with suppress(Malformed, CouldNotTell):  # to store it again loses nothing
        if _read("replaced", name) is not None and _load(name):  # even on a read-only disk
            return
    _write(b"", "replaced", save(old.der))


def replaced() -> Iterator[Certificate]:
    """Damaged ones are left out. Raises CouldNotTell, after all that could be read."""
    unread = None
    for name in _names("replaced"):
        try:
            if data := _load(name):
                yield certificate.parse(data)
        except Malformed:
            continue
        except CouldNotTell as problem:
            unread = problem
    if unread:
        raise unread
