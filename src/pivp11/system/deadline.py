"""Bounds the wait for a call that cannot be interrupted, by making it on another thread.

pcsc-lite waits for ever while another program holds a transaction, or while pcscd is stuck.
"""

from __future__ import annotations

import ctypes
import sys
from _thread import allocate_lock, start_new_thread

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import TypeVar

    T = TypeVar("T")

_SIG_SETMASK = 2
_SIGSET_SIZE = 128
_libc = ctypes.CDLL(None)
_SLOW_SECONDS = 0.001
_to_import: list[str] = []


def import_meanwhile(*modules: str) -> None:
    """These will soon be needed. Each slow call imports one while it waits."""
    _to_import[:] = [name for name in modules if name not in sys.modules]


def _import_one() -> None:
    try:
        __import__(_to_import.pop(0))
    except Exception:  # whoever needs it will meet the error
        _to_import.clear()


def call(action: Callable[[], T], seconds: float) -> T:
    """The action's result, or TimeoutError. Its thread goes on after that, and after Ctrl-C."""
    done = allocate_lock()
    results: list[T] = []
    errors: list[Exception] = []

    def work() -> None:
        try:
            results.append(action())
        except Exception as error:
            errors.append(error)
        done.release()

    done.acquire()
    if not _start_without_signals(work):
        return action()
    finished = done.acquire(timeout=_SLOW_SECONDS) if _to_import else False
    if not finished and _to_import:
        _import_one()
    if not (finished or done.acquire(timeout=seconds)):
        raise TimeoutError
    if errors:
        raise errors[0]
    return results[0]


def after(seconds: float, action: Callable[[], object]) -> Callable[[], None]:
    """Do the action then, unless the function that this returns is called first."""
    cancelled = allocate_lock()
    cancelled.acquire()

    def wait() -> None:
        if not cancelled.acquire(timeout=seconds):
            action()

    _start_without_signals(wait)
    return cancelled.release


def _start_without_signals(work: Callable[[], None]) -> bool:
    # The host's signals must keep going to the host's threads. Python's signal module would do
    # this too, but importing it installs a SIGINT handler.
    saved = ctypes.create_string_buffer(_SIGSET_SIZE)
    try:
        _libc.pthread_sigmask(_SIG_SETMASK, b"\xff" * _SIGSET_SIZE, saved)
        start_new_thread(work, ())
    except RuntimeError:  # out of threads, or the interpreter is shutting down
        return False
    finally:
        _libc.pthread_sigmask(_SIG_SETMASK, saved, None)
    return True
