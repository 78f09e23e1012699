"""Commands, replies and status words (ISO 7816-4)."""

from collections.abc import Callable
from enum import IntEnum
from typing import Protocol

from pivp11.errors import CardError, LoginRequired
from pivp11.system.record import Record

SHORT = 256  # as Le: a reply that fits one short APDU
LONG = 65536  # as Le: a reply that may not


class Ins(IntEnum):
    VERIFY = 0x20
    CHANGE_REFERENCE_DATA = 0x24
    RESET_RETRY_COUNTER = 0x2C
    GENERATE_KEY_PAIR = 0x47
    GENERAL_AUTHENTICATE = 0x87
    SELECT = 0xA4
    GET_RESPONSE = 0xC0
    GET_DATA = 0xCB
    PUT_DATA = 0xDB


class Status(IntEnum):
    LOST = 0x0000  # ours, for a reply that has no status word
    OK = 0x9000
    MORE_DATA = 0x6100  # the low byte says how much
    TRIES_LEFT = 0x63C0  # the low four bits say how many
    PIN_PAD_TIMEOUT = 0x6400
    PIN_PAD_CANCELLED = 0x6401
    PIN_PAD_WRONG_LENGTH = 0x6403
    WRONG_P1_P2 = 0x6B00
    WRONG_LENGTH = 0x6700
    CHAIN_UNFINISHED = 0x6883
    SECURITY_NOT_SATISFIED = 0x6982
    BLOCKED = 0x6983
    CONDITIONS_NOT_SATISFIED = 0x6985
    NOTHING_SELECTED = 0x6986
    SELECTION_FAILED = 0x6999
    WRONG_DATA = 0x6A80
    NOT_SUPPORTED = 0x6A81
    NOT_FOUND = 0x6A82
    MEMORY_FULL = 0x6A84
    WRONG_PARAMETERS = 0x6A86
    UNKNOWN_REFERENCE = 0x6A88
    WRONG_LE = 0x6C00  # the low byte gives the right one
    UNKNOWN_INSTRUCTION = 0x6D00
    UNKNOWN_CLASS = 0x6E00
    FAULT = 0x6F00


class Command(Record, hidden=("data",)):
    ins: int
    p1: int = 0
    p2: int = 0
    data: bytes = b""
    le: int | None = None
    cla: int = 0


class Reply(Record, hidden=("data",)):
    data: bytes
    status: int
    stopped_early: bool = False  # by us: the data is only the reply's start

    @property
    def ok(self) -> bool:
        return self.status == Status.OK

    def check(self, action: str) -> bytes:
        """The data of a success. `action` completes "The card refused to ..."."""
        if self.status == Status.SECURITY_NOT_SATISFIED:
            raise LoginRequired
        if not self.ok:
            raise CardError(action, self.status)
        return self.data


Enough = Callable[[bytes], bool]


class Channel(Protocol):
    """Carries one whole command and its whole reply."""

    def exchange(self, command: Command, enough: Enough | None = None) -> Reply:
        """`enough` may end a long reply early, as a success, given the data so far."""


def select(aid: bytes, le: int | None = SHORT) -> Command:
    return Command(Ins.SELECT, 0x04, 0x00, aid, le)
