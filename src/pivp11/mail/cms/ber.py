"""The outline of a BER value, as views of it. Only its small parts go to asn1crypto.

Mailers cut content into thousands of pieces, which asn1crypto joins in quadratic time. Both it and
pyasn1 take three times the content's size in memory, which is all that a whole message may take.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.mail.buffers import Buffer, Rope, gather

_CONSTRUCTED, _INDEFINITE = 0x20, 0x80
_MAX_DEPTH = 32
_MAX_CHILDREN = 1 << 15
_MAX_PIECES = 1 << 21


def _header(view: memoryview, at: int) -> tuple[int, int | None]:
    """Where the value starts, and where it ends if its length is given."""
    if len(view) < at + 2 or view[at] & 0x1F == 0x1F:
        raise Malformed("it is cut short, or is not ASN.1")
    first = view[at + 1]
    if first == _INDEFINITE and view[at] & _CONSTRUCTED:
        return at + 2, None
    start = at + 2 + (first & 0x7F if first > _INDEFINITE else 0)
    end = start + (first if first < _INDEFINITE else int.from_bytes(view[at + 2 : start]))
    if end > len(view) or first == _INDEFINITE:
        raise Malformed("it is cut short")
    return start, end


def _end_of_indefinite(view: memoryview, at: int) -> int:
    depth = 1
    for _ in range(_MAX_PIECES):
        start, end = _header(view, at)
        depth += 1 if end is None else -(view[at] == 0)
        at = start if end is None else end
        if not depth:
            return at
        if depth > _MAX_DEPTH:
            break
    raise Malformed("its ASN.1 is nested too deeply, or has too many parts")


@dataclass(slots=True)
class Node:
    tag: int  # without the constructed bit
    raw: memoryview
    value: memoryview
    _children: list["Node"] | None = None

    @property
    def children(self) -> list["Node"]:
        if self._children is None:
            found, rest = [], self.value if self.raw[0] & _CONSTRUCTED else b""
            while rest:
                found.append(child := parse(rest))
                rest = rest[len(child.raw) :]
                if len(found) > _MAX_CHILDREN:
                    raise Malformed("its ASN.1 has too many parts")
            self._children = found
        return self._children

    def pieces(self) -> Iterator[memoryview]:
        """Of a string. What has been yielded is not read again, and so may be overwritten."""
        return _pieces(self.value) if self.raw[0] & _CONSTRUCTED else iter([self.value])

    def octets(self) -> bytes:
        return bytes(gather(self.pieces()))

    def child(self, tag: int) -> "Node | None":
        return next((child for child in self.children if child.tag == tag), None)


def _pieces(view: memoryview) -> Iterator[memoryview]:
    at = 0
    for _ in range(_MAX_PIECES):
        if at == len(view):
            return
        start, end = _header(view, at)
        if end is None or view[at] & _CONSTRUCTED:
            at = start
        else:
            at = end
            yield view[start:end]
    raise Malformed("its ASN.1 has too many parts")


def parse(data: Buffer) -> Node:
    """Bytes after the value are ignored: some clients pad it."""
    view = memoryview(data)
    start, end = _header(view, 0)
    stop = _end_of_indefinite(view, start) if end is None else end
    return Node(view[0] & ~_CONSTRUCTED, view[:stop], view[start : stop - 2 * (end is None)])


def after(data: memoryview) -> memoryview:
    """What `parse` ignores. Nothing, if the value is damaged."""
    try:
        return data[len(parse(data).raw) :]
    except Malformed:
        return data[:0]


def wrap(size: int, content: Rope, *levels: tuple[int, bytes, bytes]) -> Rope:
    """DER around a large content. Each level, from the inside, is a tag and what stands beside."""
    for tag, before, after in levels:
        size += len(before) + len(after)
        header = tlv.encode_header(tag, size)
        size, content = size + len(header), Rope(header, before, content, after)
    return content
