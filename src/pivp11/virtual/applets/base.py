"""What the applets of a virtual card share."""

from typing import Protocol

from pivp11.card import pin
from pivp11.iso7816.apdu import Command, Status
from pivp11.virtual.state import Secret


class Refusal(Exception):
    """Ends a command with a status other than success."""

    def __init__(self, status: int, data: bytes = b"") -> None:
        self.status, self.data = status, data


class Applet(Protocol):
    def answers_to(self, aid: bytes) -> bool: ...

    def select(self, aid: bytes) -> bytes: ...

    def deselect(self) -> None:
        """Also on reset."""

    def handle(self, command: Command) -> bytes:
        """The data of a success. Raises Refusal."""


def require(condition: object, status: int) -> None:
    if not condition:
        raise Refusal(status)


def _count(secret: Secret) -> int:
    return Status.TRIES_LEFT | min(secret.tries, 15)


def tries_status(secret: Secret) -> int:
    return _count(secret) if secret.tries else Status.BLOCKED


def count_try(secret: Secret, matches: bool) -> None:
    require(secret.tries, Status.BLOCKED)
    secret.tries = secret.limit if matches else secret.tries - 1
    require(matches, _count(secret))


def check_secret(secret: Secret, offered: bytes) -> None:
    count_try(secret, offered == pin.pad(secret.value))
