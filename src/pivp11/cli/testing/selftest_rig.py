"""What the self-test runs on: the built library through python-pkcs11, and a record of its steps.

The engine runs in this process, so the test can also watch its APDUs and ask what it has learned.
"""

import signal
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

import pkcs11
from pkcs11.attributes import AttributeMapper, handle_ulong

import pivp11
from pivp11.cryptoki import library, return_codes
from pivp11.errors import CardRemoved, Error, KeyMismatch, sentence
from pivp11.iso7816.apdu import Ins, Status
from pivp11.iso7816.connection import Connection
from pivp11.readers import Insertion, Readers
from pivp11.report import command_names
from pivp11.report.apdu_watch import Seen, Tap
from pivp11.report.report_file import FAILED, PASSED, WRONG_RESULT, Step
from pivp11.system.settings import Settings
from pivp11.token.token import Token
from pivp11.token.transactions import Link

_ABSENT = (Status.NOT_FOUND, Status.UNKNOWN_REFERENCE)


@dataclass
class Row:
    step: Step
    seen: list[Seen] = field(default_factory=list)
    note: str = ""  # for the card's holder alone


class Ended(Exception):
    """A step is over, with this result and detail."""


class _TappedReaders(Readers):
    def __init__(self, settings: Settings, tap: Tap) -> None:
        super().__init__(settings)
        self._tap = tap

    def connect(self, reader: str, insertion: Insertion | None) -> Connection:
        return self._tap.on(super().connect(reader, insertion))


def _last_refusal(seen: list[Seen]) -> str:
    for each in reversed(seen):
        is_count = each.command.ins == Ins.VERIFY and not each.command.data
        if not (each.is_taken or is_count or each.status in _ABSENT):
            return f"; {command_names.ask_of(each.command)} got {each.status:04X}"
    return ""


@contextmanager
def _finishing() -> Iterator[None]:
    """The first Ctrl-C waits for the step's end. Within a call, it would pass for a failure."""

    def note(*_: object) -> None:
        signal.signal(signal.SIGINT, before)

    before = signal.getsignal(signal.SIGINT)
    if before is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        if signal.signal(signal.SIGINT, before) is before:
            raise KeyboardInterrupt


class Bench:
    def __init__(self, reader: str, settings: Settings) -> None:
        self.rows: list[Row] = []
        self.tap = Tap()
        self.session: Any = None
        self.token: Token  # the engine's own, while there is a session
        self._reader, self._settings = reader, settings
        self._module: Any = None
        # python-pkcs11 has no name for X25519's type of key, and would refuse the object.
        self._mapper = AttributeMapper()
        self._mapper.register_handler(pkcs11.Attribute.KEY_TYPE, *handle_ulong)

    @contextmanager
    def step(self, name: str, is_quiet: bool = False) -> Iterator[Row]:
        """A quiet one gets a row only if it does not pass."""
        row, start, started = Row(Step(name, PASSED)), len(self.tap.seen), time.monotonic()
        step, errors = row.step, list[Error]()  # the engine's, of which a host gets only a code
        return_codes.watch = errors.append
        try:
            with _finishing():
                yield row
        except Ended as ending:
            step.result, step.detail = ending.args
        except (pkcs11.PKCS11Error, Error) as problem:
            cause = problem if isinstance(problem, Error) or not errors else errors[-1]
            kind, row.note = type(cause), sentence(cause) if isinstance(cause, Error) else ""
            detail = kind.__name__ + _last_refusal(self.tap.seen[start:])
            step.result, step.detail = FAILED, WRONG_RESULT if kind is KeyMismatch else detail
        finally:
            return_codes.watch = None
        step.ms, row.seen = round(1000 * (time.monotonic() - started)), self.tap.seen[start:]
        if not (is_quiet and step.result == PASSED):
            self.rows.append(row)

    @contextmanager
    def as_another_program(self) -> Iterator[Link]:
        with closing(_TappedReaders(self._settings, self.tap)) as readers:
            insertion = readers.poll().get(self._reader)
            link = Link(readers.connect(self._reader, insertion), self._settings)
            try:
                yield link
            finally:
                link.drop()

    def reset_card(self) -> None:
        """Behind the library's back."""
        if library.current().readers.virtual_card:  # each connection has a card of its own
            self.token.link.run(self.token.link.connection.reset)
            return
        with self.as_another_program() as link:
            link.run(link.reset_card)

    def start(self) -> None:
        """The library starts anew, and opens a session with the card."""
        self.close()
        self._module = pkcs11.lib(pivp11.module_path())
        engine = library.current()
        engine.settings, engine.readers = self._settings, _TappedReaders(self._settings, self.tap)
        offered = {each.slot_id: each for each in self._module.get_slots()}
        slot = next((each for each in engine.slots if each.reader == self._reader), None)
        if slot is None:
            raise CardRemoved
        self._shown = offered[slot.id].get_token()
        self.open_session()
        self.token = slot.card().token

    def open_session(self, pin: Any = None) -> None:
        self.session = self._shown.open(user_pin=pin, attribute_mapper=self._mapper)

    def close(self) -> None:
        module, self._module, self.session = self._module, None, None
        if module:
            with _finishing():
                module.finalize()
