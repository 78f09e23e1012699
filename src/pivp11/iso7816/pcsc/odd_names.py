"""libpcsclite's own functions, for a reader whose name pyscard cannot pass.

Its SCardGetStatusChange takes only ASCII, and the rest only UTF-8. pcscd takes any bytes.
"""

import ctypes
from ctypes import byref, c_long, c_ulong

_MAX_ATR, _MAX_NAMES = 33, 1 << 15
_library = ctypes.CDLL("libpcsclite.so.1")


class _ReaderState(ctypes.Structure):
    _fields_ = (
        ("reader", ctypes.c_char_p),
        ("user_data", ctypes.c_void_p),
        ("known", c_ulong),
        ("state", c_ulong),
        ("atr_size", c_ulong),
        ("atr", ctypes.c_ubyte * _MAX_ATR),
    )


def _call(name: str, *arguments: object) -> int:
    """Every number that the library takes is as wide as a long."""
    widened = (c_long(each) if isinstance(each, int) else each for each in arguments)
    return int(getattr(_library, name)(*widened)) & 0xFFFFFFFF


def list_readers(context: int) -> tuple[int, list[bytes]]:
    names, size = ctypes.create_string_buffer(_MAX_NAMES), c_ulong(_MAX_NAMES)
    result = _call("SCardListReaders", context, None, names, byref(size))
    return result, [] if result else list(filter(None, names.raw[: size.value].split(b"\0")))


def status_change(context: int, reader: bytes, known: int, wait_ms: int) -> tuple[int, int, bytes]:
    asked = _ReaderState(reader, None, known)
    result = _call("SCardGetStatusChange", context, wait_ms, byref(asked), 1)
    return result, asked.state, bytes(asked.atr)[: asked.atr_size]


def connect(context: int, reader: bytes, mode: int, offered: int) -> tuple[int, int, int]:
    card, protocol = c_long(), c_ulong()
    result = _call("SCardConnect", context, reader, mode, offered, byref(card), byref(protocol))
    return result, card.value, protocol.value
