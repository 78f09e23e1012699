"""Reads a .pst or .ost with libpff. Only pst_child imports this: bad input can crash it.

The library's Python module does not reach attached messages, so its C functions are called.
"""

import ctypes
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from ctypes import byref, c_int, c_size_t, c_uint32, c_uint64, c_void_p
from typing import Any

import pypff

from pivp11.errors import Malformed
from pivp11.mail.boxes.outlook import mapi
from pivp11.mail.boxes.outlook.mapi import Attachment, Item, Properties, Tag

FOLDER, MESSAGE = 0x02, 0x04  # the low five bits of an identifier (MS-PST 2.2.2.1)
_READ_ONLY = 1
_MAX_ATTACHMENT = 1 << 30
_library = ctypes.CDLL(pypff.__file__)
_library.libpff_attachment_data_read_buffer.restype = ctypes.c_ssize_t
Handle = c_void_p


class Stale(Exception):
    """libpff would give another message in place of an attached one, by their equal numbers."""


def _call(name: str, *arguments: Any) -> int:
    result: int = getattr(_library, "libpff_" + name)(*arguments, None)
    if result < 0:
        raise Malformed("it cannot be read")
    return result


def _get(kind: Any, name: str, *arguments: Any) -> int:
    value = kind()
    _call(name, *arguments, byref(value))
    return int(value.value)


@contextmanager
def _handle(name: str, *arguments: Any) -> Iterator[Handle]:
    """It is null, and so false, if there is no such item."""
    handle = Handle()
    _call(name, *arguments, byref(handle))
    try:
        yield handle
    finally:
        _call("item_free", byref(handle))


def identifier(item: Handle) -> int:
    return _get(c_uint32, "item_get_identifier", item)


def _row(item: Handle, index: int) -> Properties:
    row, found = Handle(), Properties()  # rows and their entries belong to the item
    _call("item_get_record_set_by_index", item, index, byref(row))
    for number in range(_get(c_int, "record_set_get_number_of_entries", row)):
        entry = Handle()
        _call("record_set_get_entry_by_index", row, number, byref(entry))
        tag = _get(c_uint32, "record_entry_get_entry_type", entry)
        kind = _get(c_uint32, "record_entry_get_value_type", entry) if tag in mapi.TAGS else 0
        if kind and (tag != Tag.DATA or kind == mapi.OBJECT):
            data = ctypes.create_string_buffer(_get(c_size_t, "record_entry_get_data_size", entry))
            if len(data):
                _call("record_entry_get_data", entry, data, c_size_t(len(data)))
            found.values[tag] = kind, data.raw
    return found


def properties(item: Handle) -> Properties:
    return _row(item, 0)


def _data(attachment: Handle) -> memoryview | None:
    size = c_uint64()
    if not _call("attachment_get_data_size", attachment, byref(size)):
        return None
    if size.value > _MAX_ATTACHMENT:
        raise Malformed("it is too large")
    data = bytearray(size.value)
    if data:
        target = (ctypes.c_char * len(data)).from_buffer(data)
        if _call("attachment_data_read_buffer", attachment, target, c_size_t(len(data))) < len(
            data
        ):
            raise Malformed("it is cut short")
    return memoryview(data)


class File:
    def __init__(self, path: str) -> None:
        self._path, self._file = path.encode(), Handle()
        self._attached: set[int] = set()
        self.reopen()

    def reopen(self) -> None:
        _call("file_free", byref(self._file))
        _call("file_initialize", byref(self._file))
        _call("file_open", self._file, self._path, _READ_ONLY)
        self._attached.clear()

    @property
    def is_damaged(self) -> bool:
        return bool(_call("file_is_corrupted", self._file))

    def top_folder(self) -> int:
        with _handle("file_get_message_store", self._file) as store:
            entry = properties(store).raw(Tag.TOP_FOLDER) if store else b""
        return int.from_bytes(entry[-4:], "little")

    def folder(self, number: int) -> AbstractContextManager[Handle]:
        return _handle("file_get_item_by_identifier", self._file, c_uint32(number))

    def count(self, folder: Handle | None) -> int:
        """Of what is in it, folders too. None stands for the items that have lost their folder."""
        if folder is None:
            return _get(c_int, "file_get_number_of_orphan_items", self._file)
        return _get(c_int, "item_get_number_of_sub_items", folder)

    def child(self, folder: Handle | None, index: int) -> AbstractContextManager[Handle]:
        # Not by the folder's table of contents, which libpff would hold whole in memory.
        if folder is None:
            return _handle("file_get_orphan_item_by_index", self._file, index)
        return _handle("item_get_sub_item", folder, index)

    def _embedded(self, attachment: Handle, given: Properties, depth: int, fresh: bool) -> Item:
        number = given.number(Tag.DATA)
        if number in self._attached and not fresh:
            raise Stale
        with self.folder(number) as same_number:
            if same_number or depth >= mapi.MAX_DEPTH:
                raise Malformed("it cannot be told from another")
        self._attached.add(number)
        with _handle("attachment_get_item", attachment) as inner:
            return self.item(inner, fresh, depth + 1)

    def item(self, message: Handle, fresh: bool, depth: int = 0) -> Item:
        """`fresh` says that the file has just been reopened, so that Stale would not help."""
        item = Item(properties(message))
        try:
            with _handle("message_get_recipients", message) as table:
                rows = _get(c_int, "item_get_number_of_record_sets", table) if table else 0
                item.recipients = [_row(table, index) for index in range(rows)]
        except Malformed:
            item.faults.append("its recipients cannot be read")
        for index in range(_get(c_int, "message_get_number_of_attachments", message)):
            try:
                with _handle("message_get_attachment", message, index) as handle:
                    found = Attachment(given := properties(handle))
                    if given.number(Tag.METHOD) == mapi.EMBEDDED_MESSAGE:
                        found.item = self._embedded(handle, given, depth, fresh)
                    elif given.number(Tag.METHOD) not in mapi.LINKS:
                        found.data = _data(handle)
                item.attachments.append(found)
            except Malformed:
                item.faults.append(f"attachment {index + 1} cannot be read")
        return item
