"""The content of a container, whichever TLV form the card stores it in."""

from collections.abc import Iterator

from pivp11.errors import Malformed
from pivp11.iso7816 import simple_tlv, tlv
from pivp11.iso7816.tlv import Tlv
from pivp11.system.record import Record


class Content(Record, hidden=("data",)):
    data: bytes  # with no outer wrapper: what a Security Object hashes
    simple: bool = False  # SIMPLE-TLV, as on a CAC

    def __iter__(self) -> Iterator[Tlv]:
        return simple_tlv.each(self.data) if self.simple else tlv.each(self.data)

    def get(self, tag: int) -> bytes | None:
        """The first value with this tag. A fault after it does not matter."""
        return next((element.value for element in self if element.tag == tag), None)

    def require(self, tag: int, what: str) -> bytes:
        value = self.get(tag)
        if not value:
            raise Malformed(f"{what} is missing")
        return value
