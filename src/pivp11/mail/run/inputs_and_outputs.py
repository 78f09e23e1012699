"""Which files a run reads and where each goes."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pivp11.errors import BadInput, OutputInTheWay
from pivp11.mail.boxes import safe_names, splitting
from pivp11.mail.boxes.pieces import Member
from pivp11.mail.detect.file_types import Kind
from pivp11.mail.detect.input_stream import Stream
from pivp11.mail.run import journal
from pivp11.mail.run.output_file import partial_path


@dataclass(frozen=True, slots=True)
class Job:
    source: Path
    destination: Path | None  # None in a dry run, and for standard output
    is_folder: bool = False


def _is_index(path: Path) -> bool:
    """A mailbox can have any name. So a file that cannot be read is kept, and fails later."""
    if not safe_names.is_index(path.name):
        return False
    if not path.is_file():
        return True
    with suppress(OSError), path.open("rb") as file:
        return Stream(file).kind is Kind.OTHER
    return False


def _below(folder: Path, destination: Path | None, above: frozenset[Path]) -> Iterator[Job]:
    if folder.resolve() in above:  # a link back up the tree
        return
    yield Job(folder, destination, is_folder=True)
    if not os.access(folder, os.R_OK | os.X_OK):
        return
    for name in sorted(os.listdir(folder)):
        source, target = folder / name, destination and destination / name
        if source.is_dir():
            yield from _below(source, target, above | {folder.resolve()})
        elif source.exists() and not _is_index(source):
            yield Job(source, target)


def _is_tree(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return splitting.is_tree(file)
    return False


@dataclass(frozen=True)
class Layout:
    inputs: tuple[Path, ...]  # none for standard input
    output: Path | None
    names_folder: bool = False  # the output was written with a slash at its end
    force: bool = False
    resume: bool = False

    @cached_property
    def _is_one_tree(self) -> bool:
        return len(self.inputs) == 1 and (self.inputs[0].is_dir() or _is_tree(self.inputs[0]))

    @cached_property
    def into_folder(self) -> bool:
        many = len(self.inputs) > 1 or self._is_one_tree
        return many or self.names_folder or bool(self.output and self.output.is_dir())

    @cached_property
    def _sources(self) -> list[Path]:
        return [each.resolve() for each in self.inputs]

    @cached_property
    def _input_names(self) -> set[str]:
        return {Path(os.path.abspath(each)).name for each in self.inputs}

    @cached_property
    def _absolute(self) -> set[str]:
        return set(map(os.path.abspath, self.inputs))

    def input_of(self, source: str) -> str:
        """The input that is, or holds, this absolute path."""
        while self.inputs and source not in self._absolute and source != os.path.dirname(source):
            source = os.path.dirname(source)
        return source

    def is_alone(self, job: Job) -> bool:
        return len(self.inputs) < 2 and (not self.inputs or job.source == self.inputs[0])

    def jobs(self) -> Iterator[Job]:
        for source in self.inputs:
            target = self.output
            if target and self.into_folder and not self._is_one_tree:
                target /= Path(os.path.abspath(source)).name
            yield from (
                _below(source, target, frozenset()) if source.is_dir() else [Job(source, target)]
            )

    def place(self, job: Job, member: Member, places: safe_names.Places) -> Path | None:
        """A name that is made up gives way to the files beside its input, which keep theirs."""
        if job.destination is None or self.output is None or not member.path:
            return None
        if self.is_alone(job) and not (self.into_folder or member.is_in_tree):
            return self.output
        root = self.output if self.is_alone(job) else job.destination.parent
        if member.path == (job.source.name,) and member.read:
            return root / job.source.name

        def is_reserved(path: Path) -> bool:
            if self.is_alone(job) or path.parent != root or path.name == job.source.name:
                return False
            if job.source in self.inputs:
                return path.name in self._input_names
            return os.path.lexists(job.source.with_name(path.name))

        return (places.file if member.read else places.folder)(root, member.path, is_reserved)

    @property
    def journal(self) -> Path:
        assert self.output is not None
        beside = partial_path(self.output).with_suffix(".resume")
        return (self.output / ".pivp11-resume" if self.into_folder else beside).absolute()

    def check_folder(self, path: Path) -> None:
        target = path.resolve()
        if any(map(target.is_relative_to, self._sources)):
            raise OutputInTheWay(f"{path} is part of the input; choose another output.")

    def _check_free(self, path: Path, may_exist: bool) -> None:
        if path.is_symlink() or (path.exists() and not path.is_file()):
            raise OutputInTheWay(f"{path} is not a regular file; choose another, or use -o -.")
        if path.exists() and not may_exist:
            can_resume = not self.resume and os.path.exists(self.journal)
            other = "--resume to carry on the run that stopped" if can_resume else "choose another"
            raise OutputInTheWay(f"{path} exists; add --force to replace it, or {other}.")

    def check_file(self, path: Path, may_exist: bool) -> None:
        self.check_folder(path)
        self._check_free(path, may_exist)

    def check(self) -> int:
        """Refuses what would change the input or an existing file. Returns the input's size.

        Names that are known only once an input is read are checked as they are written.
        """
        if self.output and len(self._input_names) < len(self.inputs):
            raise BadInput("Two inputs have the same name; decrypt each into its own folder.")
        if self.output and self.into_folder and self.output.is_file():
            raise BadInput(f"{self.output} is a file, and this input needs a folder.")
        if self.output and not self.inputs and not self.into_folder:
            self._check_free(self.output, self.force)
        ours = journal.sources_in(self.journal) if self.resume and self.output else set()
        size = 0
        for job in self.jobs():
            size += job.source.stat().st_size if job.source.is_file() else 0
            if job.destination is None:
                continue
            if job.destination.resolve() == job.source.resolve():
                raise BadInput(f"{job.destination} is part of the input; choose another output.")
            self.check_folder(job.destination)
            if job.is_folder or (job.destination == self.output and self.into_folder):
                continue
            if not (job.destination.is_dir() and _is_tree(job.source)):
                self._check_free(job.destination, self.force or os.path.abspath(job.source) in ours)
        return size
