"""Which files a run reads and where each goes. No name here ever comes from a message."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pivp11.errors import BadInput
from pivp11.mail import journal
from pivp11.mail.sink import partial_path

# Indexes hold offsets into the old files. Mail programs make them again.
_INDEX_SUFFIXES, _INDEX_PREFIXES = (".msf",), ("dovecot.index",)


@dataclass(frozen=True, slots=True)
class Job:
    source: Path
    destination: Path | None  # None in a dry run, and for standard output
    is_folder: bool = False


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
        elif (
            source.exists()
            and not name.endswith(_INDEX_SUFFIXES)
            and not name.startswith(_INDEX_PREFIXES)
        ):
            yield Job(source, target)


def _check_free(destination: Path, may_exist: bool) -> None:
    if destination.is_symlink() or (destination.exists() and not destination.is_file()):
        raise BadInput(f"{destination} is not a regular file; choose another, or use -o -.")
    if destination.exists() and not may_exist:
        raise BadInput(f"{destination} exists; add --force, or --resume if a run was cut short.")


@dataclass(frozen=True, slots=True)
class Layout:
    inputs: tuple[Path, ...]
    output: Path | None
    names_folder: bool = False  # the output was written with a slash at its end

    @property
    def into_folder(self) -> bool:
        several = len(self.inputs) > 1 or any(each.is_dir() for each in self.inputs)
        return several or self.names_folder or bool(self.output and self.output.is_dir())

    def jobs(self) -> Iterator[Job]:
        for source in self.inputs:
            target = self.output
            if target and self.into_folder and (len(self.inputs) > 1 or not source.is_dir()):
                target /= Path(os.path.abspath(source)).name
            yield from (
                _below(source, target, frozenset()) if source.is_dir() else [Job(source, target)]
            )

    @property
    def journal(self) -> Path:
        assert self.output is not None
        beside = partial_path(self.output).with_suffix(".resume")
        return (self.output / ".pivp11-resume" if self.into_folder else beside).absolute()

    def check(self, force: bool, resume: bool) -> int:
        """Refuses what would change the input or an existing file. Returns the input's size."""
        names = [Path(os.path.abspath(each)).name for each in self.inputs]
        if self.output and len(set(names)) < len(names):
            raise BadInput("Two inputs have the same name; decrypt each into its own folder.")
        if self.output and self.into_folder and self.output.is_file():
            raise BadInput(f"{self.output} is a file, and this input needs a folder.")
        sources, size = [each.resolve() for each in self.inputs], 0
        if self.output and not self.inputs:
            _check_free(self.output, force)
        ours = journal.sources_in(self.journal) if resume and self.output else set()
        for job in self.jobs():
            size += job.source.stat().st_size if job.source.is_file() else 0
            if job.destination is None:
                continue
            target = job.destination.resolve()
            if target == job.source.resolve() or any(map(target.is_relative_to, sources)):
                raise BadInput(f"{job.destination} is part of the input; choose another output.")
            if not job.is_folder:
                _check_free(job.destination, force or os.path.abspath(job.source) in ours)
        return size
