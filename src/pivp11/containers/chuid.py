"""The Card Holder Unique Identifier (SP 800-73-4 part 1, section 3.1.2)."""

from contextlib import suppress
from typing import TYPE_CHECKING

from pivp11.containers import fascn
from pivp11.containers.content import Content
from pivp11.errors import Malformed
from pivp11.system.record import Record

if TYPE_CHECKING:
    from datetime import date

FASCN, GUID, EXPIRY, HOLDER_UUID, SIGNATURE = 0x30, 0x34, 0x35, 0x36, 0x3E
KEY_MAP, BUFFER_LENGTH, ERROR_CODE = 0x3D, 0xEE, 0xFE
NO_SERIAL = "00000000"


class CardIds(Record):
    fascn: bytes = b""
    guid: bytes = b""

    @property
    def is_federal(self) -> bool:
        return fascn.is_federal(self.fascn)

    @property
    def serial(self) -> str:
        """OpenSC's rule."""
        chosen = self.guid if any(self.guid) and not self.is_federal else self.fascn
        return chosen.hex()[-16:] if any(chosen) else NO_SERIAL

    @property
    def unique(self) -> str | None:
        """A name that no other card should have, fit for a file."""
        return (self.fascn + self.guid).hex() if self.is_federal or any(self.guid) else None


class Chuid(Record):
    ids: CardIds
    expiry: "date | None"
    holder_uuid: bytes
    signature: bytes


def ids_in(start: Content) -> CardIds:
    """The identifiers in a CHUID or in its first bytes; none from one that is malformed."""
    found: dict[int, bytes] = {}
    with suppress(Malformed):
        for element in start:
            if (element.tag, len(element.value)) in ((FASCN, fascn.SIZE), (GUID, 16)):
                found.setdefault(element.tag, element.value)
    return CardIds(found.get(FASCN, b""), found.get(GUID, b""))


def parse(content: Content) -> Chuid:
    from datetime import date

    fields = {element.tag: element.value for element in reversed(list(content))}
    for tag, size, what in ((FASCN, fascn.SIZE, "FASC-N"), (GUID, 16, "card UUID")):
        if len(fields.get(tag, bytes(size))) != size:
            raise Malformed(f"the {what} has {len(fields[tag])} bytes, not {size}")
    expiry = None
    if EXPIRY in fields:
        try:
            expiry = date.fromisoformat(fields[EXPIRY].decode("ascii"))
        except ValueError:
            raise Malformed("the expiry date is not YYYYMMDD") from None
    return Chuid(ids_in(content), expiry, fields.get(HOLDER_UUID, b""), fields.get(SIGNATURE, b""))
