"""Input that is read once, from a file, a pipe or an archive."""

import lzma
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from pivp11.mail.buffers import WINDOW
from pivp11.mail.detect import file_types
from pivp11.mail.mime.entities import HEAD

EXPANSION_ALLOWED = 256 << 20
EXPANSION_RATIO = 100  # beyond that
# What the standard library raises for a damaged archive.
FAULTS = (
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    ValueError,
    OverflowError,
    RuntimeError,
)
TOO_EXPANSIVE = "It expands too far to be mail; if it is, unpack it first."


def damaged(problem: Exception) -> str:
    return f"It is damaged: it cannot be unpacked ({str(problem)[:120]})."


class Budget:
    """How much all the archives inside one input may expand to."""

    def __init__(self, size: int = 0) -> None:
        self.left = EXPANSION_ALLOWED + EXPANSION_RATIO * size

    @property
    def is_spent(self) -> bool:
        return self.left < 0


class Stream:
    """With a budget, the source is being unpacked: its faults end it, and are kept in `fault`."""

    def __init__(self, source: Any, budget: Budget | None = None) -> None:
        self._source, self._budget = source, budget
        self._ended = False
        self.fault = ""
        self.head = b""
        while len(self.head) < HEAD and (block := self._next()):
            self.head += block
        self.kind = file_types.of(self.head)

    def _next(self) -> bytes:
        if self._ended:
            return b""
        block = b""
        try:
            block = self._source.read1(WINDOW)
        except FAULTS as problem:
            if self._budget is None:
                raise
            self.fault = damaged(problem)
        if self._budget:
            self._budget.left -= len(block)
            if self._budget.is_spent:
                block, self.fault = b"", TOO_EXPANSIVE
        self._ended = not block
        return block

    def blocks(self) -> Iterator[bytes]:
        if self.head:
            yield self.head
        yield from iter(self._next, b"")

    def take_fault(self) -> str:
        fault, self.fault = self.fault, ""
        return fault

    @contextmanager
    def file(self) -> Iterator[IO[bytes]]:
        """For formats that are not read in order. A pipe or a member is copied to disk."""
        if self._budget is None and self._source.seekable():
            self._source.seek(0)
            yield self._source
            return
        with tempfile.TemporaryFile() as copy:
            copy.writelines(self.blocks())
            copy.seek(0)
            yield copy
