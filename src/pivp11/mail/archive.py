"""Runs an opener over files, mboxes and folder trees."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from pivp11 import files
from pivp11.errors import BadInput
from pivp11.mail import mbox, report
from pivp11.mail.journal import Journal
from pivp11.mail.layout import Job, Layout
from pivp11.mail.mbox import Piece
from pivp11.mail.message import MAX_SIZE, Opener
from pivp11.mail.outcome import Failure, Outcome
from pivp11.mail.report import Record, Report
from pivp11.mail.sink import Sink, partial_path

_COMPRESSED = (b"\x1f\x8b", b"PK\3\4", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")
_TOO_LARGE = f"It is larger than {MAX_SIZE >> 20} MiB, so it was copied as it is."


def foreign_format(start: bytes, name: str) -> str | None:
    if start.startswith(b"!BDN"):
        return "It is an Outlook .pst; convert it with `readpst -o FOLDER FILE.pst` (pst-utils)."
    if start.startswith(b"\xd0\xcf\x11\xe0") and name.lower().endswith((".msg", "-")):
        return "It is an Outlook .msg; convert it with `msgconvert FILE.msg`, or save it as .eml."
    if start.startswith(_COMPRESSED):
        return "It is compressed; unpack it first."
    if name.lower().endswith(".emlx"):
        return "It is an Apple Mail file; use Export Mailbox there, which writes an mbox."
    return None


def _whole_file(stream: BinaryIO) -> Iterator[Piece]:
    data, starts = stream.read(MAX_SIZE + 1), True
    while len(data) > MAX_SIZE:
        yield Piece(data, starts, ends=False)
        data, starts = stream.read(MAX_SIZE + 1), False
    yield Piece(data, starts)


@dataclass
class _Place:
    """How far into a file a run has come."""

    messages: int = 0
    read: int = 0
    written: int = 0


@dataclass
class Run:
    opener: Opener
    advance: Callable[[int], None]  # told how many more bytes of input are done
    report: Report = field(default_factory=Report)

    def stream(
        self,
        source: io.BufferedReader,
        name: str,
        write: Callable[[bytes], object],
        place: _Place | None = None,
    ) -> Iterator[Record]:
        """Writes each message, and then yields its result."""
        place = place or _Place()
        start = source.peek(512)
        is_mbox, foreign = mbox.is_mbox(start), foreign_format(start, name)
        for piece in mbox.pieces(source, MAX_SIZE) if is_mbox else _whole_file(source):
            if foreign or not (piece.starts and piece.ends):
                outcome = Outcome(piece.data, failures=[Failure(foreign or _TOO_LARGE)])
            else:
                outcome = self._open_stored(piece.data) if is_mbox else self.opener.open(piece.data)
            write(outcome.data)
            place.read += len(piece.data)
            self.advance(len(piece.data))
            if piece.ends:
                place.messages += 1
                result = report.record(outcome, name, place.messages if is_mbox else None)
                yield result
                self.report.add(result)

    def _open_stored(self, stored: bytes) -> Outcome:
        separator, message = mbox.unpack(stored)
        outcome = self.opener.open(message, in_mbox=True)
        outcome.data = mbox.pack(separator, outcome.data) if outcome.changed else stored
        return outcome

    def to_stream(
        self, source: io.BufferedReader, name: str, write: Callable[[bytes], object]
    ) -> None:
        for _ in self.stream(source, name, write):
            pass

    def _opened(self, job: Job) -> io.BufferedReader | None:
        """A file that cannot be read is one failure, and the run goes on."""
        if job.is_folder and os.access(job.source, os.R_OK | os.X_OK):
            return None
        try:
            if job.source.is_file() or job.is_folder:
                return job.source.open("rb")
            cause = "It is not a regular file; give a pipe as standard input, with -."
        except OSError as problem:
            cause = f"It cannot be read: {problem.strerror}."
        self.report.add(
            report.record(Outcome(b"", failures=[Failure(cause)]), str(job.source), None)
        )
        return None

    def without_files(self, layout: Layout, write: Callable[[bytes], object]) -> None:
        """For a dry run, or standard output."""
        for job in layout.jobs():
            if source := self._opened(job):
                with source:
                    self.to_stream(source, str(job.source), write)

    def from_stream(self, source: io.BufferedReader, output: Path) -> None:
        with Sink(output) as sink:
            self.to_stream(source, "-", sink.write)
            sink.finish(None)

    def to_files(self, layout: Layout, resume: bool) -> None:
        target = self.opener.target
        inputs = [str(each.resolve()) for each in layout.inputs]
        run = {"inputs": inputs, "to": target and target.der.hex()}
        with closing(Journal(layout.journal, run, resume)) as journal:
            done, last = set(), None
            for last in journal.replay():
                self.report.add(last)
                done.add(last["source"])
            for job in layout.jobs():
                assert job.destination is not None
                name = os.path.abspath(job.source)
                if job.is_folder:
                    files.make_private_dirs(os.path.abspath(job.destination))
                unfinished = (
                    last and last["source"] == name and partial_path(job.destination).exists()
                )
                if name in done and job.destination.exists() and not unfinished:
                    self.advance(job.source.stat().st_size)
                elif source := self._opened(job):
                    with source:
                        self._file(job.destination, source, journal, last if unfinished else None)
            journal.remove()

    def _file(
        self, destination: Path, source: io.BufferedReader, journal: Journal, last: Record | None
    ) -> None:
        status, place = os.fstat(source.fileno()), _Place()
        stamp = [status.st_size, status.st_mtime_ns]
        if last is not None:
            place = _Place(**last["place"])
            if last["stamp"] != stamp or partial_path(destination).stat().st_size < place.written:
                raise BadInput(
                    f"{source.name} has changed since that run; start again with --force."
                )
            source.seek(place.read)
            self.advance(place.read)
        where = {"source": os.path.abspath(source.name), "stamp": stamp}
        with Sink(destination, place.written) as sink:
            if last is None or place.read < status.st_size:
                for result in self.stream(source, source.name, sink.write, place):
                    place.written = sink.size
                    sink.mark()
                    journal.append(result | where | {"place": vars(place)})
            sink.finish((status.st_atime_ns, status.st_mtime_ns))
