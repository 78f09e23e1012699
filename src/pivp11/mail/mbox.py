"""Reads an mbox one message at a time, and writes a changed message back into one."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import BinaryIO

from pivp11.mail.mime import HEADER_NAME
from pivp11.mail.plaintext import FROM_LINE

_MAX_LINE = 1 << 16
# A sender and a time of day, or one of Thunderbird's shorter forms.
_SEPARATOR = re.compile(rb"From (?:\S+ .{0,40}\d:\d\d.{0,40}|- .*|\S*)\s*")
_ESCAPED = re.compile(rb"^>(>*From )", re.M)


@dataclass(frozen=True, slots=True)
class Piece:
    data: bytes
    starts: bool = True  # both are true unless the message is over the size limit
    ends: bool = True


def is_mbox(start: bytes) -> bool:
    first = start.removeprefix(codecs.BOM_UTF8).lstrip(b"\r\n")
    return first.startswith(b"From ") and not HEADER_NAME.match(first)


def pieces(stream: BinaryIO, limit: int) -> Iterator[Piece]:
    """All the bytes of the stream, in order.

    Many programs leave a body's `From ` lines unescaped, so one starts a message only if it
    has a separator's form and a header follows it.
    """
    held, starts, previous, at_line_start = bytearray(), True, b"", True
    for line in chain(iter(lambda: stream.readline(_MAX_LINE), b""), [b""]):
        separates = (
            previous.startswith(b"From ") and at_line_start and _SEPARATOR.fullmatch(previous)
        )
        if separates and HEADER_NAME.match(line) and (held.strip() or not starts):
            yield Piece(bytes(held), starts)
            held, starts = bytearray(), True
        elif len(held) > limit:
            yield Piece(bytes(held), starts, ends=False)
            held, starts = bytearray(), False
        held += previous
        at_line_start, previous = not previous or previous.endswith(b"\n"), line
    if held or not starts:
        yield Piece(bytes(held), starts)


def unpack(piece: bytes) -> tuple[bytes, bytes]:
    """The separator line, and the message as it was before it was stored."""
    cut = piece.find(b"\n", piece.find(b"From ")) + 1
    blank = 2 if piece.endswith(b"\n\r\n") else piece.endswith(b"\n\n")  # the mbox's own
    return piece[:cut], _ESCAPED.sub(rb"\1", piece[cut : len(piece) - blank])


def pack(separator: bytes, message: bytes) -> bytes:
    newline = b"\r\n" if separator.endswith(b"\r\n") else b"\n"
    ended = message if message.endswith(b"\n") else message + newline
    return separator + FROM_LINE.sub(rb">\g<0>", ended) + newline
