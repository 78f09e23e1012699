"""MIME entities as exact bytes, which signatures cover. The email package only reads headers here.

It changes white space in the headers and delimiters that it writes, and parsing takes over seven
times a message's size. flanker takes five times, and gives a part back as text, not as its bytes.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from email.errors import MessageError
from email.header import decode_header, make_header
from email.message import Message
from email.parser import HeaderParser
from email.utils import collapse_rfc2231_value
from functools import cached_property, lru_cache
from urllib.parse import quote

from pivp11.errors import Malformed
from pivp11.mail.buffers import Buffer, Rope, gather, windows
from pivp11.mail.mime import transfer

MAX_PARTS = 10_000
HEAD = 1 << 12  # enough of anything to tell what it is
_MAX_FIELDS = 100_000
_MAX_HEADER = 1 << 14  # of one that we interpret
HEADER_NAME = re.compile(rb"[!-9;-~]{1,200}[ \t]*:")
_FIELD = re.compile(rb".*+\n(?:[ \t].*+\n)*")
_TIDY_FIELDS = re.compile(rb"(?:%b%b)+" % (HEADER_NAME.pattern, _FIELD.pattern))
_FIELD_END = re.compile(rb"\n(?![ \t])")
# So many at a time, since each round of a group takes memory.
_BASE64_LINES = re.compile(
    rb"(?:[ \t]*+[A-Za-z0-9+/=]++[ \t\r]*+(?:\n|\Z)|\r?\n(?=[A-Za-z0-9+/]{40})){1,500}"
)
_BLANK = re.compile(rb"\r?\n")
_DASHES = re.compile(rb"--(?<![^\n]--)")  # at the start of a line
_DELIMITER_END = re.compile(rb"(--)?[ \t]*(?:\r?\n|\Z)")
_NEWLINE = re.compile(rb"\n")
NOT_BLANK = re.compile(rb"\S")


def _parsed(header: bytes) -> Message:
    """Many clients write a file's name as it is, in UTF-8 or their own code page."""
    try:
        return HeaderParser().parsestr(header.decode())
    except UnicodeDecodeError:
        return HeaderParser().parsestr(header.decode("cp1252", "replace"))


_remembered = lru_cache(128)(_parsed)  # most envelopes have the very same header


def name_of(field: bytes) -> bytes:
    return field.partition(b":")[0].strip().lower()


@dataclass(frozen=True)
class Entity:
    fields: tuple[bytes, ...]  # each with its line ends
    gap: bytes  # the empty line
    content: Buffer | Rope

    @property
    def rope(self) -> Rope:
        return Rope(b"".join((*self.fields, self.gap)), self.content)

    def __bytes__(self) -> bytes:
        return bytes(self.rope)

    @cached_property
    def body(self) -> memoryview:
        whole = gather(self.content) if isinstance(self.content, Rope) else self.content
        return memoryview(whole).toreadonly()

    @property
    def newline(self) -> bytes:
        sample = self.fields[0] if self.fields else self.gap
        return b"\r\n" if sample.endswith(b"\r\n") else b"\n"

    @cached_property
    def names(self) -> list[bytes]:
        return list(map(name_of, self.fields))

    @cached_property
    def _content(self) -> Message:
        named = zip(self.names, self.fields, strict=True)
        tidy = [n + f[f.index(b":") :][:_MAX_HEADER] for n, f in named if n.startswith(b"content-")]
        header = b"".join(each.rstrip() + b"\n" for each in tidy)
        return (_remembered if len(header) < HEAD else _parsed)(header)

    @cached_property
    def type(self) -> str:
        return self._content.get_content_type()

    def parameter(self, name: str, header: str = "content-type") -> str:
        try:
            return collapse_rfc2231_value(self._content.get_param(name, "", header))
        except (ValueError, TypeError, LookupError):  # a broken RFC 2231 value
            return ""

    @property
    def filename(self) -> str:
        return readable(self.parameter("filename", "content-disposition") or self.parameter("name"))

    @cached_property
    def encoding(self) -> str:
        return str(self._content.get("content-transfer-encoding", "")).strip().lower()

    def header(self, name: bytes) -> bytes:
        field = self.fields[self.names.index(name)] if name in self.names else b""
        return b" ".join(field.partition(b":")[2].split())

    def split_trailer(self) -> tuple["Entity", Buffer]:
        """Apart from any text that a gateway appended after its base64."""
        first = NOT_BLANK.search(self.body) if self.encoding == "base64" else None
        if first is None:
            return self, b""
        end = first.start()
        while lines := _BASE64_LINES.match(self.body, end):
            end = lines.end()
        if end == first.start() or not NOT_BLANK.search(self.body, end):
            return self, b""
        return replace(self, content=self.body[:end]), self.body[end:]

    def windows(self) -> Iterator[bytes]:
        return transfer.decode(self.body, self.encoding)

    def decoded(self) -> memoryview:
        return gather(self.windows()) if self.encoding in transfer.ENCODINGS else self.body

    @cached_property
    def head(self) -> bytes:
        """The start of the decoded body."""
        return b"".join(transfer.decode(self.body[: 2 * HEAD], self.encoding))[:HEAD]

    def without(self, *prefixes: bytes) -> "Entity":
        named = zip(self.names, self.fields, strict=True)
        kept = tuple(f for n, f in named if not n.startswith(prefixes))
        return Entity(kept, self.gap, self.content)

    def content_only(self) -> "Entity":
        """As a part, without the headers of a message."""
        kept = tuple(f for f in self.fields if name_of(f).startswith(b"content-"))
        return replace(self, fields=kept)

    def with_fields(self, *lines: bytes) -> "Entity":
        """These replace any of the same name."""
        rest = self.without(*map(name_of, lines))
        added = tuple(line + self.newline for line in lines)
        return replace(rest, fields=rest.fields + added, gap=self.gap or self.newline)


def readable(value: str) -> str:
    """With its RFC 2047 words decoded."""
    if "=?" in value:
        with suppress(ValueError, LookupError, MessageError):
            return str(make_header(decode_header(value[:1000])))
    return value


def parse(source: Buffer) -> Entity:
    """Data that does not begin with a header is all body."""
    data, position = memoryview(source).toreadonly(), 0
    fields: list[bytes] = []
    if tidy := _TIDY_FIELDS.match(data, 0, _MAX_HEADER):  # all but the last, which the loop takes
        fields = _FIELD.findall(data, 0, tidy.end())[:-1]
        position = sum(map(len, fields))
    while len(fields) < _MAX_FIELDS and HEADER_NAME.match(data, position):
        start, end = position, _FIELD_END.search(data, position)
        position = end.end() if end else len(data)
        if position < len(data) and not (
            _BLANK.match(data, position) or HEADER_NAME.match(data, position)
        ):
            # A line that a careless client failed to fold, if the header goes on after it.
            end = _NEWLINE.search(data, position)
            if end and HEADER_NAME.match(data, end.end()):
                position = end.end()
        fields.append(bytes(data[start:position]))
    gap = _BLANK.match(data, position)
    end_of_gap = gap.end() if gap else position
    return Entity(tuple(fields), bytes(data[position:end_of_gap]), data[end_of_gap:])


def make(newline: bytes, body: Buffer | Rope, *lines: bytes) -> Entity:
    return Entity(tuple(line + newline for line in lines), newline, body)


def in_base64(newline: bytes, data: Buffer | Rope, *lines: bytes) -> Entity:
    body = transfer.to_base64(data, newline)
    return make(newline, body, *lines, b"Content-Transfer-Encoding: base64")


def _boundary(entity: Entity) -> bytes:
    return entity.parameter("boundary").rstrip().encode(errors="replace")


def _delimiters(body: memoryview, boundary: bytes) -> Iterator[tuple[int, int, bool]]:
    """Where each starts and ends, and whether it is the last."""
    # Not by a pattern of its own: compiling one costs as much as opening a message.
    for dashes in _DASHES.finditer(body):
        start, end = dashes.start(), dashes.end() + len(boundary)
        if body[dashes.end() : end] == boundary and (rest := _DELIMITER_END.match(body, end)):
            yield start, rest.end(), bool(rest[1])


def split(entity: Entity) -> list[memoryview]:
    """A multipart body, with the parts at the odd places and all else between them."""
    body, boundary, cuts = entity.body, _boundary(entity), [0]
    for start, end, is_last in _delimiters(body, boundary) if boundary else ():
        if len(cuts) > 2 * MAX_PARTS:
            raise Malformed(f"it has more than {MAX_PARTS} parts")
        if len(cuts) % 2 == 0:  # the line end before a delimiter belongs to the delimiter
            before = 2 if bytes(body[start - 2 : start]) == b"\r\n" else 1
            cuts.append(max(cuts[-1], start - before))
        if is_last:
            break
        cuts.append(end)
    return [body[start:end] for start, end in zip(cuts, [*cuts[1:], len(body)], strict=True)]


def new_boundary() -> bytes:
    return b"pivp11-" + os.urandom(16).hex().encode()


def _has_line(part: Rope, start: bytes) -> bool:
    held = b"\n"
    for window in windows(part):
        held = held[-len(start) :] + window
        if b"\n" + start in held:
            return True
    return False


def join(entity: Entity, pieces: Sequence[memoryview], changed: dict[int, Entity]) -> Entity:
    """The reverse of `split`, with other parts in some places."""
    old = b"--" + _boundary(entity)
    parts = [changed[n].rope if n in changed else Rope(each) for n, each in enumerate(pieces)]
    if any(_has_line(parts[n], old) for n in changed):
        # A sender who picks a boundary that the plaintext has could cut the plaintext open.
        new = new_boundary()
        parts[::2] = [Rope(bytes(each).replace(old, b"--" + new)) for each in pieces[::2]]
        line = b'Content-Type: %b; boundary="%b"' % (entity.type.encode(errors="replace"), new)
        entity = entity.with_fields(line)
    return replace(entity, content=Rope(*parts))


def multipart(newline: bytes, parts: Sequence[Entity], kind: bytes = b"mixed") -> Entity:
    boundary = new_boundary()
    body = [Rope(b"--" + boundary + newline, part.rope, newline) for part in parts]
    line = b'Content-Type: multipart/%b; boundary="%b"' % (kind, boundary)
    return make(newline, Rope(*body, b"--" + boundary + b"--" + newline), line)


def attachment_field(name: str, disposition: bytes = b"attachment") -> bytes:
    """No character of the name can end the field."""
    name = name[:200]
    if re.fullmatch(r"[ !#-\[\]-~]*", name):
        parameter = f'; filename="{name}"' if name else ""
    else:
        parameter = "; filename*=utf-8''" + quote(name, safe="", errors="replace")
    return b"Content-Disposition: " + disposition + parameter.encode()


def status_fields(read: bool, replied: bool, flagged: bool, forwarded: bool) -> tuple[bytes, ...]:
    """A message's flags, as Thunderbird keeps them and as other readers of mboxes do."""
    bits = read | replied << 1 | flagged << 2 | forwarded << 12
    fields = b"X-Mozilla-Status: %04x\n" % bits, b"Status: %bO\n" % (b"R" * read)
    letters = b"A" * replied + b"F" * flagged
    return (*fields, b"X-Status: %b\n" % letters) if letters else fields
