"""The two B-trees of a .pst, and the blocks that they lead to (MS-PST 2.2.2)."""

import math
import struct
import zlib
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache

from pivp11.errors import Malformed, Unsupported
from pivp11.mail.boxes.outlook.pst.scrambling import METHODS
from pivp11.mail.boxes.outlook.rtf_compression import checksum
from pivp11.mail.buffers import Buffer

FOLDER, MESSAGE, ATTACHMENT, CONTENTS = 0x02, 0x04, 0x05, 0x0E  # the low five bits of a number
KIND, STORE = 0x1F, 0x21
_BLOCKS, _NODES = 0x80, 0x81
_INTERNAL = 2  # of a block's number: it lists others
_MAX_LEVEL = 8
_MAX_LISTED = 1 << 18  # blocks or subnodes of one node
_CACHED = 1 << 20  # bytes of pages
_LEAST_COST = 512  # of a block, so that small ones cannot be read without end

Node = tuple[int, ...]  # its number, its data, its subnodes, and in the file's own tree its parent
_Page = tuple[int, list[int], list[tuple[int, ...]]]  # its level, its keys and its entries


@dataclass(frozen=True, slots=True)
class Format:
    word: str
    counters: int  # places in the header
    roots: int
    method: int
    page: int
    counts: struct.Struct  # what ends a page: entries, their size, level, kind, and the seal
    checked: int  # bytes of a page
    alignment: int
    trailer: struct.Struct  # of a block: its size, the seal, and its size when inflated
    heap_bits: int = 16  # of a heap's index, below the block's

    def seal(self, values: Sequence[int]) -> Sequence[int]:
        """The checksum and the number of a page or a block. ANSI has them the other way round."""
        return values[1::-1] if self.word == "I" else values[:2]


_ANSI = Format(
    "I", 36, 184, 461, 512, struct.Struct("<BxBBB3xII"), 500, 64, struct.Struct("<H2xII")
)
_UNICODE = Format(
    "Q", 44, 216, 513, 512, struct.Struct("<BxBB4xB3xIQ"), 496, 64, struct.Struct("<H2xIQ")
)
# Outlook 2013's .ost is in no specification. These facts are from libpff's description of it.
_LARGE = Format(
    *("Q", 44, 216, 513, 4096),
    *(struct.Struct("<H2xBB10xB3xIQ8x"), 4072, 512, struct.Struct("<H2xIQ2xH4x"), 19),
)
_FORMATS = {14: _ANSI, 15: _ANSI, 21: _UNICODE, 23: _UNICODE, 36: _LARGE, 37: _LARGE}
_PROTECTED = 0x10  # by Windows Information Protection


def has_pages(data: bytes) -> bool:
    """Whether this is the start of a .pst, with or without its header."""
    for form in (_ANSI, _UNICODE, _LARGE):
        for end in range(form.page, len(data) + 1, form.page):
            _, _, _, kind, *seal = form.counts.unpack_from(data, end - form.counts.size)
            checked = data[end - form.page : end - form.page + form.checked]
            if 0x80 <= kind <= 0x86 and form.seal(seal)[0] == checksum(checked):
                return True
    return False


class Database:
    """`read` takes a size and an offset. `is_damaged` is of the header and the B-trees."""

    def __init__(self, read: Callable[[int, int], bytes], size: int) -> None:
        self._pread, self.size = read, size
        self.mismatches = 0  # blocks and pages that were read though their checksum is wrong
        self.left: float = math.inf  # bytes that may still be read
        header = self._read(0, 528)
        version = int.from_bytes(header[10:12], "little")
        if version not in _FORMATS:
            raise Malformed(f"its header names an unknown format, {version}")
        self.format = form = _FORMATS[version]
        if header[form.method] == _PROTECTED:
            raise Unsupported("Windows has encrypted it; export the mail from Outlook to a .pst.")
        if header[form.method] not in METHODS:
            raise Malformed("its header names an unknown encoding")
        self._unscramble = METHODS[header[form.method]]
        self._wide = form.word == "Q"
        number, word = "I4x" if self._wide else "I", form.word
        roots = struct.unpack_from(f"<4{word}", header, form.roots)
        self._roots = {_NODES: roots[:2], _BLOCKS: roots[2:]}
        sums = (header[4:8], header[8:479]), (header[524:], header[8:524])
        self.is_damaged = all(int.from_bytes(s, "little") != checksum(data) for s, data in sums)
        self._layouts = {  # of a leaf's entries, and of a branch's
            _NODES: (f"<{number}2{word}I", f"<{number}2{word}"),
            _BLOCKS: (f"<2{word}H", f"<3{word}"),
        }
        self._subnode = f"<{number}2{word}", f"<{number}{word}"
        counters = struct.unpack_from("<32I", header, form.counters)
        self.last_folder: int = counters[FOLDER] << 5 | FOLDER
        self._page = lru_cache(_CACHED // form.page)(self._read_page)
        self._leaf: dict[int, _Page] = {}  # the last that was searched
        for kind, root in self._roots.items():
            self._page(kind, *root)
        with suppress(Malformed):  # some converters scramble a file, and say that they did not
            store = None if header[form.method] else self.node(STORE)
            if store and METHODS[1](self.block(store[1]), 0)[2:4] == b"\xec\xbc":
                self._unscramble = METHODS[1]

    def _read(self, offset: int, size: int) -> bytes:
        try:
            data = self._pread(size, offset) if offset < self.size else b""
        except OSError as problem:
            raise Malformed(f"the disk cannot read it ({problem.strerror})") from None
        if len(data) < size:
            raise Malformed("the file is cut short")
        return data

    def _read_page(self, kind: int, number: int, offset: int) -> _Page:
        form = self.format
        data, room = self._read(offset, form.page), form.page - form.counts.size
        count, size, level, found, *seal = form.counts.unpack_from(data, room)
        layout = self._layouts[kind][bool(level)]
        spare = size - struct.calcsize(layout)
        if found != kind or level > _MAX_LEVEL or spare < 0 or count * size > room:
            raise Malformed("its index is broken")
        stated, own = form.seal(seal)
        if stated not in (0, checksum(data[: form.checked])) or own != number:
            self.is_damaged, self.mismatches = True, self.mismatches + 1
        entries = sorted(struct.iter_unpack(f"{layout}{spare}x", data[: count * size]))
        return level, [each[0] for each in entries], entries

    def _below(self, kind: int, entry: tuple[int, ...], level: int) -> _Page:
        page = self._page(kind, entry[1], entry[2])
        if page[0] != level - 1:
            raise Malformed("its index is broken")
        return page

    def _find(self, kind: int, key: int) -> tuple[int, ...] | None:
        page = self._leaf.get(kind)
        if not (page and page[1] and page[1][0] <= key <= page[1][-1]):
            page = self._page(kind, *self._roots[kind])
            while page[0]:
                if not (at := bisect_right(page[1], key)):
                    return None
                page = self._below(kind, page[2][at - 1], page[0])
            self._leaf[kind] = page
        at = bisect_right(page[1], key)
        return page[2][at - 1] if at and page[1][at - 1] == key else None

    def node(self, number: int) -> Node | None:
        return self._find(_NODES, number)

    def _leaves(self, page: _Page, low: float, high: float) -> Iterator[list[Node]]:
        """Each page has its own range of keys, so none is walked twice."""
        level, keys, entries = page
        if keys and not low <= keys[0] <= keys[-1] < high:
            self.is_damaged = True
            entries = [each for each in entries if low <= each[0] < high]
        if not level:
            yield entries
            return
        for entry, end in zip(entries, [*(each[0] for each in entries[1:]), high], strict=False):
            try:
                below = self._below(_NODES, entry, level)
            except Malformed:
                self.is_damaged = True
            else:
                yield from self._leaves(below, entry[0], end)

    def nodes(self) -> Iterator[Node]:
        """In the order of their numbers. If some cannot be reached, `is_damaged` says so."""
        for leaf in self._leaves(self._page(_NODES, *self._roots[_NODES]), 0, math.inf):
            yield from leaf

    @contextmanager
    def reading_at_most(self, size: int) -> Iterator[None]:
        before, self.left = self.left, size
        try:
            yield
        finally:
            self.left = before

    def spend(self, size: int) -> None:
        self.left -= size
        if self.left < 0:
            raise Malformed("it claims to hold more than an item can")

    def block(self, number: int) -> bytes:
        form, entry = self.format, self._find(_BLOCKS, number & ~1)
        if entry is None:
            raise Malformed("a part of it is not in the file")
        _, offset, size = entry
        end = size + -(size + form.trailer.size) % form.alignment
        stored = self._read(offset, end + form.trailer.size)
        length, *rest = form.trailer.unpack_from(stored, end)
        (stated, own), inflated = form.seal(rest), rest[2:]
        if length != size or own & ~1 not in (0, number & ~1):
            raise Malformed("a part of it has been overwritten")
        data = stored[:size]
        self.mismatches += stated not in (0, checksum(data))
        if inflated and inflated[0] not in (0, size):
            try:
                data = zlib.decompressobj().decompress(data, inflated[0])
            except zlib.error:
                data = b""
            if len(data) != inflated[0]:
                raise Malformed("a part of it cannot be decompressed")
        self.spend(max(len(data), _LEAST_COST))
        return data if number & _INTERNAL else self._unscramble(data, number & ~1)

    def _listed(self, number: int, kind: int, level: int | None) -> tuple[int, list[Node]]:
        """The level and the entries of a block that lists others: data, or else subnodes."""
        data = self.block(number)
        if len(data) < 4 or data[0] != kind or data[1] > 3 - kind or level not in (None, data[1]):
            raise Malformed("a list of its parts is broken")
        layout = f"<{self.format.word}" if kind == 1 else self._subnode[data[1]]
        start = 8 if kind == 1 or self._wide else 4
        end = start + int.from_bytes(data[2:4], "little") * struct.calcsize(layout)
        if end > len(data):
            raise Malformed("a list of its parts is cut short")
        return data[1], list(struct.iter_unpack(layout, data[start:end]))

    def _entries(self, number: int, kind: int, lowest: int) -> list[Node]:
        level, entries = self._listed(number, kind, None)
        if level <= lowest:
            return entries
        found: list[Node] = []
        for each in entries:
            found += self._listed(each[-1], kind, lowest)[1]
            if len(found) > _MAX_LISTED:
                raise Malformed("it has too many parts")
        return found

    def blocks_of(self, data: int) -> list[int]:
        return [each[0] for each in self._entries(data, 1, 1)] if data & _INTERNAL else [data]

    def subnodes(self, node: Node) -> dict[int, Node]:
        return {each[0]: each for each in self._entries(node[2], 2, 0)} if node[2] else {}

    def data(self, node: Node) -> Buffer:
        if not node[1] & _INTERNAL:
            return self.block(node[1]) if node[1] else b""
        whole = bytearray()
        for number in self.blocks_of(node[1]):
            whole += self.block(number)
        if len(whole) < int.from_bytes(self.block(node[1])[4:8], "little"):
            raise Malformed("it is cut short")
        return whole
