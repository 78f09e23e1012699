"""Watches the APDUs on a connection. It keeps their headers, statuses and lengths, and no data."""

import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Command, Ins, Status
from pivp11.iso7816.connection import Connection
from pivp11.piv.standard.commands import AUTHENTICATION_TEMPLATE, RESPONSE
from pivp11.report import command_names

_CHAINED, _SECURED = 0x10, 0x0C  # bits of the class byte


@dataclass(frozen=True, slots=True)
class Seen:
    place: str
    command: Command
    status: int
    size: int
    seconds: float
    is_extended: bool
    is_wrapped: bool  # it starts as the result of a PIV key does

    @property
    def is_taken(self) -> bool:
        return self.status == Status.OK or self.has_more

    @property
    def has_more(self) -> bool:
        return self.status & 0xFF00 == Status.MORE_DATA

    @property
    def is_secured(self) -> bool:
        return bool(self.command.cla & _SECURED)


def _is_wrapped(answer: bytes) -> bool:
    with suppress(Malformed):
        tag, start, _ = tlv.header(answer)
        return (tag, answer[start : start + 1]) == (AUTHENTICATION_TEMPLATE, bytes([RESPONSE]))
    return False


class Tap:
    def __init__(self) -> None:
        self.seen: list[Seen] = []
        self._place = command_names.PIV

    def on(self, connection: Connection) -> Connection:
        return cast(Connection, _Tapped(connection, self))

    def transmit(self, connection: Connection, apdu: bytes) -> bytes:
        is_named = apdu[1] in (Ins.SELECT, Ins.GET_DATA) and not apdu[0] and len(apdu) > 5
        is_extended = len(apdu) > 6 and not apdu[4]
        body = apdu[6:] if is_extended else apdu[4:]
        named = body[1 : 1 + body[0]] if is_named else b""
        if apdu[1] == Ins.VERIFY and len(apdu) > 5:
            named = b"?"
        command = Command(apdu[1], apdu[2], apdu[3], named, cla=apdu[0] & ~_CHAINED)
        started, answer = time.monotonic(), b""
        try:
            answer = connection.transmit(apdu)
            return answer
        finally:
            status = int.from_bytes(answer[-2:]) if answer[1:] else Status.LOST
            measures = max(len(answer) - 2, 0), time.monotonic() - started, is_extended
            self.seen.append(Seen(self._place, command, status, *measures, _is_wrapped(answer)))
            if self.seen[-1].is_taken:
                self._place = command_names.place_after(command, self._place)


class _Tapped:
    def __init__(self, connection: Connection, tap: Tap) -> None:
        vars(self).update(_connection=connection, _tap=tap)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._connection, name, value)

    def transmit(self, apdu: bytes) -> bytes:
        return cast(bytes, self._tap.transmit(self._connection, apdu))
