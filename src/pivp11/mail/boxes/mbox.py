"""Reads an mbox one message at a time, and writes a changed message back into one."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain

from pivp11.mail.boxes.pieces import TOO_LARGE, Form, Piece
from pivp11.mail.buffers import Buffer, Rope, gather
from pivp11.mail.detect import file_types
from pivp11.mail.mime import entities

_LOOKAHEAD = 1 << 14
_FROM = re.compile(rb"\n(?:\xef\xbb\xbf)?From ")
_LINE = re.compile(rb"[^ ]*From ([^\r\n]{0,1000})\r*\n(?:>From .*\n)?")
_DATED = re.compile(rb'(?:\S*|".*") +\w{3} \w{3} +\d\d? +\d\d?:\d\d[ :\w+-]{0,30}\d{4}.{0,60}')
_SHORT = re.compile(rb"\S*\s*|-.*|\S+@\S+ .*\d:\d\d.*")  # as Thunderbird's "From - Tue"
_DAY_AND_TIME = re.compile(
    rb".*\b\w{3},? (?:\w{3} +\d\d?|\d\d? \w{3} \d{4}) +\d\d?:\d\d[ :\w()+-]*"
)
_TIME_OR_ADDRESS = re.compile(rb"\d:\d\d|@|/[Oo]=")
_OF_MACHINES = re.compile(rb"(?:received|return-path|message-id|mime-version)[ \t]*:", re.I)
_NOTHING = re.compile(rb"(?:\xef\xbb\xbf|\s)*")
_FIRST_LINE = re.compile(_NOTHING.pattern + rb"From .*\n")
_ESCAPED = re.compile(rb"\n>(?=>*From )")
_TO_ESCAPE = re.compile(rb"\n(?=>*From )")
_TO_ESCAPE_AT_START = re.compile(rb">*From ")


def _separates(text: bytes) -> bool:
    """Many programs leave a body's `From ` lines unescaped.

    So one starts a message only if a header follows it: the less that the line is like a
    separator, the more that header must be like a message's.
    """
    line = _LINE.match(text)
    if line is None or not entities.HEADER_NAME.match(text, line.end()):
        return False
    if _DATED.fullmatch(line[1]):
        return True
    fields = entities.parse(text[line.end() :]).fields
    known = sum(bool(file_types.MAIL_FIELD.match(each)) for each in fields)
    if _SHORT.fullmatch(line[1]) or _DAY_AND_TIME.fullmatch(line[1]):
        return known >= 1
    if line[1].endswith(b":"):
        return False
    if _TIME_OR_ADDRESS.search(line[1]):
        return known >= 2
    return known >= 3 and any(map(_OF_MACHINES.match, fields))  # which prose does not quote


class _Cutter:
    def __init__(self, position: int, limit: int) -> None:
        self.held, self._position, self._limit = bytearray(), position, limit
        self.is_inside = False  # a message over the limit, whose start has been given out

    def cut(self, size: int, ends: bool = True) -> Piece:
        data: Buffer
        if size > len(self.held) // 2:  # handed over, so that a large one is never copied
            data, self.held = self.held, self.held[size:]
            del data[size:]
        else:
            data = self.held[:size]
            del self.held[:size]
        large, self.is_inside = self.is_inside or size > self._limit, not ends
        self._position += size
        form, fault = (Form.COPY, TOO_LARGE) if large else (Form.STORED, "")
        return Piece(data, form, self._position, ends, fault)


def pieces(blocks: Iterable[bytes], limit: int, start: int = 0) -> Iterator[Piece]:
    """All the bytes from that offset on, in order."""
    cutter, searched, to_skip = _Cutter(start, limit), 0, start
    for block in chain(filter(None, blocks), [b""]):
        cutter.held += block[to_skip:]
        to_skip = max(0, to_skip - len(block))
        margin = _LOOKAHEAD if block else 0
        while found := _FROM.search(cutter.held, searched):
            at = found.start() + 1
            if at > len(cutter.held) - margin:
                break
            searched = at
            begun = cutter.is_inside or not _NOTHING.fullmatch(cutter.held, 0, at)
            if begun and _separates(bytes(cutter.held[at : at + _LOOKAHEAD])):
                searched = 0
                yield cutter.cut(at)
        searched = max(searched, len(cutter.held) - _LOOKAHEAD - 1)
        if block and (searched > limit or (searched and cutter.is_inside)):
            yield cutter.cut(searched, ends=False)
            searched = 0
    if cutter.held or cutter.is_inside:
        yield cutter.cut(len(cutter.held))


def _around(data: memoryview, pattern: re.Pattern[bytes], put: bytes) -> Iterator[Buffer]:
    at = 0
    for found in pattern.finditer(data):
        yield data[at : found.start()]
        yield put
        at = found.end()
    yield data[at:]


def unpack(piece: Buffer) -> tuple[bytes, Buffer]:
    """The separator line, and the message as it was before it was stored."""
    first, view = _FIRST_LINE.match(piece), memoryview(piece)
    cut, tail = first.end() if first else 0, bytes(view[-3:])
    blank = 2 if tail == b"\n\r\n" else tail.endswith(b"\n\n")  # the mbox's own
    message = view[cut : len(view) - blank]
    escaped = _ESCAPED.search(message)
    return bytes(view[:cut]), gather(_around(message, _ESCAPED, b"\n")) if escaped else message


def pack(separator: bytes, message: Buffer | Rope) -> Rope:
    newline = b"\r\n" if separator.endswith(b"\r\n") else b"\n"

    def escaped() -> Iterator[Buffer]:
        ended = True
        for chunk in filter(None, Rope(message)):
            if ended and _TO_ESCAPE_AT_START.match(chunk):
                yield b">"
            yield from _around(memoryview(chunk), _TO_ESCAPE, b"\n>")
            ended = chunk[-1:] == b"\n"
        yield newline if ended else newline * 2

    return Rope(separator, escaped)
