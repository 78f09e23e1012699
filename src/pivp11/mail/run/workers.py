"""Opens messages in other processes, and gives the results back in order."""

import os
import pickle
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, Generic, TypeVar

from pivp11.mail.boxes.pieces import Piece
from pivp11.mail.opening.outcome import Outcome

T = TypeVar("T")
Work = Callable[[Piece], Outcome | None]
LARGE = 1 << 21  # such a message is left to the caller, and nothing is read ahead of it
_BATCH_PIECES, _BATCH_BYTES = 48, 1 << 19


@dataclass
class _Batch(Generic[T]):
    steps: list[tuple[T, Piece | None]] = field(default_factory=list)
    size: int = 0
    results: list[Outcome | None] | None = None


def _batches(steps: Iterable[tuple[T, Piece | None]]) -> Iterator[_Batch[T]]:
    batch = _Batch[T]()
    for step in steps:
        batch.steps.append(step)
        batch.size += len(step[1].data) if step[1] else 0
        if len(batch.steps) >= _BATCH_PIECES or batch.size >= _BATCH_BYTES:
            yield batch
            batch = _Batch()
    yield batch


def _serve(connection: Connection, work: Work) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Or it would keep a card, a lock or another worker alive after the run.
    os.closerange(0, connection.fileno())
    os.closerange(connection.fileno() + 1, 1 << 16)
    while True:
        pieces = [each and Piece(each[0], each[1], 0) for each in connection.recv()]
        connection.send_bytes(pickle.dumps([each and work(each) for each in pieces]))


class Workers:
    """They are forked, and so have the keys. A run of a few messages starts none."""

    def __init__(self, count: int, work: Work) -> None:
        self._count, self._to_start, self._work = count, count, work
        self._idle: list[Connection] = []
        self._busy: dict[Any, _Batch[Any]] = {}
        self._processes: list[int] = []

    def _start(self) -> None:
        self._to_start -= 1
        try:
            ours, theirs = Pipe()
            process = os.fork()
        except OSError:
            return
        if not process:
            try:
                _serve(theirs, self._work)
            finally:
                os._exit(0)
        theirs.close()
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

    def _hand_out(self, batch: _Batch[T]) -> None:
        if not self._idle and self._to_start and batch.size:
            self._start()
        while self._busy and not self._idle:
            self._collect()
        batch.results = []
        if self._idle:
            connection = self._idle.pop()
            try:
                connection.send(
                    [piece and (bytes(piece.data), piece.form) for _, piece in batch.steps]
                )
            except OSError:
                return
            self._busy[connection], batch.results = batch, None

    def _finished(self, batch: _Batch[T]) -> Iterator[tuple[T, Piece | None, Outcome | None]]:
        while batch.results is None:
            self._collect()
        for (tag, piece), result in zip(
            batch.steps, batch.results or [None] * len(batch.steps), strict=True
        ):
            yield tag, piece, result

    def map(
        self, steps: Iterable[tuple[T, Piece | None]]
    ) -> Iterator[tuple[T, Piece | None, Outcome | None]]:
        """An outcome of None leaves that piece to the caller."""
        pending: deque[_Batch[T]] = deque()
        for batch in _batches(steps):
            is_full = len(batch.steps) >= _BATCH_PIECES or batch.size >= _BATCH_BYTES
            if batch.size > LARGE or not is_full:
                batch.results = []
            else:
                self._hand_out(batch)
            pending.append(batch)
            while pending and (
                batch.results == []
                or pending[0].results is not None
                or len(pending) > 3 * self._count
            ):
                yield from self._finished(pending.popleft())

    def close(self) -> None:
        for process in self._processes:
            os.kill(process, signal.SIGKILL)
            os.waitpid(process, 0)
        for connection in (*self._idle, *self._busy):
            connection.close()
