"""The work of a run in order, without what an interrupted run has done."""

import math
import os
import sys
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from pivp11.errors import OutputInTheWay
from pivp11.mail.boxes.pieces import Member, Piece, only_fault
from pivp11.mail.boxes.safe_names import Places
from pivp11.mail.boxes.splitting import Source
from pivp11.mail.detect.input_stream import Budget, Stream
from pivp11.mail.run.inputs_and_outputs import Job, Layout
from pivp11.mail.run.output_file import partial_path
from pivp11.mail.run.report import Record


@dataclass
class Output:
    """A member on its way to a file."""

    member: Member
    source: str  # the file that it is in, as an absolute path
    path: Path | None = None
    origin: Record = field(default_factory=dict)  # how the journal knows it
    times: tuple[int, int] | None = None
    messages: int = 0
    written: int = 0  # by an earlier run
    name: str = ""  # that it gets when whole, if not the path's
    may_replace: bool = False


Step = tuple[Output, Piece | None]  # None ends the output


def _whole_path(entry: Record) -> str:
    """Empty if nothing was written."""
    if not (entry["output"] and entry["place"]["written"]):
        return ""
    return str(Path(entry["output"]).with_name(entry["name"] or Path(entry["output"]).name))


def _pieces(output: Output, position: int = 0) -> Iterator[Step]:
    if output.member.read:
        yield from ((output, piece) for piece in output.member.read(position))
    yield output, None


def _failed(job: Job, cause: str) -> Iterator[Step]:
    return _pieces(Output(only_fault(str(job.source), cause), os.path.abspath(job.source)))


class Plan:
    def __init__(self, layout: Layout, to_repeat: str = "") -> None:
        """`to_repeat` is an input that an earlier run began, and whose output may be replaced."""
        self._layout, self._places, self._to_repeat = layout, Places(), to_repeat
        self._done: dict[str, str | None] = {}  # by input, its last output; None in version 1
        self._last: Record = {}
        self._outputs: dict[str, None] = {}  # of the last input
        self.passed = 0  # bytes of input that no piece has accounted for

    def recall(self, entry: Record) -> None:
        """Version 1 has neither a member nor an output: each input became one file."""
        if entry["source"] != self._last.get("source"):
            for path in self._outputs:
                self._places.take(Path(path))
            self._outputs = {}
        if entry.get("output"):
            self._outputs[entry["output"]] = None
        self._last = entry
        self._done[entry["source"]] = _whole_path(entry) if "member" in entry else None

    def _jobs(self) -> Iterator[Job]:
        """The input that a run stopped in goes first, so that only the last can be unfinished."""
        last = self._last.get("source")
        for is_last in (True, False) if last else (False,):
            jobs = self._layout.jobs()
            yield from (job for job in jobs if (os.path.abspath(job.source) == last) == is_last)

    def steps(self) -> Generator[Step, None, None]:
        if not self._layout.inputs:
            with open(sys.stdin.fileno(), "rb", closefd=False) as file:
                yield from self._file(Job(Path("-"), self._layout.output), file)
        for job in self._jobs():
            name = os.path.abspath(job.source)
            if job.is_folder and job.destination:
                yield from _pieces(Output(Member((), name, None), name, job.destination))
            if job.is_folder and os.access(job.source, os.R_OK | os.X_OK):
                continue
            if name in self._done and self._is_done(job, name):
                self.passed += job.source.stat().st_size
            elif not (job.source.is_file() or job.is_folder):
                cause = "It is not a regular file; give a pipe as standard input, with -."
                yield from _failed(job, cause)
            else:
                yield from self._open(job)

    def _is_done(self, job: Job, name: str) -> bool:
        assert job.destination is not None
        is_last = name == self._last["source"]
        output = self._done[name]
        if output is None:
            unfinished = is_last and partial_path(job.destination).exists()
            return job.destination.exists() and not unfinished
        return not is_last and (not output or os.path.exists(output))

    def _open(self, job: Job) -> Iterator[Step]:
        """A file that cannot be read is one failure, and the run goes on."""
        try:
            file = job.source.open("rb")
        except OSError as problem:
            yield from _failed(job, f"It cannot be read: {problem.strerror}.")
            return
        with file:
            yield from self._file(job, file)

    def _file(self, job: Job, file: IO[bytes]) -> Iterator[Step]:
        status, name = os.fstat(file.fileno()), os.path.abspath(job.source)
        size, done, start, end = status.st_size, 0, 0, 0
        for output, piece in self._members(job, file, status, name):
            if piece and self._layout.inputs:
                now = file.tell()
                if piece.share is not None:  # of a .pst, which reaches as far as the file is read
                    start, end = (start, end) if now == end else (done, now)
                    now = start + int(piece.share * (end - start))
                piece.advance, done = self.passed + max(now - done, 0), max(now, done)
                self.passed = 0
            yield output, piece
        self.passed += max(size - done, 0)

    def _members(
        self, job: Job, file: IO[bytes], status: os.stat_result, name: str
    ) -> Iterator[Step]:
        layout, stamp = self._layout, [status.st_size, status.st_mtime_ns]
        last = self._last if self._last.get("source") == name else {}
        if last and last["stamp"] != stamp:
            raise _changed(job)
        stream, on_disk = Stream(file), bool(layout.inputs)
        source = Source(
            os.path.basename(name) if on_disk else "message",
            str(job.source),
            Budget(status.st_size),
            job.source if on_disk else None,
            layout.is_alone(job),
            western_names=bool(last) and not last.get("local_names"),
        )
        members = source.members(stream)
        if last and "member" not in last and last["place"]["read"] >= status.st_size:
            members = iter([Member((source.name,), source.label, lambda _: iter(()))])
        for index, member in enumerate(members):
            output = Output(member, name, layout.place(job, member, self._places))
            output.origin = {"source": name, "stamp": stamp, "member": index}
            output.origin |= {} if source.western_names else {"local_names": True}
            if member.modified and math.isfinite(member.modified):
                output.times = (int(min(max(member.modified, 0), 1 << 33) * 1e9),) * 2
            elif on_disk:
                output.times = status.st_atime_ns, status.st_mtime_ns
            is_ours = name == self._to_repeat or (name in self._done and not last)
            output.may_replace = layout.force or is_ours
            if not last or index > last.get("member", 0):
                yield from _pieces(output)
            elif index == last.get("member", 0):
                yield from self._go_on(job, output, last)

    def _go_on(self, job: Job, output: Output, last: Record) -> Iterator[Step]:
        place = last["place"]
        if output.path and place["written"]:
            partial = partial_path(output.path)
            whole = output.path.with_name(last.get("name") or output.path.name)
            if not partial.exists() and whole.exists():
                return
            if not partial.exists() or partial.stat().st_size < place["written"]:
                raise _changed(job)
        output.messages, output.written = place["messages"], place["written"]
        output.name, output.may_replace = last.get("name", ""), True
        yield from _pieces(output, place["read"] or int(bool(place["messages"])))


def _changed(job: Job) -> OutputInTheWay:
    return OutputInTheWay(f"{job.source} has changed since that run; start again with --force.")
