"""A progress bar on standard error."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)


class Bar:
    def __init__(self, total: int, shown: bool) -> None:
        """A total of 0 means that it is not known."""
        console = Console(stderr=True)
        count = TextColumn("{task.fields[done]:,} done,")
        columns = "Reading", BarColumn(), TaskProgressColumn(), count
        self._progress = Progress(
            *columns,
            *(TimeRemainingColumn(), "left") if total else (TimeElapsedColumn(), "so far"),
            console=console,
            transient=True,
            redirect_stdout=False,
            disable=not shown,
        )
        self._done = self._bytes = 0
        self._next, self._total = 0.0, total
        self._task = self._progress.add_task("", total=total or None, done=0)

    def running(self) -> AbstractContextManager[object]:
        return self._progress

    def advance(self, amount: int) -> None:
        """After each message. rich would judge the speed by only its last thousand updates."""
        self._done, self._bytes = self._done + 1, self._bytes + amount
        if time.monotonic() > self._next or (amount and self._bytes == self._total):
            self._next = time.monotonic() + 0.1
            self._progress.update(self._task, completed=self._bytes, done=self._done)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For a prompt."""
        self._progress.stop()
        yield
        self._progress.start()
