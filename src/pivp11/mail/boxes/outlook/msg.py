"""Outlook's .msg files (MS-OXMSG)."""

import re
import struct
from typing import IO, Any

from pivp11.errors import Malformed
from pivp11.mail.boxes.outlook import compound_files, mapi
from pivp11.mail.boxes.outlook.mapi import Attachment, Item, Properties, Tag
from pivp11.mail.buffers import WINDOW

_FIXED = "__properties_version1.0"
MARK = _FIXED.encode("utf-16-le")
_VALUE = re.compile(r"__substg1\.0_([0-9a-f]{4})([0-9a-f]{4})")
_OBJECT = "__substg1.0_3701000d"
_TOP_HEADER, _EMBEDDED_HEADER, _HEADER = 32, 24, 8  # before the fixed values


def _may_be_in(file: IO[bytes]) -> bool:
    """Most other compound files, as .doc and .xls, are told without being parsed."""
    file.seek(0)
    return any(MARK in block for block in iter(lambda: file.read(WINDOW), b""))


class _File(compound_files.File):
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
        return Attachment(given, compound_files.write(self.storage(path, inner)), is_object=True)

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
    if not (_may_be_in(file) or named_so):
        return None
    try:
        source = _File(file)
        if _FIXED not in source.root.kids_dict:
            if source.is_damaged or not source.root.kids:
                raise Malformed("its list of parts cannot be read")
            return None
        item = source.item([], source.root, 0)
        if source.is_damaged:
            item.faults.append("a part of the .msg cannot be read")
    except (MemoryError, Malformed):
        raise
    except Exception as problem:  # olefile lets many kinds through
        raise Malformed(f"the .msg cannot be read ({str(problem)[:120]})") from None
    return item
