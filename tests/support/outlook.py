"""Writes Outlook's files: .msg (MS-OXMSG, MS-CFB), winmail.dat (MS-OXTNEF) and .pst (MS-PST)."""

import struct
import zlib
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import count

from pivp11.mail.boxes.outlook.mapi import Tag

SENT = datetime(2014, 3, 4, 9, 15, tzinfo=UTC)


@dataclass
class Item:
    properties: dict
    recipients: list = field(default_factory=list)
    attachments: list = field(default_factory=list)  # properties, whose data may be an Item


def note(subject, *attachments, kind="IPM.Note", **more):
    given = {Tag.CLASS: kind, Tag.SUBJECT: subject, Tag.SENT: SENT, Tag.FLAGS: 1}
    given |= {Tag.SENDER_NAME: "Ann", Tag.SENDER_ADDRESS: "ann@pivp11.example"}
    to = {Tag.RECIPIENT_TYPE: 1, Tag.NAME: "Bo, Zoë", Tag.ADDRESS: "zoe@pivp11.example"}
    return Item(given | {Tag[name]: value for name, value in more.items()}, [to], [*attachments])


def attachment(name, data, **more):
    given = {Tag.METHOD: 5 if isinstance(data, Item) else 1, Tag.FILENAME: name, Tag.DATA: data}
    return given | {Tag[name]: value for name, value in more.items()}


def smime(subject, content, kind="IPM.Note.SMIME"):
    return note(subject, attachment("smime.p7m", content), kind=kind)


def _typed(value, wide=True):
    if isinstance(value, datetime):
        return 0x40, struct.pack("<Q", (int(value.timestamp()) + 11644473600) * 10**7)
    if isinstance(value, str):
        return (0x1F, value.encode("utf-16-le")) if wide else (0x1E, value.encode("cp1252"))
    return (3, struct.pack("<I", value)) if isinstance(value, int) else (0x102, value)


def _padded(data, size):
    return data + bytes(-len(data) % size)


def tnef(item):
    def listed(properties):
        rows = [struct.pack("<I", len(properties))]
        for tag, value in properties.items():
            kind, data = (13, bytes(16) + tnef(value)) if isinstance(value, Item) else _typed(value)
            sized = b"" if kind in (3, 0x40) else struct.pack("<II", 1, len(data))
            rows.append(struct.pack("<HH", kind, tag) + sized + _padded(data, 4))
        return b"".join(rows)

    parts = [(1, 0x00069003, listed(item.properties))]
    for each in item.attachments:
        parts += [(2, 0x00069002, bytes(14)), (2, 0x00069005, listed(each))]
    return b"\x78\x9f\x3e\x22\1\0" + b"".join(
        struct.pack("<BII", level, name, len(data)) + data + struct.pack("<H", sum(data) & 0xFFFF)
        for level, name, data in parts
    )


def compound_file(tree):
    """A storage is a dict, and a stream is bytes."""
    end, none, entries = 0xFFFFFFFE, 0xFFFFFFFF, []
    large, small = (bytearray(), [], 4096), (bytearray(), [], 64)

    def store(area, data):
        space, table, size = area
        first, number = len(table), -(-len(data) // size)
        space += _padded(data, size)
        table += [*range(first + 1, first + number), end][:number]
        return first if data else end

    def add(name, value, right=none):
        entries.append(entry := [name, 1, right, none, 0, 0])
        place = len(entries) - 1
        if isinstance(value, dict):
            for child in sorted(value, key=lambda each: (len(each), each.upper()), reverse=True):
                entry[3] = add(child, value[child], entry[3])
        else:
            entry[1], entry[4:] = (
                2,
                (store(small if len(value) < 4096 else large, value), len(value)),
            )
        return place

    def words(values, size=1024):
        return struct.pack(f"<{len(values)}I", *values) + b"\xff" * (-len(values) % size * 4)

    add("Root Entry", tree)
    entries[0][1], entries[0][4:] = 5, (store(large, bytes(small[0])), len(small[0]))
    mini_table = store(large, words(small[1]))
    directory = b"".join(
        struct.pack(
            "<64sHBBIII36xIQ", name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, none, *rest
        )
        for name, kind, *rest in entries
    )
    first, used = store(large, directory), len(large[1])
    tables = used // 1023 + 1
    header = struct.pack("<8s16x5H6x", bytes.fromhex("D0CF11E0A1B11AE1"), 0x3E, 4, 0xFFFE, 12, 6)
    counts = (
        -(-len(directory) // 4096),
        tables,
        first,
        0,
        4096,
        mini_table,
        -(-len(small[1]) // 1024),
    )
    header += words([*counts, end, 0], 1) + words(range(used, used + tables), 109)
    return _padded(header, 4096) + large[0] + words(large[1] + [0xFFFFFFFD] * tables)


def msg(item, wide=True):
    def storage(properties, header):
        found, fixed = {}, bytes(header)
        for tag, value in properties.items():
            kind, data = (
                (13, message(value, 24)) if isinstance(value, Item) else _typed(value, wide)
            )
            if kind in (3, 0x40):
                fixed += struct.pack("<HHI8s", kind, tag, 6, data)
            else:
                found[f"__substg1.0_{tag:04X}{kind:04X}"] = data
        return found | {"__properties_version1.0": fixed}

    def message(item, header):
        found = storage(item.properties, header)
        for name, rows in (("recip", item.recipients), ("attach", item.attachments)):
            found |= {
                f"__{name}_version1.0_#{n:08X}": storage(each, 8) for n, each in enumerate(rows)
            }
        return found

    return compound_file(message(item, 32))


def _crc(data):
    return zlib.crc32(data, 0xFFFFFFFF) ^ 0xFFFFFFFF


class _Pst:
    def __init__(self, wide, attached_number):
        self.wide, self.word, self.attached_number = wide, "Q" if wide else "I", attached_number
        self.file, self.blocks, self.nodes = bytearray(0x4800), [], []
        self.bids, self.numbers = count(4, 4), count(0x10000)

    def pack(self, layout, *values):
        return struct.pack("<" + layout.replace("W", self.word), *values)

    def trailer(self, start, data, bid):
        mixed = len(self.file) ^ bid
        check = self.pack("IW", _crc(data), bid) if self.wide else self.pack("WI", bid, _crc(data))
        return start + self.pack("H", (mixed >> 16 ^ mixed) & 0xFFFF) + check

    def block(self, data, internal=False):
        bid = next(self.bids) | 2 * internal
        trailer = self.trailer(self.pack("H", len(data)), data, bid)
        self.blocks.append(
            (bid, self.pack("WWHH" + "4x" * self.wide, bid, len(self.file), len(data), 2))
        )
        self.file += data + bytes(-(len(data) + len(trailer)) % 64) + trailer
        return bid

    def data(self, data, level=2):
        size = (8176 if self.wide else 8180) * 1000 ** max(level - 1, 0)
        if len(data) <= size:
            return self.data(data, level - 1) if level else self.block(data)
        parts = [data[at : at + size] for at in range(0, len(data), size)]
        bids = [self.data(part, level - 1) for part in parts]
        return self.block(
            self.pack(f"BBHI{len(bids)}W", 1, level, len(bids), len(data), *bids), True
        )

    def node(self, signature, fill, below):
        """A heap. `fill` is given a way to store a value, and returns the heap's root."""
        heap = []

        def put(data):
            if len(data) > 1500:
                below[number := next(self.numbers) << 5 | 0x1F] = self.data(data), 0
                return number
            heap.append(data)
            return len(heap) << 5

        root, offsets = fill(put), [12]
        for each in heap:
            offsets.append(offsets[-1] + len(each))
        body = _padded(b"".join(heap), 2)
        header = self.pack("HBBII", 12 + len(body), 0xEC, signature, root, 0)
        bid = self.block(header + body + self.pack(f"HH{len(offsets)}H", len(heap), 0, *offsets))
        rows = b"".join(self.pack("WWW", number, *below[number]) for number in sorted(below))
        start = self.pack("BBH" + "4x" * self.wide, 2, 0, len(below))
        return bid, self.block(start + rows, True) if below else 0

    def cell(self, value, put, below):
        if isinstance(value, Item):
            number = self.attached_number or next(self.numbers) << 5 | 4
            below[number] = self.message(value)
            return 13, put(self.pack("II", number, 0))
        kind, data = _typed(value, self.wide)
        return kind, value if kind == 3 else put(data) if data else 0

    def properties(self, given, below):
        def fill(put):
            rows = (
                self.pack("HHI", tag, *self.cell(given[tag], put, below)) for tag in sorted(given)
            )
            return put(self.pack("4BI", 0xB5, 2, 6, 0, put(b"".join(rows))))

        return self.node(0xBC, fill, below)

    def table(self, rows):
        def fill(put):
            tags, matrix, index = [*next(iter(rows.values()))], b"", b""
            for place, (number, row) in enumerate(rows.items()):
                cells = [(3, number), *(self.cell(row[tag], put, {}) for tag in tags)]
                matrix += self.pack(f"{len(cells)}IB", *(value for _, value in cells), 0xFF)
                index += self.pack("II" if self.wide else "IH", number, place)
            columns = sorted(zip([0x67F2, *tags], cells, count()))
            described = (
                self.pack("HHHBB", kind, tag, 4 * n, 4, n) for tag, (kind, _), n in columns
            )
            by_number = put(self.pack("4BI", 0xB5, 4, 4 if self.wide else 2, 0, put(index)))
            ends = *[4 * len(cells)] * 3, 4 * len(cells) + 1
            start = self.pack("BB4HIII", 0x7C, len(cells), *ends, by_number, put(matrix), 0)
            return put(start + b"".join(described))

        return self.node(0x7C, fill, {})

    def message(self, item):
        below = {next(self.numbers) << 5 | 5: self.properties(a, {}) for a in item.attachments}
        if below:
            below[0x671] = self.table({number: {Tag.METHOD: 1} for number in below})
        if item.recipients:
            below[0x692] = self.table(dict(enumerate(item.recipients, 1)))
        return self.properties(item.properties, below)

    def add(self, number, parent, bids):
        self.nodes.append((number, self.pack("WWWI" + "4x" * self.wide, number, *bids, parent)))

    def folder(self, number, parent, name, content):
        items = [each for each in content if isinstance(each, Item)]
        self.add(
            number, parent, self.properties({Tag.NAME: name, Tag.CONTENT_COUNT: len(items)}, {})
        )
        for each in content:
            if isinstance(each, Item):
                self.add(next(self.numbers) << 5 | 4, number, self.message(each))
            else:
                self.folder(next(self.numbers) << 5 | 2, number, *each)

    def tree(self, kind, entries, level=0):
        room, pages = 488 if self.wide else 496, []
        most = room // len(entries[0][1])
        for at in range(0, len(entries), most):
            rows, bid = [row for _, row in entries[at : at + most]], next(self.bids)
            counts = self.pack("4B" + "4x" * self.wide, len(rows), most, len(rows[0]), level)
            page = _padded(b"".join(rows), room) + counts
            self.file += bytes(-len(self.file) % 512)
            pages.append((entries[at][0], self.pack("WWW", entries[at][0], bid, len(self.file))))
            self.file += page + self.trailer(bytes([kind, kind]), page, bid)
        return self.tree(kind, pages, level + 1) if pages[1:] else pages[0][1][4 + 4 * self.wide :]


def pst(*content, wide=True, attached_number=None):
    """Each of `content` is an Item, or a folder as its name and its content. Not wide is ANSI."""
    made = _Pst(wide, attached_number)
    made.add(0x21, 0, made.properties({Tag.TOP_FOLDER: bytes(20) + b"\x22\x80\0\0"}, {}))
    made.folder(0x122, 0x122, "", [])
    made.folder(0x8022, 0x122, "Top", content)
    roots = made.tree(0x81, sorted(made.nodes)) + made.tree(0x80, made.blocks)
    header = struct.pack("<2sHHBB", b"SM", 23 if wide else 14, 19, 1, 1).ljust(
        172 if wide else 156, b"\0"
    )
    header += made.pack("4xWWWW", len(made.file), 0x4400, 0, 0) + roots
    header += bytes(4 + 4 * wide) + b"\xff" * 256 + b"\x80\0"
    header = header.ljust(516, b"\0")
    made.file[:528] = (
        b"!BDN" + made.pack("I", _crc(header[:471])) + header + made.pack("I", _crc(header))
    )
    return bytes(made.file)
