"""Checks and their results. "Could not tell" is never counted as valid."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from enum import Enum

from pivp11.errors import (
    BadSignature,
    CardError,
    ContactRequired,
    CouldNotTell,
    KeyMismatch,
    LoginRequired,
    Malformed,
    Unsupported,
)


class Result(Enum):
    PASSED = "passed"
    FAILED = "failed"
    WARNING = "warning"
    NOT_CHECKED = "not checked"


@dataclass(frozen=True, slots=True)
class Check:
    name: str
    result: Result
    reason: str
    undecided: bool = False  # it was asked for, and could not be done


class Failed(Exception):
    """Ends a check as failed."""


class Skipped(Exception):
    """Ends a check that was not asked for, or does not apply."""


class Undecided(Exception):
    """Ends a check that should have been made."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Failed(otherwise)


def require_period(what: str, start: datetime, end: datetime, moment: datetime) -> None:
    require(start <= moment, f"{what} is not valid before {start:%Y-%m-%d}")
    require(moment <= end, f"{what} expired on {end:%Y-%m-%d}")


class Passed:
    reason = ""


class Checks(list[Check]):
    @contextmanager
    def check(self, name: str) -> Iterator[Passed]:
        """The block passes unless it raises. A malformed object is a failed check."""
        passed = Passed()
        try:
            yield passed
        except Skipped as reason:
            self.append(Check(name, Result.NOT_CHECKED, str(reason)))
        except (Undecided, Unsupported, ContactRequired, CouldNotTell, CardError) as reason:
            self.append(Check(name, Result.NOT_CHECKED, str(reason), undecided=True))
        except (Failed, Malformed, BadSignature, KeyMismatch, LoginRequired) as reason:
            self.append(Check(name, Result.FAILED, str(reason)))
        else:
            self.append(Check(name, Result.PASSED, passed.reason))

    def warn(self, name: str, reason: str) -> None:
        self.append(Check(name, Result.WARNING, reason))

    @property
    def verdict(self) -> str:
        if any(each.result is Result.FAILED for each in self):
            return "invalid"
        return "could not tell" if any(each.undecided for each in self) else "valid"
