"""Opens messages in other processes, and gives the results back in order."""

import os
import pickle
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, Generic, TypeVar

from pivp11.mail.boxes.pieces import Piece

T = TypeVar("T")
R = TypeVar("R")
LARGE = 1 << 21  # such a message is left to the caller, and nothing is read ahead of it
_BATCH_PIECES, _BATCH_BYTES = 64, 1 << 19


@dataclass
class _Batch(Generic[T]):
    steps: list[tuple[T, Piece | None]] = field(default_factory=list)
    size: int = 0
    results: list[Any] | None = field(default_factory=list)  # None while a worker has it

    @property
    def is_full(self) -> bool:
        return len(self.steps) >= _BATCH_PIECES or self.size >= _BATCH_BYTES


def _batches(steps: Iterable[tuple[T, Piece | None]]) -> Iterator[_Batch[T]]:
    batch = _Batch[T]()
    for step in steps:
        batch.steps.append(step)
        batch.size += step[1].size if step[1] else 0
        if batch.is_full:
            yield batch
            batch = _Batch()
    yield batch


def _serve(connection: Connection, work: Callable[[Any, Piece], object]) -> None:
    """It ends when the command does, however that ends: its connection closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.closerange(0, connection.fileno())  # or it would keep a pipe, or another worker, alive
    os.closerange(connection.fileno() + 1, 1 << 16)
    while True:
        shared, sent = connection.recv()
        pieces = (each and Piece(each[0], each[1], 0, item=each[2]) for each in sent)
        connection.send_bytes(pickle.dumps([each and work(shared, each) for each in pieces]))


class Workers(Generic[R]):
    """They are forked, and so have the keys. Make them before any thread, or a lock that it held
    would stay locked in them for ever.
    """

    def __init__(self, count: int, work: Callable[[Any, Piece], R]) -> None:
        self._idle: list[Connection] = []
        self._busy: dict[Any, _Batch[Any]] = {}
        self._processes: list[int] = []
        with suppress(OSError):  # the run goes on with fewer
            for _ in range(count):
                self._start(work)

    def _start(self, work: Callable[[Any, Piece], R]) -> None:
        ours, theirs = Pipe()
        with theirs:
            if not (process := os.fork()):
                try:
                    _serve(theirs, work)
                finally:
                    os._exit(0)
        self._processes.append(process)
        self._idle.append(ours)

    def _collect(self) -> None:
        connection: Any
        for connection in wait(list(self._busy)):
            batch = self._busy.pop(connection)
            try:
                batch.results = connection.recv()
                self._idle.append(connection)
            except (EOFError, OSError):  # it was killed
                batch.results = []

    def _hand_out(self, batch: _Batch[T], shared: object) -> None:
        while self._busy and not self._idle:
            self._collect()
        if self._idle:
            connection = self._idle.pop()
            sent = [
                piece and (bytes(piece.data), piece.form, piece.item) for _, piece in batch.steps
            ]
            with suppress(OSError):
                connection.send((shared, sent))
                self._busy[connection], batch.results = batch, None

    def _finished(self, batch: _Batch[T]) -> Iterator[tuple[T, Piece | None, R | None]]:
        while batch.results is None:
            self._collect()
        results = batch.results or [None] * len(batch.steps)
        for (tag, piece), result in zip(batch.steps, results, strict=True):
            yield tag, piece, result

    def map(
        self, steps: Iterable[tuple[T, Piece | None]], shared: object
    ) -> Iterator[tuple[T, Piece | None, R | None]]:
        """A result of None leaves that piece to the caller. The work is given `shared` too."""
        if not self._processes:
            yield from ((tag, piece, None) for tag, piece in steps)
            return
        pending: deque[_Batch[T]] = deque()
        for batch in _batches(steps):
            if batch.is_full and 0 < batch.size <= LARGE:
                self._hand_out(batch, shared)
            pending.append(batch)
            while pending and (
                batch.results == []
                or pending[0].results is not None
                or len(pending) > 3 * len(self._processes)
            ):
                yield from self._finished(pending.popleft())

    def close(self) -> None:
        for process in self._processes:
            os.kill(process, signal.SIGKILL)
            os.waitpid(process, 0)
        for connection in (*self._idle, *self._busy):
            connection.close()
