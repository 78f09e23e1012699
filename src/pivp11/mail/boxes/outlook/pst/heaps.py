"""A node's properties, or its table (MS-PST 2.3)."""

import struct
from collections.abc import Iterator
from functools import cached_property, lru_cache

from pivp11.errors import Malformed
from pivp11.mail.boxes.outlook import mapi
from pivp11.mail.boxes.outlook.mapi import Properties
from pivp11.mail.boxes.outlook.pst.nodes import KIND, Database, Node
from pivp11.mail.buffers import Buffer

PROPERTIES, TABLE = b"\xec\xbc", b"\xec\x7c"
_TREE = struct.Struct("<BBBBI")
_TABLE = struct.Struct("<xB4xHHII4x")
_MAX_LEVELS, _MAX_ROWS, _KEPT_BLOCKS = 8, 1 << 16, 32
_BROKEN = "its properties are broken"


@lru_cache(16)
def _columns(described: bytes) -> list[tuple[int, ...]]:
    found = struct.iter_unpack("<HHHBB", described[: len(described) // 8 * 8])
    return [each for each in found if each[1] in mapi.TAGS and each[0] in mapi.KINDS]


class Heap:
    def __init__(self, database: Database, node: Node, kind: bytes) -> None:
        self._database, self._node = database, node
        self._numbers = database.blocks_of(node[1])
        self._blocks: dict[int, tuple[bytes, tuple[int, ...]]] = {}
        self._bits = database.format.heap_bits
        first = self._block(0)[0]
        if first[2:4] != kind:
            raise Malformed(_BROKEN)
        self._root = self._allocation(int.from_bytes(first[4:8], "little"))

    @cached_property
    def subnodes(self) -> dict[int, Node]:
        return self._database.subnodes(self._node)

    def subnode(self, number: int) -> Node:
        if number not in self.subnodes:
            raise Malformed("a part of it is not in the file")
        return self.subnodes[number]

    def _block(self, index: int) -> tuple[bytes, tuple[int, ...]]:
        if len(self._blocks) > _KEPT_BLOCKS:
            self._blocks.clear()
        try:
            data = self._database.block(self._numbers[index])
            (at,) = struct.unpack_from("<H", data)
            (count,) = struct.unpack_from("<H", data, at)
            self._blocks[index] = data, struct.unpack_from(f"<{count + 1}H", data, at + 4)
        except (IndexError, struct.error):
            raise Malformed(_BROKEN) from None
        return self._blocks[index]

    def _allocation(self, name: int) -> bytes:
        if not name:
            return b""
        index, place = name >> self._bits, (name & (1 << self._bits) - 1) >> 5
        data, ends = self._blocks.get(index) or self._block(index)
        if (
            name & KIND
            or not 0 < place < len(ends)
            or not ends[place - 1] <= ends[place] <= len(data)
        ):
            raise Malformed(_BROKEN)
        return data[ends[place - 1] : ends[place]]

    def _value(self, name: int) -> Buffer:
        return self._database.data(self.subnode(name)) if name & KIND else self._allocation(name)

    def _leaves(self, header: bytes, *layouts: str) -> Iterator[Iterator[tuple[int, ...]]]:
        """Of a tree in the heap, whose records have one of these layouts."""
        kind, key, size, levels, root = _TREE.unpack(header[: _TREE.size].ljust(_TREE.size))
        layout = next((each for each in layouts if struct.calcsize(each) == key + size), None)
        if kind != 0xB5 or layout is None or levels > _MAX_LEVELS:
            raise Malformed(_BROKEN)
        pending, seen = [(root, levels)], set[int]()
        while pending:
            name, level = pending.pop()
            data = self._allocation(name)
            if name in seen or len(data) % (key + (4 if level else size)):
                raise Malformed(_BROKEN)
            seen.add(name)
            if level:
                pending += [(n, level - 1) for (n,) in struct.iter_unpack(f"<{key}xI", data)][::-1]
            else:
                yield struct.iter_unpack(layout, data)

    def properties(self) -> Properties:
        """Only those that we use are read, so one of an odd type does no harm."""
        found = Properties()
        for leaf in self._leaves(self._root, "<HHI"):
            for tag, kind, name in leaf:
                if tag in mapi.TAGS and kind in mapi.KINDS:
                    try:
                        is_inline = kind == mapi.INTEGER
                        value = name.to_bytes(4, "little") if is_inline else self._value(name)
                        found.values[tag] = kind, value
                    except Malformed:
                        found.unread += (tag,)
        return found

    def _table(self) -> tuple[int, ...]:
        if len(self._root) < _TABLE.size:
            raise Malformed(_BROKEN)
        return _TABLE.unpack_from(self._root)

    def row_numbers(self) -> Iterator[tuple[int, ...]]:
        """In their order, each with its row's place."""
        if index := self._table()[3]:
            for leaf in self._leaves(self._allocation(index), "<II", "<IH"):
                yield from leaf

    def rows(self) -> Iterator[Properties]:
        count, present, size, _, name = self._table()
        columns = _columns(self._root[_TABLE.size : _TABLE.size + 8 * count])
        if not (name & KIND and size):
            rows = self._allocation(name)
        else:  # no row lies across two blocks
            blocks = map(self._database.block, self._database.blocks_of(self.subnode(name)[1]))
            rows = b"".join(each[: len(each) // size * size] for each in blocks)
        for number, (_, place) in enumerate(self.row_numbers()):
            row, found = rows[place * size : (place + 1) * size], Properties()
            if len(row) < present + (count + 7) // 8 or number > _MAX_ROWS:
                raise Malformed(_BROKEN)
            flags = int.from_bytes(row[present:].ljust(32, b"\0")[:32])
            for kind, tag, at, width, bit in columns:
                if flags >> 255 - bit & 1:
                    cell: Buffer = row[at : at + width]
                    if kind not in (mapi.INTEGER, mapi.TIME):
                        cell = self._value(int.from_bytes(cell[:4], "little"))
                    self._database.spend(len(cell) + 64)
                    found.values[tag] = kind, cell
            yield found
