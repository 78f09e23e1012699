"""Writes a .pst (MS-PST). libpff and readpst read what it writes."""

import io
import struct
import zlib
from itertools import count

from pivp11.mail.boxes.outlook.mapi import Tag
from pivp11.mail.boxes.outlook.pst import scrambling
from support.outlook import Item, compound_file, padded, typed

VERSIONS = {"ANSI": 14, "Unicode": 23, "4 KiB": 36}
_SCRAMBLE = (
    (lambda data, _: data),
    (lambda data, _: data.translate(scrambling._R)),
    scrambling.cyclic,
)
_ALLOCATION = 3580


def _crc(data):
    return zlib.crc32(data, 0xFFFFFFFF) ^ 0xFFFFFFFF


class _Heap:
    def __init__(self, made, below):
        self.made, self.below, self.pages, self.used = made, below, [[]], 0

    def put(self, data):
        if len(data) > _ALLOCATION:
            return self.subnode(self.made.data(data))
        if self.used + len(data) > 7900:
            self.pages.append([])
            self.used = 0
        self.pages[-1].append(data)
        self.used += len(data) + 2
        return len(self.pages) - 1 << (19 if self.made.large else 16) | len(self.pages[-1]) << 5

    def subnode(self, *bids, kind=0x1F, number=None):
        number = number or next(self.made.numbers) << 5 | kind
        self.below[number] = (*bids, 0)[:2]
        return number

    def cell(self, value):
        made = self.made
        if isinstance(value, Item):
            number = self.subnode(*made.message(value), kind=4, number=made.attached_number)
        elif isinstance(value, dict):
            number = self.subnode(made.data(compound_file(value)))
        else:
            kind, data = typed(value, made.wide)
            return kind, int.from_bytes(data, "little") if kind == 3 or not data else self.put(data)
        return 13, self.put(made.pack("II", number, 0))

    def tree(self, key, size, records):
        level = 0
        while len(records) * len(b"".join(records[:1])) > _ALLOCATION:
            runs = (records[at : at + 400] for at in range(0, len(records), 400))
            records = [run[0][:key] + self.made.pack("I", self.put(b"".join(run))) for run in runs]
            level += 1
        root = self.put(b"".join(records)) if records else 0
        return self.put(self.made.pack("4BI", 0xB5, key, size, level, root))

    def close(self, signature, root):
        made, pages = self.made, []
        for number, items in enumerate(self.pages):
            start = made.pack("BBII", 0xEC, signature, root, 0)
            start = bytes(64 * (number % 128 == 8)) if number else start
            offsets = [2 + len(start)]
            for each in items:
                offsets.append(offsets[-1] + len(each))
            body = padded(start + b"".join(items), 2)
            listed = made.pack(f"HH{len(offsets)}H", len(items), 0, *offsets)
            pages.append(made.pack("H", 2 + len(body)) + body + listed)
        return made.blocks(pages), made.subnodes(self.below)


class Writer:
    def __init__(
        self, file, form="Unicode", method=0, tables=True, attached_number=None, start=0x5000
    ):
        self.file, self.form, self.method, self.has_tables = file, form, method, tables
        self.wide, self.large, self.attached_number = (
            form != "ANSI",
            form == "4 KiB",
            attached_number,
        )
        self.word, self.pad = ("Q", "4x") if self.wide else ("I", "")
        self.bids, self.numbers, self.folders = count(4, 4), count(0x10000), count(0x402)
        self.places, self.nodes, self.at = bytearray(), [], file.write(bytes(start))

    def pack(self, layout, *values):
        return struct.pack("<" + layout.replace("W", self.word), *values)

    def _trailer(self, start, data, bid):
        mixed = self.at ^ bid
        check = self.pack("IW", _crc(data), bid) if self.wide else self.pack("WI", bid, _crc(data))
        return start + self.pack("H", (mixed >> 16 ^ mixed) & 0xFFFF) + check

    def block(self, data, internal=False):
        bid, size = next(self.bids) | 2 * internal, len(data)
        data = data if internal else _SCRAMBLE[self.method](data, bid)
        data = min(data, zlib.compress(data), key=len) if self.large and not internal else data
        trailer = self._trailer(self.pack("H", len(data)), data, bid)
        trailer += self.pack("HH4x", 2, size) * self.large
        self.places += self.pack(
            "WWHH" + self.pad, bid, self.at, len(data), size if self.large else 2
        )
        gap = bytes(-(len(data) + len(trailer)) % (512 if self.large else 64))
        self.at += self.file.write(data + gap + trailer)
        return bid

    def listing(self, level, size, bids):
        return self.block(self.pack(f"BBHI{len(bids)}W", 1, level, len(bids), size, *bids), True)

    def blocks(self, parts):
        if len(parts) == 1:
            return self.block(parts[0])
        runs = (parts[at : at + 1000] for at in range(0, len(parts), 1000))
        bids = [self.listing(1, sum(map(len, run)), [*map(self.block, run)]) for run in runs]
        return self.listing(2, sum(map(len, parts)), bids) if bids[1:] else bids[0]

    def data(self, data, size=8176):
        return self.blocks([data[at : at + size] for at in range(0, len(data), size)])

    def subnodes(self, below):
        def listed(level, rows):
            start = self.pack("BBH" + self.pad, 2, level, len(rows))
            return self.block(start + b"".join(self.pack("W" * len(r), *r) for r in rows), True)

        rows = [(number, *below[number]) for number in sorted(below)]
        runs = [(rows[at][0], listed(0, rows[at : at + 300])) for at in range(0, len(rows), 300)]
        return listed(1, runs) if runs[1:] else runs[0][1] if runs else 0

    def properties(self, given, below=None):
        heap = _Heap(self, below or {})
        records = [self.pack("HHI", tag, *heap.cell(given[tag])) for tag in sorted(given)]
        return heap.close(0xBC, heap.tree(2, 6, records))

    def table(self, rows):
        heap, tags = _Heap(self, {}), [*next(iter(rows.values()), ())]
        matrix, cells = bytearray(), [(3, 0)]
        for number, row in rows.items():
            cells = [(3, number), *(heap.cell(row[tag]) for tag in tags)]
            matrix += self.pack(f"{len(cells)}IB", *(value for _, value in cells), 0xFF)
        layout, size = "II" if self.wide else "IH", 4 * len(cells) + 1
        index = heap.tree(
            4, 2 + 2 * self.wide, [*map(self.pack, [layout] * len(rows), rows, count())]
        )
        if len(matrix) > _ALLOCATION:
            place = heap.subnode(self.data(bytes(matrix), 8176 // size * size))
        else:
            place = heap.put(bytes(matrix)) if rows else 0
        start = self.pack("BB4HIII", 0x7C, len(cells), *[size - 1] * 3, size, index, place, 0)
        columns = sorted(zip([0x67F2, *tags], cells, count()))
        described = (self.pack("HHHBB", kind, tag, 4 * n, 4, n) for tag, (kind, _), n in columns)
        return heap.close(0x7C, heap.put(start + b"".join(described)))

    def message(self, item):
        below = {next(self.numbers) << 5 | 5: self.properties(each) for each in item.attachments}
        if below:
            below[0x671] = self.table({number: {Tag.METHOD: 1} for number in below})
        if item.recipients:
            below[0x692] = self.table(dict(enumerate(item.recipients, 1)))
        return self.properties(item.properties, below)

    def add(self, number, parent, bids):
        self.nodes.append((number, *bids, parent))
        return number

    def add_message(self, item, parent):
        return self.add(next(self.numbers) << 5 | 4, parent, self.message(item))

    def folder(self, parent, name, content, number=None):
        number, items, folders = number or next(self.folders) << 5 | 2, [], []
        for each in content:
            if isinstance(each, Item):
                items.append(self.add_message(each, number))
            else:
                folders.append(self.folder(number, *each))
        for kind, listed in ((0x0D, folders), (0x0E, items), (0x0F, [])) * self.has_tables:
            self.add(number & ~0x1F | kind, 0, self.table(dict.fromkeys(listed, {})))  # noqa: RUF024
        given = {Tag.NAME: name, Tag.CONTENT_COUNT: len(items)}
        return self.add(number, parent, self.properties(given))

    def _tree(self, kind, rows, size, level=0):
        room, counts = (
            (4056, "HHBB10x") if self.large else (488 if self.wide else 496, "4B" + self.pad)
        )
        most, above, word = room // size, bytearray(), 8 if self.wide else 4
        for at in range(0, len(rows), most * size):
            run, bid = bytes(rows[at : at + most * size]), next(self.bids)
            page = padded(run, room) + self.pack(counts, len(run) // size, most, size, level)
            self.at += self.file.write(bytes(-self.at % (4096 if self.large else 512)))
            above += run[:word] + self.pack("WW", bid, self.at)
            trailer = self._trailer(bytes([kind, kind]), page, bid) + bytes(8 * self.large)
            self.at += self.file.write(page + trailer)
        return self._tree(kind, above, 3 * word, level + 1) if above[3 * word :] else above[word:]

    def fill(self, content):
        """Each of `content` is an Item, or a folder as its name and its content."""
        self.add(0x21, 0, self.properties({Tag.TOP_FOLDER: bytes(20) + b"\x22\x80\0\0"}))
        self.folder(0x122, "", [("Top", content, 0x8022)], 0x122)
        return self

    def close(self):
        wide, nodes = (
            self.wide,
            b"".join(self.pack("WWWI" + self.pad, *n) for n in sorted(self.nodes)),
        )
        roots = self._tree(0x81, nodes, 16 + 16 * wide) + self._tree(
            0x80, self.places, 12 + 12 * wide
        )
        header = struct.pack(
            "<2sHHBB", b"SO" if self.large else b"SM", VERSIONS[self.form], 19, 1, 1
        )
        header = header.ljust(36 if wide else 28, b"\0") + self.pack("8xI", next(self.folders))
        header = header.ljust(172 if wide else 156, b"\0")
        header += self.pack("4xWWWW", self.at, 0x4400, 0, 0) + roots
        header += bytes(4 + 4 * wide) + b"\xff" * 256 + bytes([0x80, self.method])
        header = header.ljust(516, b"\0")
        self.file.seek(0)
        self.file.write(b"!BDN" + self.pack("I", _crc(header[:471])) + header)
        self.file.write(self.pack("I", _crc(header)))
        return self.file


def writer(*content, **options):
    return Writer(io.BytesIO(), **options).fill(content)


def pst(*content, **options):
    return writer(*content, **options).close().getvalue()
