"""Runs an opener over files, mboxes, archives and folder trees."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass, field

from pivp11.mail.boxes import mbox
from pivp11.mail.boxes.pieces import Form, Piece
from pivp11.mail.buffers import Buffer
from pivp11.mail.opening.message import NO_MEMORY, Opener
from pivp11.mail.opening.outcome import Failure, Outcome
from pivp11.mail.run import report
from pivp11.mail.run.journal import Journal
from pivp11.mail.run.layout import Layout
from pivp11.mail.run.plan import Output, Plan
from pivp11.mail.run.report import Report
from pivp11.mail.run.workers import LARGE, Workers
from pivp11.mail.run.writer import Writer


def open_piece(opener: Opener, piece: Piece) -> Outcome:
    if piece.form is Form.COPY:
        return Outcome()
    if piece.form is Form.FILE:
        outcome = opener.open(piece.data)
    else:
        try:
            separator, message = mbox.unpack(piece.data)
        except MemoryError:
            return Outcome(failures=[Failure(NO_MEMORY)])
        outcome = opener.open(message, in_mbox=True)
        if outcome.result is not None:
            outcome.result = mbox.pack(separator, outcome.result)
    if outcome.result is not None and len(piece.data) <= LARGE:
        outcome.result = bytes(outcome.result)
    return outcome


@dataclass
class Run:
    opener: Opener
    advance: Callable[[int], None]  # told how many more bytes of input are done
    jobs: int = 1
    without_card: Opener | None = None  # the same with only key files, which any process can use
    report: Report = field(default_factory=Report)

    def _in_worker(self, piece: Piece) -> Outcome | None:
        assert self.without_card is not None
        outcome = open_piece(self.without_card, piece)
        needs_card = self.without_card is not self.opener and outcome.failures
        return None if needs_card else outcome

    def _opened(
        self, steps: Iterable[tuple[Output, Piece | None]]
    ) -> Generator[tuple[Output, Piece | None, Outcome | None], None, None]:
        if self.jobs == 1 or self.without_card is None:
            yield from ((output, piece, None) for output, piece in steps)
            return
        with closing(Workers(self.jobs, self._in_worker)) as workers:
            yield from workers.map(steps)

    def _take(self, writer: Writer, output: Output, piece: Piece, outcome: Outcome | None) -> None:
        outcome = outcome or open_piece(self.opener, piece)
        writer.write(
            output, piece.data if outcome.result is None else outcome.result, outcome.changed
        )
        piece.data = b""  # the loops above still hold the piece while they read the next
        self.advance(piece.advance)
        if piece.ends:
            output.messages += not piece.not_mail
            number = output.messages if output.member.is_mbox else None
            result = report.record(outcome, piece, output.member.label, number)
            writer.commit(output, piece.position, result)
            self.report.add(result)

    def _go(self, plan: Plan, writer: Writer) -> None:
        with (
            closing(writer),
            closing(plan.steps()) as steps,
            closing(self._opened(steps)) as opened,
        ):
            for output, piece, outcome in opened:
                if piece:
                    self._take(writer, output, piece, outcome)
                else:
                    writer.finish(output)
        self.advance(plan.passed)

    def go(self, layout: Layout, write: Callable[[Buffer], object]) -> None:
        """`write` takes the mail if the layout has no output."""
        if not (layout.output and layout.inputs):
            return self._go(Plan(layout), Writer(layout, None, write))
        target = self.opener.target
        inputs = [str(each.resolve()) for each in layout.inputs]
        run: dict[str, object] = {"inputs": inputs, "to": target and target.der.hex()}
        run |= {"unwrap_signed": True} if self.opener.unwrap_signed else {}
        with closing(Journal(layout.journal, run, layout.resume)) as journal:
            plan = Plan(layout)
            for entry in journal.replay():
                self.report.add(entry)
                plan.recall(entry)
            self._go(plan, Writer(layout, journal, write))
            journal.remove()
        return None
