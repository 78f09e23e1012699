"""Reading and writing the host's memory, with PKCS#11's rules for NULL and for lengths."""

from __future__ import annotations

import sys

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.return_codes import Refused, require
from pivp11.system.text import cut_utf8

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    Pointer = Any
else:
    Pointer = object

_MAX_ATTRIBUTES = 1024
ffi: Any = sys.modules["_pivp11_shim"].ffi  # the library that is starting us
lib: Any = sys.modules["_pivp11_shim"].lib


def not_null(*pointers: Pointer) -> None:
    require(all(pointers), ck.CKR_ARGUMENTS_BAD)


def read(pointer: Pointer, size: int) -> bytes:
    require((pointer or not size) and size <= sys.maxsize, ck.CKR_ARGUMENTS_BAD)
    return bytes(ffi.buffer(pointer, size)) if size else b""


def attribute_array(pointer: Pointer, count: int) -> list[Pointer]:
    require((pointer or not count) and count <= _MAX_ATTRIBUTES, ck.CKR_ARGUMENTS_BAD)
    return [pointer + index for index in range(count)]


def read_template(pointer: Pointer, count: int) -> dict[int, bytes]:
    template: dict[int, bytes] = {}
    for attribute in attribute_array(pointer, count):
        value = read(attribute.pValue, attribute.ulValueLen)
        require(template.setdefault(attribute.type, value) == value, ck.CKR_TEMPLATE_INCONSISTENT)
    return template


def has_room(target: Pointer, room: Pointer, needed: int) -> bool:
    """Reports the size. False if the host asked for that alone (PKCS#11 3.0, section 5.2)."""
    not_null(room)
    available, room[0] = room[0], needed
    if target and available < needed:
        raise Refused(ck.CKR_BUFFER_TOO_SMALL)
    return bool(target)


def write_list(target: Pointer, room: Pointer, values: list[int]) -> None:
    if has_room(target, room, len(values)):
        target[0 : len(values)] = values


def write_text(field: Pointer, text: str) -> None:
    size = len(field)
    data = cut_utf8(text, size + 4)
    if len(data) > size:  # OpenSC marks a cut like this, and saved URIs hold the result
        data = cut_utf8(text, size - 3) + b"..."
    ffi.memmove(field, data.ljust(size), size)
