"""Confines a fault to the object that has it."""

from collections.abc import Iterator
from contextlib import contextmanager

from pivp11 import log
from pivp11.errors import CardError, ContactRequired, LoginRequired, Malformed, Unsupported
from pivp11.text import printable


@contextmanager
def noting(problems: dict[str, str], name: str, needs_pin: bool = False) -> Iterator[None]:
    """A fault of the object ends the block and is noted. A fault of the link still raises."""
    try:
        yield
    except ContactRequired:
        log.trace(f"{name}: not readable over contactless")
    except (Malformed, Unsupported, CardError, LoginRequired) as problem:
        if needs_pin and isinstance(problem, LoginRequired):
            raise
        problems[name] = printable(str(problem).rstrip("."))
        log.trace(f"{name}: {problems[name]}")
