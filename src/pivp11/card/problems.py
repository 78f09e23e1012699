"""Confines a fault to the object that has it."""

from collections.abc import Iterator
from contextlib import contextmanager

from pivp11.errors import (
    CardError,
    ContactRequired,
    CouldNotTell,
    CutShort,
    Error,
    LoginRequired,
    Malformed,
    Unsupported,
)
from pivp11.system import log
from pivp11.system.text import printable

_FAILED_READS = (CouldNotTell, CutShort, CardError, LoginRequired)


class Problems(dict[str, str]):
    """What is wrong, by the object's name. Damage is a fact, and a failed read is not."""

    def __init__(self) -> None:
        self.unread: dict[str, Error] = {}  # these are to be asked for again

    def note(self, name: str, problem: Error) -> None:
        if isinstance(problem, _FAILED_READS):
            self.unread[name] = problem
        cause = str(problem).removesuffix("; run `pivp11 doctor`.").rstrip(".")
        self[name] = printable(cause)
        log.trace(f"{name}: {self[name]}")

    def forget(self, name: str) -> None:
        self.pop(name, None)
        self.unread.pop(name, None)

    def require_read(self, *names: str) -> None:
        """Before acting on what these objects hold, or on their absence."""
        for name in names:
            if name in self.unread:
                raise CouldNotTell(f"{name} could not be read ({self[name]}); try again.")


@contextmanager
def noting(problems: Problems, name: str) -> Iterator[None]:
    """A fault of the object ends the block and is noted. A fault of the link still raises."""
    try:
        yield
    except ContactRequired:
        log.trace(f"{name}: not readable over contactless")
    except (Malformed, Unsupported, *_FAILED_READS) as problem:
        problems.note(name, problem)
