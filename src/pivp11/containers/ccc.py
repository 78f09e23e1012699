"""The Card Capability Container (SP 800-73-4 part 1, table 8; DoD guide, section 5.1)."""

from pivp11.containers.content import Content
from pivp11.errors import Malformed
from pivp11.system.record import Record

CARD_IDENTIFIER, CARD_URL, DATA_MODEL, NEXT_CCC = 0xF0, 0xF3, 0xF5, 0xFD
PKI_TYPE = 0x04
_URL_SIZE = 10  # what is used of its 16 bytes


class CardUrl(Record):
    aid: bytes
    object_id: int
    type: int


class Ccc(Record):
    card_id: bytes
    data_model: int | None
    urls: tuple[CardUrl, ...]
    next: CardUrl | None


def _url(data: bytes) -> CardUrl:
    if len(data) < _URL_SIZE:
        raise Malformed(f"a card URL has only {len(data)} bytes")
    return CardUrl(data[:5] + data[8:10], int.from_bytes(data[6:8]), data[5])


def parse(content: Content) -> Ccc:
    urls = tuple(_url(e.value) for e in content if e.tag == CARD_URL and e.value)
    model, following = content.get(DATA_MODEL), content.get(NEXT_CCC)
    return Ccc(
        card_id=(content.get(CARD_IDENTIFIER) or b"")[7:],  # after RID, maker and card type
        data_model=model[0] if model else None,
        urls=urls,
        next=_url(following) if following else None,
    )
