"""SIMPLE-TLV as GSC-IS 2.1 has it: one tag byte, then one length byte or FF and two, low first."""

from collections.abc import Iterator

from pivp11.errors import Malformed
from pivp11.iso7816.tlv import Tlv

_LONG = 0xFF


def _header(data: bytes, offset: int) -> tuple[int, int, int]:
    """The tag, the value's length, and where the header ends."""
    size = 4 if data[offset + 1 : offset + 2] == bytes([_LONG]) else 2
    if offset + size > len(data):
        raise Malformed("the data ends inside a tag")
    length = data[offset + 1] if size == 2 else data[offset + 2] | data[offset + 3] << 8
    return data[offset], length, offset + size


def _value(tag: int, data: bytes, start: int, length: int) -> bytes:
    if start + length > len(data):
        raise Malformed(f"tag {tag:02X} claims {length} bytes but has {len(data) - start}")
    return data[start : start + length]


def each(data: bytes) -> Iterator[Tlv]:
    offset = 0
    while offset < len(data):
        tag, length, start = _header(data, offset)
        yield Tlv(tag, _value(tag, data, start, length), data[offset : start + length])
        offset = start + length


def header(tag: int, length: int) -> bytes:
    if length < _LONG:
        return bytes([tag, length])
    return bytes([tag, _LONG]) + length.to_bytes(2, "little")


def encode(tag: int, value: bytes = b"") -> bytes:
    return header(tag, len(value)) + value


def values_size(tags: bytes) -> int:
    """Of the V buffer that goes with this T buffer."""
    offset = size = 0
    while offset < len(tags):
        _, length, offset = _header(tags, offset)
        size += length
    return size


def join(tags: bytes, values: bytes) -> bytes:
    """Interleave a T buffer and a V buffer."""
    parts, offset, used = [], 0, 0
    while offset < len(tags):
        tag, length, end = _header(tags, offset)
        parts += [tags[offset:end], _value(tag, values, used, length)]
        offset, used = end, used + length
    return b"".join(parts)


def split(data: bytes) -> tuple[bytes, bytes]:
    """The T buffer and the V buffer."""
    elements = list(each(data))
    tags = b"".join(header(element.tag, len(element.value)) for element in elements)
    return tags, b"".join(element.value for element in elements)
