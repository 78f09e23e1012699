"""BER-TLV as cards use it (ISO 7816-4): definite lengths, and no descent unless asked for."""

from collections.abc import Iterator

from pivp11.errors import Malformed
from pivp11.system.record import Record

_MAX_TAG_BYTES = 3
_MAX_LENGTH_BYTES = 4


class Tlv(Record):
    tag: int
    value: bytes
    raw: bytes  # tag and length included, as received: signatures cover these bytes


def header(data: bytes, offset: int = 0) -> tuple[int, int, int]:
    """The tag at `offset`, and where its value starts and ends. The value may be cut short."""
    try:
        tag, position = data[offset], offset + 1
        more = tag & 0x1F == 0x1F
        while more:
            if position - offset == _MAX_TAG_BYTES:
                raise Malformed("a tag is too long")
            tag, more = tag << 8 | data[position], data[position] >= 0x80
            position += 1
        length, position = data[position], position + 1
    except IndexError:
        raise Malformed("the data ends inside a tag") from None
    if length >= 0x80:
        size = length & 0x7F
        if not 1 <= size <= _MAX_LENGTH_BYTES or position + size > len(data):
            raise Malformed(f"tag {tag:02X} has an invalid length")
        length, position = int.from_bytes(data[position : position + size]), position + size
    return tag, position, position + length


def each(data: bytes) -> Iterator[Tlv]:
    """The elements in order. Those before a fault are yielded before it is raised."""
    offset = 0
    while offset < len(data):
        if data[offset] in (0x00, 0xFF):  # padding, ISO 7816-4
            offset += 1
            continue
        tag, start, end = header(data, offset)
        if end > len(data):
            raise Malformed(f"tag {tag:02X} claims {end - start} bytes but has {len(data) - start}")
        yield Tlv(tag, data[start:end], data[offset:end])
        offset = end


def starts_whole(data: bytes) -> bool:
    """Whether the first element is all there."""
    try:
        return header(data)[2] <= len(data)
    except Malformed:
        return False


def is_run(data: bytes) -> bool:
    """Whether this is one or more whole elements."""
    try:
        return bool(list(each(data)))
    except Malformed:
        return False


def fields(data: bytes) -> dict[int, bytes]:
    """The first value of each tag."""
    found: dict[int, bytes] = {}
    for element in each(data):
        found.setdefault(element.tag, element.value)
    return found


def find(data: bytes, *path: int) -> bytes:
    """The value at the end of a path of nested tags."""
    for tag in path:
        element = next((element for element in each(data) if element.tag == tag), None)
        if element is None:
            raise Malformed(f"tag {tag:02X} is missing")
        data = element.value
    return data


def tag_bytes(tag: int) -> bytes:
    return tag.to_bytes(max(1, (tag.bit_length() + 7) // 8))


def encode_header(tag: int, size: int) -> bytes:
    if size < 0x80:
        return tag_bytes(tag) + bytes([size])
    digits = size.to_bytes((size.bit_length() + 7) // 8)
    return tag_bytes(tag) + bytes([0x80 | len(digits)]) + digits


def encode(tag: int, *parts: bytes) -> bytes:
    value = b"".join(parts)
    return encode_header(tag, len(value)) + value
