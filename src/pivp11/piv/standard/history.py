"""The Key History object and the OffCardKeyHistoryFile (SP 800-73-4 part 1, 3.3.3; NISTIR 7676)."""

import re
from collections.abc import Collection, Mapping

from pivp11.card.credential import KeySlot
from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.keys.certificates import certificate
from pivp11.keys.certificates.certificate import Certificate
from pivp11.piv.standard.slots import BY_NAME, RETIRED, RETIRED_COUNT, reference
from pivp11.system.record import Record

MAX_URL = 118
MAX_FILE = 1 << 18
_ON_CARD, _OFF_CARD, _URL = 0xC1, 0xC2, 0xF3
_URL_FORM = r"http://[A-Za-z0-9](?:[A-Za-z0-9.-]*[A-Za-z0-9])?(?::[0-9]{1,5})?/[0-9A-Fa-f]{64}"


class KeyHistory(Record):
    on_card: int
    off_card: int
    url: str | None = None

    @property
    def on_card_slots(self) -> tuple[KeySlot, ...]:
        return RETIRED[: self.on_card]

    @property
    def off_card_slots(self) -> tuple[KeySlot, ...]:
        return RETIRED[RETIRED_COUNT - self.off_card :]

    @property
    def file_hash(self) -> str | None:
        """None unless the URL has the form that it must. Nothing else of it may be used."""
        return self.url[-64:].lower() if self.url and is_valid_url(self.url) else None


def is_valid_url(url: str) -> bool:
    return len(url) <= MAX_URL and re.fullmatch(_URL_FORM, url) is not None


def parse(content: bytes) -> KeyHistory:
    if re.fullmatch(rb"[0-9A-Fa-f\s]+", content):
        raise Malformed("it holds hexadecimal text instead of bytes")
    fields = tlv.fields(content)
    if any(len(fields.get(tag, b"")) != 1 for tag in (_ON_CARD, _OFF_CARD)):
        raise Malformed("it lacks its two counts")
    on_card, off_card, url = fields[_ON_CARD][0], fields[_OFF_CARD][0], fields.get(_URL)
    if on_card + off_card > RETIRED_COUNT:
        raise Malformed(f"it counts {on_card + off_card} keys, and a card holds {RETIRED_COUNT}")
    return KeyHistory(on_card, off_card, url.decode("latin-1") if url else None)


def encode(history: KeyHistory) -> bytes:
    counts = bytes([_ON_CARD, 1, history.on_card, _OFF_CARD, 1, history.off_card])
    url = tlv.encode(_URL, history.url.encode("latin-1")) if history.url else b""
    return counts + url + tlv.encode(0xFE)


def counted(filled: Collection[KeySlot], old: KeyHistory | None) -> KeyHistory:
    """The object for a card with certificates in these slots.

    It cannot say that there is a gap, so it counts up to the last: others then find every key.
    """
    old = old or KeyHistory(0, 0)
    below = RETIRED[: RETIRED_COUNT - old.off_card]
    on_card = max((number for number, slot in enumerate(below, 1) if slot in filled), default=0)
    return KeyHistory(on_card, old.off_card, old.url if on_card or old.off_card else None)


def miscount(history: KeyHistory | None, filled: Collection[KeySlot]) -> str | None:
    """How the object disagrees with the retired slots that hold a certificate, if it does."""
    if counted(filled, history).on_card == (history.on_card if history else 0):
        return None
    found = ", ".join(slot.name for slot in RETIRED if slot in filled) or "none"
    said = f"it counts {history.on_card} certificates from 82 up" if history else "it is absent"
    return f"{said}, but the retired slots with a certificate are: {found}"


def looks_like_file(data: bytes) -> bool:
    """By the key reference in its first entry, where a certificate has its version."""
    return data[:1] == b"\x30" and b"\x04\x01" in data[4:12]


def parse_file(data: bytes) -> dict[KeySlot, Certificate]:
    if not data or data[0] != 0x30 or tlv.header(data)[2] != len(data):
        raise Malformed("the file is not one DER sequence")
    found: dict[KeySlot, Certificate] = {}
    for entry in tlv.each(tlv.find(data, 0x30)):
        parts = list(tlv.each(entry.value))
        if [part.tag for part in parts] != [0x04, 0x30]:
            raise Malformed("an entry is not a key reference and a certificate")
        name = parts[0].value[:4].hex().upper()
        slot = BY_NAME.get(name)
        if slot is None or slot not in RETIRED or slot in found:
            raise Malformed(f"key reference {name} is repeated, or is not one of 82 to 95")
        found[slot] = certificate.parse(parts[1].raw)
    if not found:
        raise Malformed("the file lists no key")
    return found


def encode_file(certificates: Mapping[KeySlot, Certificate]) -> bytes:
    entries = (
        tlv.encode(0x30, tlv.encode(0x04, bytes([reference(slot)])), certificates[slot].der)
        for slot in RETIRED
        if slot in certificates
    )
    return tlv.encode(0x30, *entries)
