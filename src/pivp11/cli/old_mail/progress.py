"""A progress bar on standard error."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from rich.console import Console
from rich.progress import Progress


class Bar:
    def __init__(self, total: int, shown: bool) -> None:
        """A total of 0 means that it is not known."""
        console = Console(stderr=True)
        self._progress = Progress(
            console=console, transient=True, redirect_stdout=False, disable=not shown
        )
        self._task = self._progress.add_task("Reading", total=total or None)

    def running(self) -> AbstractContextManager[object]:
        return self._progress

    def advance(self, amount: int) -> None:
        if amount:
            self._progress.advance(self._task, amount)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For a prompt."""
        self._progress.stop()
        yield
        self._progress.start()
