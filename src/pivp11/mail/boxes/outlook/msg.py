"""Outlook's .msg files (MS-OXMSG)."""

import re
import struct
from typing import IO, Any

from pivp11.errors import Malformed
from pivp11.mail.boxes.outlook import mapi
from pivp11.mail.boxes.outlook.mapi import Attachment, Item, Properties, Tag
from pivp11.mail.buffers import WINDOW, Buffer, gather

_FIXED = "__properties_version1.0"
MARK = _FIXED.encode("utf-16-le")
_VALUE = re.compile(r"__substg1\.0_([0-9a-f]{4})([0-9a-f]{4})")
_OBJECT = "__substg1.0_3701000d"
_TOP_HEADER, _EMBEDDED_HEADER, _HEADER = 32, 24, 8  # before the fixed values


def may_be_in(file: IO[bytes]) -> bool:
    """Most other compound files, as .doc and .xls, are told without any library."""
    file.seek(0)
    return any(MARK in block for block in iter(lambda: file.read(WINDOW), b""))


class _File:
    def __init__(self, file: IO[bytes]) -> None:
        import olefile

        self._file, self._left = file, file.seek(0, 2) * 2  # streams could share their sectors
        file.seek(30)
        if file.read(4) not in (b"\x09\0\6\0", b"\x0c\0\6\0"):
            raise Malformed("its sectors have an impossible size")
        self.ole = olefile.OleFileIO(file)

    @property
    def is_damaged(self) -> bool:
        """Outlook itself breaks some rules of the header."""
        return any("OLE header" not in issue for _, issue in self.ole.parsing_issues)

    def _sectors(self, entry: Any) -> Buffer:
        """olefile would hold a large stream twice over."""
        size, sector, places = self.ole.sectorsize, entry.isectStart, []
        for _ in range(0, entry.size, size):
            places.append((sector + 1) * size)
            sector = self.ole.fat[sector]
        return gather(self._file.read(size) for at in places if self._file.seek(at))[: entry.size]

    def stream(self, path: list[str], entry: Any) -> Buffer:
        self._left -= entry.size
        if self._left < 0:
            raise Malformed("it claims to hold more than it does")
        large = entry.size > WINDOW
        data = self._sectors(entry) if large else self.ole.openstream([*path, entry.name]).read()
        if len(data) != entry.size:
            raise Malformed("it is cut short")
        return data

    def properties(self, path: list[str], storage: Any, header: int) -> Properties:
        found = Properties()
        for name, entry in storage.kids_dict.items():
            value = _VALUE.fullmatch(name)
            if name == _FIXED:
                rows = self.stream(path, entry)[header:]
                for kind, tag, data in struct.iter_unpack("<HH4x8s", rows[: len(rows) // 16 * 16]):
                    if kind in (mapi.INTEGER, mapi.TIME):
                        found.values[tag] = kind, data
            elif value and int(value[1], 16) in mapi.TAGS and name != _OBJECT:
                found.values[int(value[1], 16)] = int(value[2], 16), self.stream(path, entry)
        return found

    def attachment(self, path: list[str], storage: Any, depth: int) -> Attachment:
        given, inner = self.properties(path, storage, _HEADER), storage.kids_dict.get(_OBJECT)
        if inner is None:
            return Attachment(given, given.values.pop(Tag.DATA, (0, None))[1])
        path = [*path, inner.name]
        if _FIXED in inner.kids_dict:
            return Attachment(given, item=self.item(path, inner, depth + 1))
        # An OLE object, as a picture in an RTF body. Its largest stream is its content.
        largest = max(inner.kids, key=lambda each: each.size, default=None)
        return Attachment(given, self.stream(path, largest) if largest and largest.size else None)

    def item(self, path: list[str], storage: Any, depth: int) -> Item:
        if depth > mapi.MAX_DEPTH:
            raise Malformed("its attached messages are nested too deeply")
        item = Item(self.properties(path, storage, _EMBEDDED_HEADER if depth else _TOP_HEADER))
        for name, entry in sorted(storage.kids_dict.items()):
            if name.startswith("__recip_version1.0_"):
                item.recipients.append(self.properties([*path, name], entry, _HEADER))
            elif name.startswith("__attach_version1.0_"):
                try:
                    item.attachments.append(self.attachment([*path, name], entry, depth))
                except (Malformed, OSError, IndexError):
                    item.faults.append("an attachment cannot be read")
        return item


def read(file: IO[bytes], named_so: bool = False) -> Item | None:
    """None for a compound file of another kind."""
    if not (may_be_in(file) or named_so):
        return None
    mapi.need("olefile")
    try:
        source = _File(file)
        if _FIXED not in source.ole.root.kids_dict:
            if source.is_damaged or not source.ole.root.kids:
                raise Malformed("its list of parts cannot be read")
            return None
        item = source.item([], source.ole.root, 0)
        if source.is_damaged:
            item.faults.append("a part of the .msg cannot be read")
    except (MemoryError, Malformed):
        raise
    except Exception as problem:  # olefile lets many kinds through
        raise Malformed(f"the .msg cannot be read ({str(problem)[:120]})") from None
    item.settle_code_page()
    return item
