"""However a change ends, Ctrl-C and a closed terminal too, the user is told what it did."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

import click

from pivp11.cli.common import TELL
from pivp11.cli.common.output import say
from pivp11.manage.steps.record import Record


class _Signalled(KeyboardInterrupt):
    pass


def _stop(number: int, _: object) -> NoReturn:
    raise _Signalled(number)


@contextmanager
def _signals_as_interrupts() -> Iterator[None]:
    ours = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_DFL]
    try:
        with suppress(ValueError):  # only the main thread can
            for number in ours:
                signal.signal(number, _stop)
        yield
    finally:
        with suppress(ValueError):
            for number in ours:
                signal.signal(number, signal.SIG_DFL)


@contextmanager
def told() -> Iterator[Record]:
    record = Record()
    click.get_current_context().meta[TELL] = record.tell
    try:
        with _signals_as_interrupts():
            yield record
    except _Signalled as problem:
        with suppress(OSError):
            say(record.tell(problem), err=True)
        signal.raise_signal(problem.args[0])  # so that the caller sees the signal's own status
        raise
    for note in record.notes:
        say(note, err=True)
