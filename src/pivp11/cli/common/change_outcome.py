"""However a change ends, Ctrl-C and a closed terminal too, the user is told what it did."""

from collections.abc import Iterator
from contextlib import contextmanager

import click

from pivp11.cli.common import TELL, signals
from pivp11.cli.common.output import say
from pivp11.manage.steps.write_record import Record


@contextmanager
def told() -> Iterator[Record]:
    record = Record()
    click.get_current_context().meta[TELL] = record.tell
    with signals.as_interrupts(lambda problem: say(record.tell(problem), err=True)):
        yield record
    for note in record.notes:
        say(note, err=True)
