"""An output file that gets its name only when it is whole."""

import os
from pathlib import Path

from pivp11.keys.digests import SHA256
from pivp11.mail.buffers import Buffer
from pivp11.system import files


def partial_path(destination: Path) -> Path:
    # Not the name itself, which may already be as long as a name can be.
    return destination.with_name(f".pivp11-{SHA256(os.fsencode(destination.name)).hex()[:16]}.part")


class Sink:
    def __init__(self, destination: Path, keep: int = 0) -> None:
        """`keep` is how much of an earlier run's work to go on from."""
        self._destination, self._partial = destination, partial_path(destination)
        files.make_private_dirs(os.path.abspath(destination.parent))
        self._file = os.open(self._partial, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        self.size = self._whole = keep
        os.ftruncate(self._file, keep)

    def write(self, data: Buffer) -> None:
        view = memoryview(data)
        while view:
            written = os.pwrite(self._file, view, self.size)
            view, self.size = view[written:], self.size + written

    def mark(self) -> None:
        """All so far is whole messages."""
        self._whole = self.size

    def finish(self, times: tuple[int, int] | None, name: str) -> None:
        if times:  # a Maildir keeps the date of arrival there
            os.utime(self._file, ns=times)
        os.fsync(self._file)
        os.replace(self._partial, self._destination.with_name(name or self._destination.name))
        os.close(self._file)

    def abandon(self) -> None:
        """Whole messages stay, for the run that carries on."""
        if not self._partial.exists():
            return
        try:
            os.ftruncate(self._file, self._whole)
            if not self._whole:
                self._partial.unlink()
        finally:
            os.close(self._file)
