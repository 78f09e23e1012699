"""One guard for asn1crypto, which parses lazily and reports bad input in many ways."""

from collections.abc import Iterator
from contextlib import contextmanager

from pivp11.errors import Malformed

_FAULTS = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Within this block, a parser's failure is reported as a malformed `what`."""
    try:
        yield
    except _FAULTS as problem:
        detail = str(problem).partition("\n")[0][:120]
        raise Malformed(f"{what} cannot be parsed ({detail})") from None
