"""The outline of a BER value. Its small parts go to asn1crypto, and its content does not:

mailers cut content into thousands of pieces, which asn1crypto joins in quadratic time.
"""

from dataclasses import dataclass
from itertools import count

from pivp11.errors import Malformed

_CONSTRUCTED, _INDEFINITE = 0x20, 0x80
_MAX_DEPTH = 32
_MAX_NODES = 1 << 20


@dataclass(frozen=True, slots=True)
class Node:
    tag: int  # without the constructed bit
    raw: memoryview
    value: memoryview | None  # None if it has children instead
    children: list["Node"]

    def octets(self) -> bytes:
        if self.value is not None:
            return bytes(self.value)
        return b"".join(child.octets() for child in self.children)

    def child(self, tag: int) -> "Node | None":
        return next((child for child in self.children if child.tag == tag), None)


def parse(data: bytes) -> Node:
    """Bytes after the value are ignored: some clients pad it."""
    numbers = count()

    def node(view: memoryview, depth: int) -> Node:
        if depth > _MAX_DEPTH or next(numbers) > _MAX_NODES:
            raise Malformed("its ASN.1 is nested too deeply, or has too many parts")
        if len(view) < 2 or view[0] & 0x1F == 0x1F:
            raise Malformed("it is cut short, or is not ASN.1")
        tag, indefinite = view[0] & ~_CONSTRUCTED, view[1] == _INDEFINITE
        start = 2 + (view[1] & 0x7F if view[1] > _INDEFINITE else 0)
        length = view[1] if view[1] < _INDEFINITE else int.from_bytes(view[2:start])
        end = len(view) if indefinite else start + length
        if end > len(view) or (indefinite and not view[0] & _CONSTRUCTED):
            raise Malformed("it is cut short")
        if not view[0] & _CONSTRUCTED:
            return Node(tag, view[:end], view[start:end], [])
        children = []
        while bytes(view[start : start + 2]) != b"\0\0" if indefinite else start < end:
            children.append(node(view[start:end], depth + 1))
            start += len(children[-1].raw)
        return Node(tag, view[: start + 2 * indefinite], None, children)

    return node(memoryview(data), 0)
