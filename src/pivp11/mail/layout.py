"""Which files a run reads and where each goes. No name here ever comes from a message."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pivp11.errors import BadInput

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
        elif not name.endswith(_INDEX_SUFFIXES) and not name.startswith(_INDEX_PREFIXES):
            yield Job(source, target)


@dataclass(frozen=True, slots=True)
class Layout:
    inputs: tuple[Path, ...]
    output: Path | None

    @property
    def into_folder(self) -> bool:
        several = len(self.inputs) > 1 or any(each.is_dir() for each in self.inputs)
        return several or bool(self.output and self.output.is_dir())

    def jobs(self) -> Iterator[Job]:
        for source in self.inputs:
            target = self.output
            if target and self.into_folder and (len(self.inputs) > 1 or not source.is_dir()):
                target /= Path(os.path.abspath(source)).name
            yield from (
                _below(source, target, frozenset()) if source.is_dir() else [Job(source, target)]
            )

    def check(self, may_exist: bool) -> int:
        """Refuses what would change the input or an existing file. Returns the input's size."""
        names = [Path(os.path.abspath(each)).name for each in self.inputs]
        if self.output and len(set(names)) < len(names):
            raise BadInput("Two inputs have the same name; decrypt each into its own folder.")
        if self.output and self.into_folder and self.output.is_file():
            raise BadInput(f"{self.output} is a file, and this input needs a folder.")
        sources, size = [each.resolve() for each in self.inputs], 0
        for job in self.jobs():
            size += job.source.stat().st_size if job.source.is_file() else 0
            if job.destination is None:
                continue
            target = job.destination.resolve()
            if target == job.source.resolve() or any(map(target.is_relative_to, sources)):
                raise BadInput(f"{job.destination} is part of the input; choose another output.")
            if not (job.is_folder or may_exist) and os.path.lexists(job.destination):
                raise BadInput(
                    f"{job.destination} exists; add --resume or --force, or choose another."
                )
        return size
