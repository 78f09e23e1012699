"""Puts a run's results in their files, and notes each in the journal."""

import os
from collections.abc import Callable

from pivp11.mail.boxes import maildir
from pivp11.mail.buffers import Buffer, Rope
from pivp11.mail.run.inputs_and_outputs import Layout
from pivp11.mail.run.journal import Journal
from pivp11.mail.run.output_file import Sink
from pivp11.mail.run.report import Record
from pivp11.mail.run.work_left import Output
from pivp11.system import files


class Writer:
    def __init__(
        self, layout: Layout, journal: Journal | None, write: Callable[[Buffer], object]
    ) -> None:
        self._layout, self._journal, self._write = layout, journal, write
        self._sink: Sink | None = None
        self._noted: Output | None = None
        self._path = ""  # its own, in full

    def _opened(self, output: Output) -> Sink:
        assert output.path is not None
        if self._sink is None:
            self._layout.check_file(output.path, output.may_replace)
            self._sink = Sink(output.path, output.written)
        return self._sink

    def write(self, output: Output, data: Buffer | Rope, changed: bool) -> None:
        for chunk in Rope(data):
            (self._opened(output).write if output.path else self._write)(chunk)
        if changed and output.path and self._layout.into_folder and not output.member.is_mbox:
            output.name = maildir.renamed(output.path.name, data)
            if output.name != output.path.name:
                self._layout.check_file(output.path.with_name(output.name), output.may_replace)

    def commit(self, output: Output, position: int, result: Record) -> None:
        if self._sink:
            self._sink.mark()
        if self._journal and output.origin:
            written = self._sink.size if self._sink else output.written
            place = {"messages": output.messages, "read": position, "written": written}
            if self._noted is not output:
                self._path = str(output.path.absolute()) if output.path else ""
            where = {"output": self._path, "name": output.name}
            self._journal.append(result | output.origin | where | {"place": place})
            self._noted = output

    def finish(self, output: Output) -> None:
        if output.path is None:
            return
        if output.member.read is None:
            self._layout.check_folder(output.path)
            files.make_private_dirs(os.path.abspath(output.path))
        elif self._sink or output.written or output.member.even_if_empty:
            sink = self._opened(output)
            if self._noted is not output and not output.written:  # so that it is known as ours
                self.commit(output, 0, {"keys": [], "failures": [], "counts": False})
            sink.finish(output.times, output.name)
            self._sink = None

    def close(self) -> None:
        if self._sink:
            self._sink.abandon()
