"""PC/SC's functions and results, through pyscard. Readers' names stay bytes."""

from __future__ import annotations

import ctypes
import sys

from pivp11.errors import AccessDenied, CardBusy, CardRemoved, CardReset, NoService, ReaderError
from pivp11.system import log

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from typing import Any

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
_EXTENSION = "smartcard.scard._scard"
_scard: Any = None


def _find(name: str) -> ModuleSpec:
    """Without running the packages above it."""
    above = name.rpartition(".")[0]
    path = _find(above).submodule_search_locations if above else None
    for finder in (each for each in sys.meta_path if hasattr(each, "find_spec")):
        if spec := finder.find_spec(name, path):
            return spec
    raise ModuleNotFoundError(f"No module named {name!r}")


def load() -> None:
    """Only pyscard's C extension. Its packages would cost every signature 15 ms."""
    global _scard
    if _scard:
        return
    try:
        ctypes.CDLL("libpcsclite.so.1")  # or pyscard would say so on the host's standard output
    except OSError:
        raise NoService("is not installed; install pcscd and libpcsclite1") from None
    module = sys.modules.get(_EXTENSION)
    if module is None:
        spec = _find(_EXTENSION)
        assert spec.loader
        module = spec.loader.create_module(spec)
        assert module
        spec.loader.exec_module(module)
    _scard = module


def _call(name: str, handle: int, *arguments: object, results: int = 0) -> tuple[Any, ...]:
    """The result, and what the function gives. pyscard cannot take the handle 0."""
    if not handle:
        return INVALID_HANDLE, *[0] * results
    given = getattr(_scard, name)(handle, *arguments)
    result, *values = given if results else [given]
    return result & 0xFFFFFFFF, *values


def _text(reader: bytes) -> str | None:
    """None for a name that pyscard can neither take nor give."""
    try:
        return reader.decode()
    except UnicodeDecodeError:
        return None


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
    cause = _scard.SCardGetErrorMessage(result).rstrip(". ")
    raise ReaderError(f"The reader failed ({cause}); reinsert the card, or replug the reader.")


def establish() -> tuple[int, int]:
    result, context = _scard.SCardEstablishContext(_SCOPE_USER)
    return result & 0xFFFFFFFF, context


def release(context: int) -> None:
    _call("SCardReleaseContext", context)


def list_readers(context: int) -> tuple[int, list[bytes]]:
    try:
        result, names = _call("SCardListReaders", context, [], results=1)
    except (UnicodeDecodeError, SystemError):  # the second is how pyscard 2.3 reports the first
        from pivp11.iso7816.pcsc import odd_names

        return odd_names.list_readers(context)
    return result, [] if result else [name.encode() for name in names]


def status_change(context: int, reader: bytes, known: int, wait_ms: int) -> tuple[int, int, bytes]:
    """The result, the reader's state, and the ATR."""
    if not reader.isascii():
        from pivp11.iso7816.pcsc import odd_names

        return odd_names.status_change(context, reader, known, wait_ms)
    asked = [(reader.decode(), known)]
    result, states = _call("SCardGetStatusChange", context, wait_ms, asked, results=1)
    _, state, atr = states[0] if states else ("", 0, b"")
    return result, state, bytes(atr)


def insertion(state: int, present: int = STATE_PRESENT) -> int | None:
    """pcsc-lite counts insertions and removals in the upper half of a reader's state."""
    return state >> 16 & 0xFFFF if state & present else None


def can_ask_status(reader: bytes) -> bool:
    """SCardStatus gives the reader's name back."""
    return _text(reader) is not None


def mute_insertion(card: int) -> int | None:
    """Through a direct handle: the insertion, if the reader holds a card that has no ATR."""
    failed, _, state, _, atr = _call("SCardStatus", card, results=4)
    return None if failed or atr else insertion(state, _STATUS_PRESENT)


def connect(context: int, reader: bytes, mode: int) -> tuple[int, int, int]:
    """The result, the handle and the protocol."""
    name, offered = _text(reader), 0 if mode == DIRECT else T0 | T1
    if name is None:
        from pivp11.iso7816.pcsc import odd_names

        return odd_names.connect(context, reader, mode, offered)
    result, card, protocol = _call("SCardConnect", context, name, mode, offered, results=2)
    return result, card, protocol


def disconnect(card: int) -> None:
    _call("SCardDisconnect", card, _LEAVE)


def reset(card: int) -> tuple[int, int]:
    """The result and the protocol, which a warm reset can change."""
    result, protocol = _call("SCardReconnect", card, SHARED, T0 | T1, _RESET, results=1)
    return result, protocol


def begin(card: int) -> tuple[int, None]:
    return _call("SCardBeginTransaction", card)[0], None


def end(card: int) -> tuple[int, None]:
    return _call("SCardEndTransaction", card, _LEAVE)[0], None


def _exchange(name: str, card: int, how: int, request: bytes) -> tuple[int, bytes]:
    """After a failure, pyscard gives whatever its buffer held."""
    result, reply = _call(name, card, how, list(request), results=1)
    return result, b"" if result else bytes(reply)


def transmit(card: int, protocol: int, apdu: bytes) -> tuple[int, bytes]:
    return _exchange("SCardTransmit", card, protocol, apdu)


def control(card: int, code: int, request: bytes = b"") -> tuple[int, bytes]:
    return _exchange("SCardControl", card, code, request)
