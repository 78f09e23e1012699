"""winmail.dat (MS-OXTNEF).

tnefparse is under the LGPL, and drops the zeros at the end of a value: many envelopes end in them.
"""

import struct
from collections.abc import Iterator

from pivp11.errors import Malformed
from pivp11.mail.boxes.outlook import code_pages, mapi
from pivp11.mail.boxes.outlook.mapi import Attachment, Item, Properties, Tag

_SIGNATURE = b"\x78\x9f\x3e\x22"
_MAX_ATTRIBUTES = 100_000
_PROPERTIES, _RECIPIENTS, _CODE_PAGE = 0x9003, 0x9004, 0x9007
_NEW_ATTACHMENT, _ATTACHMENT = 0x9002, 0x9005
_OF_MESSAGE = {0x8004: Tag.SUBJECT, 0x8008: Tag.CLASS, 0x800C: Tag.TEXT}
_OF_ATTACHMENT = {0x800F: Tag.DATA, 0x8010: Tag.SHORT_FILENAME}
_SIZES = {**dict.fromkeys((1, 2, 3, 4, 10, 11), 4), **dict.fromkeys((5, 6, 7, 20, 64), 8), 72: 16}
_MULTIPLE, _NAMED, _GUID = 0x1000, 0x8000, 16


class _Reader:
    def __init__(self, data: memoryview) -> None:
        self.rest = data

    def take(self, size: int, padded: bool = False) -> memoryview:
        if size > len(self.rest):
            raise Malformed("its winmail.dat is cut short")
        taken, self.rest = self.rest[:size], self.rest[size + (-size % 4 if padded else 0) :]
        return taken

    def number(self, size: int = 4) -> int:
        return int.from_bytes(self.take(size), "little")

    def properties(self) -> dict[int, tuple[int, memoryview]]:
        found = {}
        for _ in range(self.number()):
            kind, tag = self.number(2), self.number(2)
            if tag >= _NAMED:
                self.take(_GUID)
                is_text, number = self.number(), self.number()
                self.take(number if is_text else 0, padded=True)
            size = _SIZES.get(kind & ~_MULTIPLE)
            for _ in range(1 if size and not kind & _MULTIPLE else self.number()):
                value = self.take(size or self.number(), padded=True)
                if tag in mapi.TAGS:
                    found[tag] = kind, value
        return found


def _attributes(data: memoryview) -> Iterator[tuple[int, memoryview]]:
    reader = _Reader(data[6:])
    for _ in range(_MAX_ATTRIBUTES):
        if len(reader.rest) < 11:  # some writers add a line end
            return
        _, name, _, size = struct.unpack("<BHHI", reader.take(9))
        yield name, reader.take(size)
        reader.take(2)  # a checksum, which Outlook itself sometimes has wrong
    raise Malformed("its winmail.dat has too many parts")


def _attachment(given: Properties, depth: int) -> Attachment:
    kind, data = given.values.pop(Tag.DATA, (0, None))
    if data is not None and kind == mapi.OBJECT:
        data = memoryview(data)[_GUID:]
        if data[:4] == _SIGNATURE:
            return Attachment(given, item=read(data, depth + 1))
    return Attachment(given, data, is_object=kind == mapi.OBJECT)


def read(data: memoryview, depth: int = 0) -> Item:
    if depth > mapi.MAX_DEPTH:
        raise Malformed("its attached messages are nested too deeply")
    item, attachments = Item(Properties()), list[Properties]()
    for name, value in _attributes(data):
        reader = _Reader(value)
        if name == _NEW_ATTACHMENT or (not attachments and name in (*_OF_ATTACHMENT, _ATTACHMENT)):
            attachments.append(Properties())
        if name in _OF_MESSAGE:
            item.properties.values.setdefault(_OF_MESSAGE[name], (mapi.STRING8, value))
        elif name in _OF_ATTACHMENT:
            attachments[-1].values.setdefault(_OF_ATTACHMENT[name], (mapi.STRING8, value))
        elif name in (_PROPERTIES, _ATTACHMENT):
            owner = item.properties if name == _PROPERTIES else attachments[-1]
            owner.values.update(reader.properties())
        elif name == _RECIPIENTS:
            rows = range(min(reader.number(), _MAX_ATTRIBUTES))
            item.recipients = [Properties(dict(reader.properties())) for _ in rows]
        elif name == _CODE_PAGE:
            item.code_page = code_pages.codec(reader.number())
    item.attachments = [_attachment(each, depth) for each in attachments]
    return item
