"""What an input is cut into: the files to write, and the messages of each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto

from pivp11.mail.boxes.outlook.mapi import Item
from pivp11.mail.buffers import Buffer, Rope

MAX_SIZE = 128 << 20
TOO_LARGE = f"It is larger than {MAX_SIZE >> 20} MiB, so it was copied as it is."


class Form(Enum):
    FILE = auto()  # one message, or any other file
    STORED = auto()  # a message as an mbox has it
    COPY = auto()  # written without a look


@dataclass(slots=True)
class Piece:
    data: Buffer
    form: Form
    position: int  # where reading goes on after it
    ends: bool = True  # false for all but the last piece of a message over the size limit
    fault: str = ""
    not_mail: tuple[str, str] | None = None  # an Outlook item's class and subject
    share: float | None = None  # how much of the input is done, if its offset does not tell
    advance: int = 0  # bytes of input, for the progress bar
    item: Item | None = None  # in place of data, until the process that opens it converts it
    item_size: int = 0
    large: Rope | None = None  # in place of data, for an item over the size limit

    @property
    def size(self) -> int:
        return self.item_size if self.item else len(self.data)


@dataclass(frozen=True, slots=True)
class Member:
    path: tuple[str, ...]  # empty if there is only something to report
    label: str
    read: Callable[[int], Iterator[Piece]] | None  # from a position; None for a folder
    is_mbox: bool = False
    even_if_empty: bool = True
    is_in_tree: bool = False  # one of the many files of an input
    modified: float | None = None


def only_fault(label: str, fault: str) -> Member:
    def read(position: int) -> Iterator[Piece]:
        if not position:
            yield Piece(b"", Form.COPY, 1, fault=fault)

    return Member((), label, read, even_if_empty=False)
