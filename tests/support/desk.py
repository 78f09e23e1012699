"""An owner's desk, in this process: two readers, a terminal and a disk, each of which can fail."""

import errno
import os
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from unittest import mock

from click.testing import CliRunner

from pivp11.cli.common import editing
from pivp11.cli.main import main
from pivp11.errors import CardBusy, CardRemoved, CardReset
from pivp11.token import pin_memory
from support.faults import FaultyReader, name_of


@dataclass(frozen=True)
class Fault:
    """From the APDU after `skip` others whose name starts with one of `names`.

    `kind` is a status, "lost" or "reset", for `times` of those APDUs. Or it is "pulled" or
    "interrupted", once, before the card gets that APDU or, with "late", after it has run it.
    """

    kind: str
    names: tuple = ("",)
    skip: int = 0
    times: int = 1 << 30


class Reader(FaultyReader):
    def __init__(self, card, *faults, is_held=False):
        super().__init__(card)
        self.is_held, self.is_pulled = is_held, False
        self._met = dict.fromkeys(faults, 0)

    def _due(self, apdu):
        for fault in (each for each in self._met if name_of(apdu).startswith(each.names)):
            self._met[fault] += 1
            times = 1 if fault.kind.startswith(("pulled", "interrupted")) else fault.times
            if 0 < self._met[fault] - fault.skip <= times:
                return fault.kind
        return None

    def transmit(self, apdu):
        self.begin()
        kind = self._due(apdu)
        if kind is None:
            return super().transmit(apdu)
        self.struck = True
        if kind[0].isdigit():
            return bytes.fromhex(kind)
        if kind == "lost" or kind.endswith("late"):
            super().transmit(apdu)
        if kind == "lost":
            return b""
        if kind.startswith("interrupted"):
            raise KeyboardInterrupt
        self.card.reset()
        self.is_pulled = kind != "reset"
        raise CardRemoved if self.is_pulled else CardReset

    def begin(self):
        if self.is_pulled:
            raise CardRemoved

    def connect(self):
        if self.is_held:
            raise CardBusy
        return self

    def end(self):
        pass

    close = end


@contextmanager
def plugged(*readers, names=None):
    """As a new process would find them, for the command and for the library in this process."""
    named = dict(zip(names or [f"Reader {n}" for n in range(len(readers))], readers, strict=True))
    pin_memory._by_card.clear()
    with (
        mock.patch.dict(os.environ, PIVP11_ENGINE="embedded"),
        mock.patch("pivp11.readers.Readers.poll", lambda _: dict.fromkeys(named, (0, 0))),
        mock.patch("pivp11.readers.Readers.connect", lambda _, name, __: named[name].connect()),
    ):
        yield


@contextmanager
def read_only_disk():
    def refuse(path, *_, **__):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS), path)

    def opener(path, flags, *more, normal=os.open, **options):
        return (refuse if flags & os.O_CREAT else normal)(path, flags, *more, **options)

    with mock.patch.multiple(os, open=opener, unlink=refuse):
        yield


class Terminal:
    """Somebody who types `answers`, by the prompt's first words, and says `agrees` to questions.

    `meanwhile` is called while each one waits. `on_loss` is told each loss that is agreed to.
    """

    def __init__(self, answers=(), agrees=True, meanwhile=lambda: None, on_loss=lambda loss: None):
        self._answers, self._agrees = dict(answers), agrees
        self._meanwhile, self._on_loss = meanwhile, on_loss

    def _prompt(self, text, *_, type=None, **__):
        self._meanwhile()
        if type:
            return type.choices[0]
        return next(self._answers[start] for start in self._answers if text.startswith(start))

    def _confirm(self, *_, **__):
        self._meanwhile()
        return self._agrees

    @contextmanager
    def attached(self):
        def confirm(force, loss, normal=editing.confirm):
            if force or self._agrees:
                self._on_loss(loss)
            normal(force, loss)

        with (
            mock.patch("pivp11.cli.common.secrets.has_terminal", lambda: True),
            mock.patch.object(editing, "confirm", confirm),
            mock.patch.multiple("click", prompt=self._prompt, confirm=self._confirm),
        ):
            yield


def command(line, *readers, terminal=None, code=None, names=None):
    """`line` is text, or a list. A card stands for a reader that has no fault."""
    readers = [each if isinstance(each, Reader) else Reader(each) for each in readers]
    with plugged(*readers, names=names), ExitStack() as stack:
        silent = mock.patch("pivp11.cli.common.secrets.has_terminal", lambda: False)
        stack.enter_context(terminal.attached() if terminal else silent)
        words = line.split() if isinstance(line, str) else line
        result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert code in (None, result.exit_code), result.output
    return result
