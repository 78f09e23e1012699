"""libpcsclite's functions and results. The only file that sees its C types.

pyscard cannot serve: it encodes reader names as ASCII. Here they stay bytes.
"""

from __future__ import annotations

import ctypes
from ctypes import byref, c_long, c_ulong

from pivp11.errors import AccessDenied, CardBusy, CardRemoved, CardReset, NoService, ReaderError
from pivp11.system import log

INVALID_HANDLE, UNKNOWN_READER, TIMEOUT = 0x80100003, 0x80100009, 0x8010000A
UNSUPPORTED_FEATURE = 0x8010001F
SHARING_VIOLATION, NO_CARD, PROTOCOL_MISMATCH = 0x8010000B, 0x8010000C, 0x8010000F
INVALID_VALUE, COMMUNICATION_ERROR, READER_UNAVAILABLE = 0x80100011, 0x80100013, 0x80100017
NO_SERVICE, SERVICE_STOPPED, NO_READERS = 0x8010001D, 0x8010001E, 0x8010002E
UNSUPPORTED_CARD, UNRESPONSIVE_CARD, UNPOWERED_CARD = 0x80100065, 0x80100066, 0x80100067
RESET_CARD, REMOVED_CARD, SECURITY_VIOLATION = 0x80100068, 0x80100069, 0x8010006A

T0, T1 = 1, 2
SHARED, DIRECT = 2, 3
STATE_CHANGED, STATE_PRESENT = 0x02, 0x20
_STATUS_PRESENT = 0x04
_SCOPE_USER, _LEAVE, _RESET = 0, 0, 1
_MAX_ATR, _MAX_NAMES, _MAX_REPLY = 33, 1 << 15, 65548


class _ReaderState(ctypes.Structure):
    _fields_ = (
        ("reader", ctypes.c_char_p),
        ("user_data", ctypes.c_void_p),
        ("known", c_ulong),
        ("state", c_ulong),
        ("atr_size", c_ulong),
        ("atr", ctypes.c_ubyte * _MAX_ATR),
    )


_library: ctypes.CDLL | None = None


def load() -> ctypes.CDLL:
    global _library
    try:
        _library = _library or ctypes.CDLL("libpcsclite.so.1")
    except OSError:
        raise NoService("is not installed; install pcscd and libpcsclite1") from None
    return _library


def _call(name: str, *arguments: object) -> int:
    """Every number that the library takes is as wide as a long."""
    widened = (c_long(each) if isinstance(each, int) else each for each in arguments)
    return int(getattr(load(), name)(*widened)) & 0xFFFFFFFF


def check(result: int) -> None:
    if result == 0:
        return
    log.trace(f"PC/SC result {result:08X}")
    if result == SECURITY_VIOLATION:
        raise AccessDenied
    if result == NO_SERVICE:
        raise NoService
    if result == SERVICE_STOPPED:
        raise NoService("stopped, or does not match this program's libpcsclite; restart pcscd")
    if result == RESET_CARD:
        raise CardReset
    if result == SHARING_VIOLATION:
        raise CardBusy
    if result in (REMOVED_CARD, NO_CARD, READER_UNAVAILABLE, UNKNOWN_READER):
        raise CardRemoved
    if result in (INVALID_HANDLE, INVALID_VALUE):  # the handle went with its reader
        raise CardRemoved
    describe = load().pcsc_stringify_error
    describe.restype = ctypes.c_char_p
    cause = describe(c_long(result)).decode(errors="replace").rstrip(". ")
    raise ReaderError(f"The reader failed ({cause}); reinsert the card, or replug the reader.")


def establish() -> tuple[int, int]:
    context = c_long()
    return _call("SCardEstablishContext", _SCOPE_USER, None, None, byref(context)), context.value


def release(context: int) -> None:
    _call("SCardReleaseContext", context)


def list_readers(context: int) -> tuple[int, list[bytes]]:
    names, size = ctypes.create_string_buffer(_MAX_NAMES), c_ulong(_MAX_NAMES)
    result = _call("SCardListReaders", context, None, names, byref(size))
    return result, [] if result else list(filter(None, names.raw[: size.value].split(b"\0")))


def status_change(context: int, reader: bytes, known: int, wait_ms: int) -> tuple[int, int, bytes]:
    """The result, the reader's state, and the ATR."""
    asked = _ReaderState(reader, None, known)
    result = _call("SCardGetStatusChange", context, wait_ms, byref(asked), 1)
    return result, asked.state, bytes(asked.atr)[: asked.atr_size]


def insertion(state: int, present: int = STATE_PRESENT) -> int | None:
    """pcsc-lite counts insertions and removals in the upper half of a reader's state."""
    return state >> 16 & 0xFFFF if state & present else None


def mute_insertion(card: int) -> int | None:
    """Through a direct handle: the insertion, if the reader holds a card that has no ATR."""
    name_size, state, protocol, atr_size = c_ulong(), c_ulong(), c_ulong(), c_ulong(_MAX_ATR)
    atr = ctypes.create_string_buffer(_MAX_ATR)
    facts = byref(name_size), byref(state), byref(protocol), atr, byref(atr_size)
    failed = _call("SCardStatus", card, None, *facts)
    return None if failed or atr_size.value else insertion(state.value, _STATUS_PRESENT)


def connect(context: int, reader: bytes, mode: int) -> tuple[int, int, int]:
    """The result, the handle and the protocol."""
    card, protocol, offered = c_long(), c_ulong(), 0 if mode == DIRECT else T0 | T1
    result = _call("SCardConnect", context, reader, mode, offered, byref(card), byref(protocol))
    return result, card.value, protocol.value


def disconnect(card: int) -> None:
    _call("SCardDisconnect", card, _LEAVE)


def reset(card: int) -> tuple[int, int]:
    """The result and the protocol, which a warm reset can change."""
    protocol = c_ulong()
    return _call("SCardReconnect", card, SHARED, T0 | T1, _RESET, byref(protocol)), protocol.value


def begin(card: int) -> tuple[int, None]:
    return _call("SCardBeginTransaction", card), None


def end(card: int) -> tuple[int, None]:
    return _call("SCardEndTransaction", card, _LEAVE), None


def transmit(card: int, protocol: int, apdu: bytes) -> tuple[int, bytes]:
    header = (c_ulong * 2)(protocol, 2 * ctypes.sizeof(c_ulong))
    reply, size = ctypes.create_string_buffer(_MAX_REPLY), c_ulong(_MAX_REPLY)
    result = _call("SCardTransmit", card, header, apdu, len(apdu), None, reply, byref(size))
    return result, b"" if result else _take(reply, size)


def control(card: int, code: int, request: bytes = b"") -> tuple[int, bytes]:
    reply, size = ctypes.create_string_buffer(_MAX_REPLY), c_ulong()
    result = _call(
        "SCardControl", card, code, request, len(request), reply, _MAX_REPLY, byref(size)
    )
    return result, b"" if result else _take(reply, size)


def _take(buffer: ctypes.Array[ctypes.c_char], size: c_ulong) -> bytes:
    """The buffer is wiped, since it may hold a decrypted key."""
    data = ctypes.string_at(buffer, min(size.value, len(buffer)))
    ctypes.memset(buffer, 0, len(data))
    return data
