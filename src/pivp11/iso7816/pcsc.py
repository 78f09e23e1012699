"""Readers and cards through PC/SC. The only file that sees pyscard."""

from __future__ import annotations

import ctypes
import os
import sys
from _thread import allocate_lock

from pivp11 import deadline, log
from pivp11.errors import (
    AccessDenied,
    CardBusy,
    CardRemoved,
    CardReset,
    NoService,
    ReaderError,
    UnknownCard,
)
from pivp11.iso7816 import part10

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_PIN_PAD_SECONDS = 120
_GENERATE, _GENERATE_SECONDS = b"\x47", 900  # a card can take minutes to find RSA primes
_REMOVAL_NOTICE_MS = 600  # pcscd looks for a card every 400 ms
_SECURITY_VIOLATION = 0x8010006A
_scard: Any = None

# libpcsclite holds global mutexes while it makes or drops a context, and from 2.0.1 on while it
# polls. A child must not inherit one held.
_context_lock = allocate_lock()
_forking: list[bool] = []


def _before_fork() -> None:
    _forking.append(_context_lock.acquire(timeout=1))


def _after_fork_in_parent() -> None:
    if _forking.pop():
        _context_lock.release()


def _after_fork_in_child() -> None:
    global _context_lock
    _forking.clear()
    _context_lock = allocate_lock()


os.register_at_fork(
    before=_before_fork, after_in_parent=_after_fork_in_parent, after_in_child=_after_fork_in_child
)


def _load() -> Any:
    """pyscard's C extension. Its package costs more to import than the rest of our start-up."""
    try:
        ctypes.CDLL("libpcsclite.so.1")  # pyscard reports its absence on the host's stdout
    except OSError:
        raise NoService("is not installed; install pcscd and libpcsclite1") from None
    if "smartcard" not in sys.modules:
        from importlib.machinery import PathFinder

        folders = [os.path.join(folder, "smartcard", "scard") for folder in sys.path]
        spec = PathFinder.find_spec("_scard", folders)
        if spec and spec.loader and (module := spec.loader.create_module(spec)):
            spec.loader.exec_module(module)
            return module
    from smartcard import scard

    return scard


def _is(result: int, *names: str) -> bool:
    return any(result == getattr(_scard, f"SCARD_{name}") for name in names)


def _check(result: int) -> None:
    if result == 0:
        return
    log.trace(f"PC/SC result {result & 0xFFFFFFFF:08X}")
    if result & 0xFFFFFFFF == _SECURITY_VIOLATION:
        raise AccessDenied
    if _is(result, "E_NO_SERVICE"):
        raise NoService
    if _is(result, "E_SERVICE_STOPPED"):
        raise NoService("stopped, or does not match this program's libpcsclite; restart pcscd")
    if _is(result, "W_RESET_CARD"):
        raise CardReset
    if _is(result, "E_SHARING_VIOLATION"):
        raise CardBusy
    if _is(result, "W_REMOVED_CARD", "E_NO_SMARTCARD", "E_READER_UNAVAILABLE", "E_UNKNOWN_READER"):
        raise CardRemoved
    if _is(result, "E_INVALID_HANDLE", "E_INVALID_VALUE"):  # the handle went with its reader
        raise CardRemoved
    cause = _scard.SCardGetErrorMessage(result).rstrip(". ")
    raise ReaderError(f"The reader failed ({cause}); reinsert the card, or replug the reader.")


def _unforked(function: Callable[..., Any], *arguments: object) -> Any:
    with _context_lock:
        return function(*arguments)


class _Context:
    """One connection to pcscd. libpcsclite lets only one call at a time use it."""

    def __init__(self, seconds: float | None) -> None:
        global _scard
        _scard = _scard or _load()
        self.seconds = seconds
        self.handle: int | None = None
        self.card: int | None = None
        self.abandoned = False
        _check(self.call(self._establish))

    def _establish(self) -> int:
        with _context_lock:
            result, handle = _scard.SCardEstablishContext(_scard.SCARD_SCOPE_USER)
        self.handle = handle if result == 0 else None
        return int(result)

    def call(self, function: Callable[..., Any], *arguments: object, extra: float = 0) -> Any:
        if self.seconds is None:
            return function(*arguments)
        try:
            return deadline.call(lambda: function(*arguments), self.seconds + extra, self._release)
        except BaseException as problem:
            self.abandoned = True
            if not isinstance(problem, TimeoutError):
                raise
        raise ReaderError(
            f"The card gave no answer for {self.seconds:g} seconds; "
            "close the program that is using it, or reinsert it."
        )

    def connect(self, reader: str) -> tuple[int, int]:
        """The result and the protocol."""
        modes = _scard.SCARD_SHARE_SHARED, _scard.SCARD_PROTOCOL_T0 | _scard.SCARD_PROTOCOL_T1
        result, card, protocol = _scard.SCardConnect(self.handle, reader, *modes)
        self.card = None if result else card
        return result, protocol

    def status(self, states: list[tuple[str, int]], wait_ms: int = 0) -> list[Any]:
        ask = _scard.SCardGetStatusChange, self.handle, wait_ms, states
        result, found = self.call(*ask) if wait_ms else self.call(_unforked, *ask)
        if not _is(result, "E_TIMEOUT"):
            _check(result)
        return list(found)

    def release(self) -> None:
        if not self.abandoned:
            try:
                self.call(self._release)
            except ReaderError as problem:
                log.trace(str(problem))

    def _release(self) -> None:
        card, self.card = self.card, None
        if card is not None:  # pcscd resets a card whose handle is open when its context goes
            _scard.SCardDisconnect(card, _scard.SCARD_LEAVE_CARD)
        with _context_lock:
            handle, self.handle = self.handle, None
            if handle is not None:
                _scard.SCardReleaseContext(handle)


def _insertion(state: int) -> int | None:
    """pcsc-lite counts insertions and removals in the upper half of a reader's state."""
    return state >> 16 & 0xFFFF if state & _scard.SCARD_STATE_PRESENT else None


class Monitor:
    """Watches readers without touching their cards. Not for two threads at once."""

    def __init__(self, seconds: float | None) -> None:
        self._seconds = seconds
        self._context: _Context | None = None
        self._generation = 0

    def poll(self) -> dict[str, tuple[int, int] | None]:
        """Each reader, with a value that names this insertion of its card, or None if empty."""
        if self._context is not None:
            try:
                return self._poll(self._context)
            except ReaderError:
                stuck = self._context.abandoned
                self.close()
                if stuck:
                    raise
        self._context = _Context(self._seconds)
        self._generation += 1
        return self._poll(self._context)

    def _poll(self, context: _Context) -> dict[str, tuple[int, int] | None]:
        result, names = context.call(_unforked, _scard.SCardListReaders, context.handle, [])
        if _is(result, "E_NO_READERS_AVAILABLE"):
            return {}
        _check(result)
        readers: dict[str, tuple[int, int] | None] = {}
        for name in names:
            try:
                count = _insertion(context.status([(name, 0)])[0][1])
            except CardRemoved:  # unplugged since it was listed
                continue
            readers[name] = None if count is None else (self._generation, count)
        return readers

    def close(self) -> None:
        context, self._context = self._context, None
        if context is not None:
            context.release()


class PcscConnection:
    """A Connection. Each has its own context, so that a slow card delays no other."""

    def __init__(
        self, reader: str, insertion: int, seconds: float | None, use_pin_pad: bool
    ) -> None:
        self._reader, self._insertion, self._seconds = reader, insertion, seconds
        self._open: _Context | None = None
        self._use_pin_pad, self._protocol = use_pin_pad, 0
        self._features: dict[int, int] | None = None
        self.atr, self.uses_t0, self.max_data, self.has_pin_pad = b"", False, 256, False
        try:
            self.reconnect()
        except BaseException:
            self.close()
            raise

    @property
    def _context(self) -> _Context:
        if self._open is None or self._open.abandoned:
            raise CardReset  # anything may have happened while we were away
        return self._open

    def _call(self, function: Callable[..., Any], *arguments: object, extra: float = 0) -> Any:
        answer = self._context.call(function, self._context.card, *arguments, extra=extra)
        result, value = (answer, None) if isinstance(answer, int) else answer
        if _is(result, "E_NO_SERVICE", "F_COMM_ERROR"):  # the insertion ended with pcscd
            raise CardRemoved
        # pcscd forgets the protocol in a reset, and tells no handle that opened during it.
        if _is(result, "E_PROTO_MISMATCH"):
            raise CardReset
        _check(result)
        return value

    def _ask_reader(self, code: int | None) -> bytes:
        if code is None:
            return b""
        result, answer = self._context.call(_scard.SCardControl, self._context.card, code, [])
        return b"" if result else bytes(answer)

    def reconnect(self) -> None:
        self.close()
        self._open = context = _Context(self._seconds)
        result, self._protocol = context.call(context.connect, self._reader)
        if result:
            self.close()
            if _is(result, "W_UNRESPONSIVE_CARD", "W_UNSUPPORTED_CARD", "E_PROTO_MISMATCH"):
                raise UnknownCard
            _check(result)
        self.uses_t0 = self._protocol == _scard.SCARD_PROTOCOL_T0
        # A handle keeps only its last event, so a reset can hide a swap. The count cannot.
        _, state, atr = context.status([(self._reader, 0)])[0]
        if _insertion(state) != self._insertion:
            raise CardRemoved
        self.atr = bytes(atr)

    def begin(self) -> None:
        self._call(_scard.SCardBeginTransaction)
        if self._features is None:  # outside a transaction a busy reader refuses to say
            self._features = part10.parse_features(self._ask_reader(part10.GET_FEATURES))
            properties = self._ask_reader(self._features.get(part10.GET_PROPERTIES))
            self.max_data = part10.parse_max_data(properties)
            self.has_pin_pad = self._use_pin_pad and part10.VERIFY_PIN_DIRECT in self._features

    def end(self) -> None:
        self._call(_scard.SCardEndTransaction, _scard.SCARD_LEAVE_CARD)

    def transmit(self, apdu: bytes) -> bytes:
        extra = _GENERATE_SECONDS if apdu[1:2] == _GENERATE else 0
        try:
            answer = bytes(
                self._call(_scard.SCardTransmit, self._protocol, list(apdu), extra=extra)
            )
        except ReaderError as problem:
            if type(problem) is ReaderError and not (self._open and self._open.abandoned):
                self._notice_removal()
            raise
        if len(answer) < 2:
            self._notice_removal()
        return answer

    def _notice_removal(self) -> None:
        """A pulled card first shows as a failed exchange. Give pcscd time to see why."""
        state = self._context.status([(self._reader, 0)])[0][1]
        if _insertion(state) == self._insertion:
            known = state & ~_scard.SCARD_STATE_CHANGED
            state = self._context.status([(self._reader, known)], _REMOVAL_NOTICE_MS)[0][1]
        if _insertion(state) != self._insertion:
            raise CardRemoved

    def verify_on_pin_pad(self, apdu: bytes, shortest: int) -> bytes:
        code = (self._features or {})[part10.VERIFY_PIN_DIRECT]
        request = list(part10.verify_request(apdu, shortest))
        return bytes(self._call(_scard.SCardControl, code, request, extra=_PIN_PAD_SECONDS))

    def reset(self) -> None:
        shared = _scard.SCARD_SHARE_SHARED
        self._call(_scard.SCardReconnect, shared, self._protocol, _scard.SCARD_RESET_CARD)

    def is_alive(self) -> bool:
        try:
            # There is no transaction to end. But this checks the handle, and unlike SCardStatus
            # and SCardGetAttrib it does not wait for another program.
            self.end()
        except ReaderError as problem:
            return not isinstance(problem, CardRemoved)
        return True

    def close(self) -> None:
        context, self._open = self._open, None
        if context is not None:
            context.release()
