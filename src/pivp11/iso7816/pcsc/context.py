"""One connection to pcscd, whose calls end in time and survive a fork."""

from __future__ import annotations

import os
from _thread import allocate_lock

from pivp11.errors import ReaderError
from pivp11.iso7816.pcsc import binding
from pivp11.system import deadline, log

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import TypeVar

    T = TypeVar("T")

_GARBLED_ANSWERS = 3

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


def _unforked(action: Callable[[], T]) -> T:
    with _context_lock:
        return action()


class Context:
    """libpcsclite lets only one call at a time use it."""

    def __init__(self, seconds: float | None) -> None:
        binding.load()
        self.seconds = seconds
        self.handle = self.card = 0  # libpcsclite never gives out 0
        self.abandoned, self._busy = False, allocate_lock()
        binding.check(self.call(self._establish))

    def _establish(self) -> int:
        result, handle = _unforked(binding.establish)
        self.handle = 0 if result else handle
        return result

    def call(self, action: Callable[[], T], extra: float = 0) -> T:
        if self.seconds is None:
            return action()

        def alone() -> T:
            try:
                with self._busy:
                    if self.abandoned:  # before its thread had begun
                        raise TimeoutError
                    return action()
            finally:
                self._release_if_abandoned()

        try:
            return deadline.call(alone, self.seconds + extra)
        except BaseException as problem:
            self.abandoned = True
            self._release_if_abandoned()
            if not isinstance(problem, TimeoutError):
                raise
        raise ReaderError(
            f"The card gave no answer for {self.seconds:g} seconds; "
            "close the program that is using it, or reinsert it."
        )

    def _release_if_abandoned(self) -> None:
        """By whichever comes last, the caller that gives up or the call that ends."""
        if self.abandoned and self._busy.acquire(blocking=False):
            try:
                self._release()
            finally:
                self._busy.release()

    def readers(self) -> list[bytes]:
        result, names = self.call(lambda: _unforked(lambda: binding.list_readers(self.handle)))
        if result != binding.NO_READERS:
            binding.check(result)
        return names

    def connect(self, reader: bytes, mode: int = binding.SHARED) -> tuple[int, int]:
        """The result and the protocol. To be run through `call`."""
        result, card, protocol = binding.connect(self.handle, reader, mode)
        self.card = 0 if result else card
        return result, protocol

    def disconnect(self) -> None:
        card, self.card = self.card, 0
        if card:
            binding.disconnect(card)

    def status(self, reader: bytes, known: int = 0, wait_ms: int = 0) -> tuple[int, bytes]:
        """The reader's state and the ATR."""

        def ask() -> tuple[int, int, bytes]:
            return binding.status_change(self.handle, reader, known, wait_ms)

        action = ask if wait_ms else lambda: _unforked(ask)
        result, state, atr = self.call(action)
        # In pcsc-lite 2.5 another program's event can land inside the answer, which garbles it
        # and leaves this connection out of step.
        for _ in range(_GARBLED_ANSWERS):
            if result not in (binding.UNKNOWN_READER, binding.UNSUPPORTED_FEATURE) or self.card:
                break
            self.call(self._release)
            binding.check(self.call(self._establish))
            result, state, atr = self.call(action)
        if result != binding.TIMEOUT:
            binding.check(result)
        return state, atr

    def release(self) -> None:
        if not self.abandoned:
            try:
                self.call(self._release)
            except ReaderError as problem:
                log.trace(str(problem))

    def _release(self) -> None:
        self.disconnect()  # pcscd resets a card whose handle is open when its context goes
        with _context_lock:
            handle, self.handle = self.handle, 0
            if handle:
                binding.release(handle)
