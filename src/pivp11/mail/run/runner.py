"""Runs an opener over files, mboxes, archives and folder trees."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from pivp11.keys.certificates.certificate import Certificate
from pivp11.mail.boxes import mbox
from pivp11.mail.boxes.outlook import item_export
from pivp11.mail.boxes.pieces import Form, Piece
from pivp11.mail.boxes.unsupported import NO_MAIL
from pivp11.mail.buffers import Buffer
from pivp11.mail.cms.keyring import NeedsAttention, Unattended
from pivp11.mail.opening.message import NO_MEMORY, Opener
from pivp11.mail.opening.outcome import Failure, Outcome
from pivp11.mail.run import report
from pivp11.mail.run.card_threads import started_early
from pivp11.mail.run.inputs_and_outputs import Layout
from pivp11.mail.run.journal import Journal
from pivp11.mail.run.report import Record, Report
from pivp11.mail.run.work_left import Output, Plan
from pivp11.mail.run.workers import LARGE, Workers
from pivp11.mail.run.writer import Writer

Done = tuple[Outcome, Piece | None]  # with what an Outlook item has become
Step = tuple[Output, Piece | None, Done | None]
_SHORT_GAP = 20  # messages


def open_piece(opener: Opener, piece: Piece) -> Outcome:
    try:
        item_export.store(piece)
        in_mbox = piece.form is Form.STORED
        separator, message = mbox.unpack(piece.data) if in_mbox else (b"", piece.data)
    except MemoryError:
        return Outcome(failures=[Failure(NO_MEMORY)])
    if piece.form is Form.COPY:
        return Outcome()
    outcome = opener.open(message, in_mbox)
    if outcome.result is not None and in_mbox:
        outcome.result = mbox.pack(separator, outcome.result)
    if outcome.result is not None and len(piece.data) <= LARGE:
        outcome.result = bytes(outcome.result)
    return outcome


def _in_worker(opener: Opener, target: Certificate | None, piece: Piece) -> Done:
    is_item = piece.item is not None
    outcome = open_piece(replace(opener, target=target) if target else opener, piece)
    if outcome.result is not None:
        outcome.result = bytes(outcome.result)
    piece.data = bytes(piece.data)
    return outcome, piece if is_item else None


def _adopt(piece: Piece, done: Done | None) -> None:
    if done and (made := done[1]):
        piece.data, piece.form, piece.item = made.data, made.form, None
        piece.fault, piece.not_mail = made.fault, made.not_mail


def _is_large(step: Step) -> bool:
    return step[1] is not None and step[1].size > LARGE


def start_workers(count: int, opener: Opener) -> Workers[Done]:
    """`opener` has only keys from files, which any process can use."""
    return Workers(count if count > 1 else 0, partial(_in_worker, opener))


@dataclass
class Run:
    opener: Opener
    advance: Callable[[int], None]  # told how many more bytes of input are done
    workers: Workers[Done] | None = None
    has_card: bool = False  # which may open what the workers could not
    report: Report = field(default_factory=Report)
    _gave_mail: set[str] = field(default_factory=set)  # inputs
    _since_key: int = _SHORT_GAP + 1  # messages since one was decrypted, with a card in

    def _add(self, result: Record, source: str, layout: Layout) -> None:
        if self.report.add(result):
            self._gave_mail.add(layout.input_of(source))

    def _is_settled(self, done: Done | None) -> bool:
        return done is not None and not (self.has_card and done[0].failures)

    def _early_job(self, step: Step) -> Callable[[], Outcome] | None:
        """Only among mail that needs the card: a thread costs as much as a plain message."""
        _, piece, done = step
        if piece is None or self._is_settled(done) or self._since_key > _SHORT_GAP:
            return None
        _adopt(piece, done)
        unattended = replace(self.opener, keyring=Unattended(self.opener.keyring))
        return partial(open_piece, unattended, piece)

    def _outcome(self, piece: Piece, done: Done | None, early: Future[Outcome] | None) -> Outcome:
        if early:
            with suppress(NeedsAttention):
                return early.result()
        _adopt(piece, done)
        return done[0] if done and self._is_settled(done) else open_piece(self.opener, piece)

    def _take(
        self, writer: Writer, output: Output, piece: Piece, outcome: Outcome
    ) -> Record | None:
        if self.has_card and not self.opener.dry_run:
            self._since_key = 0 if outcome.keys else self._since_key + 1
        given = piece.large or piece.data
        writer.write(output, given if outcome.result is None else outcome.result, outcome.changed)
        piece.data, piece.large = b"", None  # the loops above hold the piece as they read the next
        self.advance(piece.advance)
        if not piece.ends:
            return None
        output.messages += not piece.not_mail
        number = output.messages if output.member.is_mbox else None
        result = report.record(outcome, piece, output.member.label, number)
        writer.commit(output, piece.position, result)
        return result

    def _name_inputs_without_mail(self, inputs: Iterable[Path]) -> None:
        """Beside mail, that is only said. A run that has merely copied files has failed."""
        self.report.no_mail = [str(p) for p in inputs if os.path.abspath(p) not in self._gave_mail]
        if self.report.other_files and not (self._gave_mail or self.report.unwrapped):
            for name in self.report.no_mail:
                piece = Piece(b"", Form.COPY, 0, fault=NO_MAIL)
                self.report.add(report.record(Outcome(), piece, name, None))

    def _go(self, layout: Layout, plan: Plan, writer: Writer) -> None:
        workers = self.workers or start_workers(0, self.opener)
        steps = plan.steps()
        worked = started_early(workers.map(steps, self.opener.target), self._early_job, _is_large)
        with closing(writer), closing(steps), closing(worked):
            for (output, piece, done), early in worked:
                if piece is None:
                    writer.finish(output)
                elif result := self._take(writer, output, piece, self._outcome(piece, done, early)):
                    self._add(result, output.source, layout)
        self.advance(plan.passed)
        self._name_inputs_without_mail(layout.inputs or [Path("-")])

    def go(self, layout: Layout, write: Callable[[Buffer], object]) -> None:
        """`write` takes the mail if the layout has no output."""
        if not (layout.output and layout.inputs):
            return self._go(layout, Plan(layout), Writer(layout, None, write))
        target = self.opener.target
        inputs = [str(each.resolve()) for each in layout.inputs]
        run: dict[str, object] = {"inputs": inputs, "to": target and target.der.hex()}
        run |= {"unwrap_signed": True} if self.opener.unwrap_signed else {}
        with closing(Journal(layout.journal, run, layout.resume)) as journal:
            plan = Plan(layout, journal.to_repeat)
            for entry in journal.replay():
                self._add(entry, entry["source"], layout)
                plan.recall(entry)
            self._go(layout, plan, Writer(layout, journal, write))
            journal.remove()
        return None
