"""Lets a command end in order when it is told to stop, or its terminal is closed."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn


class _Signalled(KeyboardInterrupt):
    pass


def _stop(number: int, _: object) -> NoReturn:
    raise _Signalled(number)


@contextmanager
def as_interrupts(last: Callable[[BaseException], object] = lambda _: None) -> Iterator[None]:
    """Afterwards the signal ends the process, so that the caller sees the signal's own status."""
    ours = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_DFL]
    try:
        try:
            with suppress(ValueError):  # only the main thread can
                for number in ours:
                    signal.signal(number, _stop)
            yield
        finally:
            with suppress(ValueError):
                for number in ours:
                    signal.signal(number, signal.SIG_DFL)
    except _Signalled as problem:
        with suppress(OSError):
            last(problem)
        signal.raise_signal(problem.args[0])
        raise
