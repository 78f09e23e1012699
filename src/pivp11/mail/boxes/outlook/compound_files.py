"""Compound files (MS-CFB). olefile reads them, and cannot make one."""

import struct
import uuid
from dataclasses import dataclass, field
from typing import IO, Any

import olefile

from pivp11.errors import Malformed
from pivp11.mail.buffers import WINDOW, Buffer, gather

SIGNATURE = bytes.fromhex("D0CF11E0A1B11AE1")
_MAX_DEPTH = 32
_SECTOR, _SMALL_SECTOR, _SMALL = 512, 64, 4096
_IN_HEADER, _IN_SECTOR = 109, _SECTOR // 4  # numbers of sectors
_OF_LIST, _OF_TABLE, _END, _NONE = range(0xFFFFFFFC, 1 << 32)
_STORAGE, _STREAM, _ROOT, _BLACK = 1, 2, 5, 1


@dataclass
class Storage:
    class_id: bytes = bytes(16)
    children: dict[str, "Storage | Buffer"] = field(default_factory=dict)


class File:
    """olefile lets many kinds of error through."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._left = file, file.seek(0, 2) * 2  # streams could share their sectors
        file.seek(30)
        if file.read(4) not in (b"\x09\0\6\0", b"\x0c\0\6\0"):
            raise Malformed("its sectors have an impossible size")
        self._ole = olefile.OleFileIO(file)
        self.root = self._ole.root

    @property
    def is_damaged(self) -> bool:
        """Outlook itself breaks some rules of the header."""
        return any("OLE header" not in issue for _, issue in self._ole.parsing_issues)

    def _sectors(self, entry: Any) -> Buffer:
        """olefile would hold a large stream twice over."""
        size, sector, places = self._ole.sectorsize, entry.isectStart, []
        for _ in range(0, entry.size, size):
            places.append((sector + 1) * size)
            sector = self._ole.fat[sector]
        return gather(self._file.read(size) for at in places if self._file.seek(at))[: entry.size]

    def stream(self, path: list[str], entry: Any) -> Buffer:
        self._left -= entry.size
        if self._left < 0:
            raise Malformed("it claims to hold more than it does")
        large = entry.size > WINDOW
        data = self._sectors(entry) if large else self._ole.openstream([*path, entry.name]).read()
        if len(data) != entry.size:
            raise Malformed("it is cut short")
        return data

    def storage(self, path: list[str], entry: Any) -> Storage:
        if len(path) > 2 * _MAX_DEPTH:
            raise Malformed("it is nested too deeply")
        found = Storage(uuid.UUID(entry.clsid).bytes_le) if entry.clsid else Storage()
        for kid in entry.kids:
            is_stream = kid.entry_type == _STREAM
            value = self.stream(path, kid) if is_stream else self.storage([*path, kid.name], kid)
            found.children[kid.name] = value
        return found


class _Sectors:
    def __init__(self, size: int) -> None:
        self._size, self.data, self.table = size, bytearray(), list[int]()

    def add(self, data: Buffer) -> int:
        first, count = len(self.table), -(-len(data) // self._size)
        self.data += data
        self.data += bytes(-len(data) % self._size)
        self.table += [*range(first + 1, first + count), _END][:count]
        return first if count else _END


def _numbers(values: list[int], count: int = _IN_SECTOR) -> bytes:
    return struct.pack(f"<{len(values)}I", *values) + b"\xff" * (-len(values) % count * 4)


def _entry(name: str, kind: int, links: list[int], class_id: bytes, start: int, size: int) -> bytes:
    wide = name.encode("utf-16-le", "replace")[:62]
    fields = wide, len(wide) + 2, kind, _BLACK, *links, class_id, start, size
    return struct.pack("<64sHBB3I16s20xIQ", *fields)


def write(root: Storage) -> bytes:
    """In version 3, which every reader takes."""
    large, small, entries = _Sectors(_SECTOR), _Sectors(_SMALL_SECTOR), [b""]

    def tree(storage: Storage, names: list[str] | None = None) -> int:
        if names is None:
            names = sorted(storage.children, key=lambda each: (len(each), each.upper()))
        if not names:
            return _NONE
        name = names[middle := len(names) // 2]
        links = [tree(storage, names[:middle]), tree(storage, names[middle + 1 :])]
        if isinstance(value := storage.children[name], Storage):
            made = _entry(name, _STORAGE, [*links, tree(value)], value.class_id, 0, 0)
        else:
            start = (small if len(value) < _SMALL else large).add(value)
            made = _entry(name, _STREAM, [*links, _NONE], b"", start, len(value))
        entries.append(made)
        return len(entries) - 1

    links = [_NONE, _NONE, tree(root)]
    place = large.add(small.data), len(small.data)
    entries[0] = _entry("Root Entry", _ROOT, links, root.class_id, *place)
    entries += [struct.pack("<68x3I48x", *[_NONE] * 3)] * (-len(entries) % 4)
    small_table = large.add(_numbers(small.table)), -(-len(small.table) // _IN_SECTOR)
    directory, used = large.add(b"".join(entries)), len(large.table)
    tables = lists = 0  # the table covers its own sectors, and those that list them
    while tables * _IN_SECTOR < used + tables + lists:
        tables += 1
        lists = max(-(-(tables - _IN_HEADER) // (_IN_SECTOR - 1)), 0)
    places = [*range(used, used + tables)]
    chain = [*range(used + tables, used + tables + lists), _END]
    large.data += _numbers(large.table + [_OF_TABLE] * tables + [_OF_LIST] * lists)
    for number in range(lists):
        listed = places[_IN_HEADER + number * (_IN_SECTOR - 1) :][: _IN_SECTOR - 1]
        large.data += _numbers(listed, _IN_SECTOR - 1) + _numbers([chain[number + 1]], 1)
    counts = 0, tables, directory, 0, _SMALL, *small_table, chain[0], lists
    header = struct.pack("<8s16x5H6x9I", SIGNATURE, 0x3E, 3, 0xFFFE, 9, 6, *counts)
    return header + _numbers(places[:_IN_HEADER], _IN_HEADER) + large.data
