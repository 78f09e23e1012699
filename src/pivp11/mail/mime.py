"""MIME entities as bytes. The email package reads headers here but never writes a body:
it would fold and encode again, and signatures cover the exact bytes."""

import base64
import binascii
import os
import quopri
import re
from dataclasses import dataclass, replace
from email.message import Message
from email.parser import BytesHeaderParser
from email.utils import collapse_rfc2231_value
from functools import cached_property

from pivp11.errors import Malformed

MAX_PARTS = 10_000
_MAX_HEADER = 1 << 14  # of one that we interpret
HEADER_NAME = re.compile(rb"[!-9;-~]{1,200}[ \t]*:")
_FIELD = re.compile(HEADER_NAME.pattern + rb".*(?:\n[ \t].*)*+\n?")
_BASE64_RUN = re.compile(
    rb"\s*(?:[ \t]*[A-Za-z0-9+/=]+[ \t\r]*(?:\n|\Z)|\r?\n(?=[A-Za-z0-9+/]{40}))++"
)
_BLANK = re.compile(rb"\r?\n")


def name_of(field: bytes) -> bytes:
    return field.partition(b":")[0].strip().lower()


@dataclass(frozen=True)
class Entity:
    fields: tuple[bytes, ...]  # each with its line ends
    gap: bytes  # the empty line
    body: bytes

    def __bytes__(self) -> bytes:
        return b"".join((*self.fields, self.gap, self.body))

    @property
    def newline(self) -> bytes:
        sample = self.fields[0] if self.fields else self.gap
        return b"\r\n" if sample.endswith(b"\r\n") else b"\n"

    @cached_property
    def _content(self) -> Message:
        wanted = (field for field in self.fields if name_of(field).startswith(b"content-"))
        tidy = (name_of(field) + field[field.index(b":") :][:_MAX_HEADER] for field in wanted)
        return BytesHeaderParser().parsebytes(b"".join(each.rstrip() + b"\n" for each in tidy))

    @property
    def type(self) -> str:
        return self._content.get_content_type()

    def parameter(self, name: str, header: str = "content-type") -> str:
        try:
            return collapse_rfc2231_value(self._content.get_param(name, "", header))
        except (ValueError, TypeError, LookupError):  # a broken RFC 2231 value
            return ""

    @property
    def filename(self) -> str:
        return (self.parameter("filename", "content-disposition") or self.parameter("name")).lower()

    @property
    def encoding(self) -> str:
        return str(self._content.get("content-transfer-encoding", "")).strip().lower()

    def header(self, name: bytes) -> bytes:
        field = next((field for field in self.fields if name_of(field) == name), b"")
        return b" ".join(field.partition(b":")[2].split())

    def split_trailer(self) -> tuple["Entity", bytes]:
        """Apart from any text that a gateway appended after its base64."""
        found = _BASE64_RUN.match(self.body) if self.encoding == "base64" else None
        if found is None or not self.body[found.end() :].strip():
            return self, b""
        return replace(self, body=self.body[: found.end()]), self.body[found.end() :]

    def decoded(self) -> bytes:
        if self.encoding == "quoted-printable":
            return quopri.decodestring(self.body)
        if self.encoding != "base64":
            return self.body
        try:
            return binascii.a2b_base64(self.body + b"==")
        except binascii.Error:
            raise Malformed("its base64 is cut short") from None

    def without(self, *prefixes: bytes) -> "Entity":
        return replace(
            self, fields=tuple(f for f in self.fields if not name_of(f).startswith(prefixes))
        )

    def content_only(self) -> "Entity":
        """As a part, without the headers of a message."""
        return replace(
            self, fields=tuple(f for f in self.fields if name_of(f).startswith(b"content-"))
        )

    def with_fields(self, *lines: bytes) -> "Entity":
        """These replace any of the same name."""
        rest = self.without(*map(name_of, lines))
        added = tuple(line + self.newline for line in lines)
        return replace(rest, fields=rest.fields + added, gap=self.gap or self.newline)


def parse(data: bytes) -> Entity:
    """Data that does not begin with a header is all body."""
    fields: list[bytes] = []
    position = 0
    while found := _FIELD.match(data, position):
        fields.append(found[0])
        position = found.end()
        if position < len(data) and not (
            _BLANK.match(data, position) or _FIELD.match(data, position)
        ):
            # A line that a careless client failed to fold, if the header goes on after it.
            end = data.find(b"\n", position) + 1
            if end and _FIELD.match(data, end):
                fields[-1], position = fields[-1] + data[position:end], end
    gap = _BLANK.match(data, position)
    return Entity(tuple(fields), gap[0] if gap else b"", data[gap.end() if gap else position :])


def make(newline: bytes, body: bytes, *lines: bytes) -> Entity:
    return Entity(tuple(line + newline for line in lines), newline, body)


def in_base64(newline: bytes, data: bytes, *lines: bytes) -> Entity:
    body = base64.encodebytes(data).replace(b"\n", newline)
    return make(newline, body, *lines, b"Content-Transfer-Encoding: base64")


def split(entity: Entity) -> list[bytes]:
    """A multipart body, with the parts at the odd places and all else between them."""
    boundary = entity.parameter("boundary").rstrip().encode(errors="replace")
    if not boundary:
        return [entity.body]
    delimiter = re.compile(rb"^--%b(--)?[ \t]*(?:\r?\n|\Z)" % re.escape(boundary), re.M)
    body, cuts = entity.body, [0]
    for found in delimiter.finditer(body):
        if len(cuts) > 2 * MAX_PARTS:
            raise Malformed(f"it has more than {MAX_PARTS} parts")
        if len(cuts) % 2 == 0:  # the line end before a delimiter belongs to the delimiter
            before = 2 if body.endswith(b"\r\n", 0, found.start()) else 1
            cuts.append(max(cuts[-1], found.start() - before))
        if found[1]:
            break
        cuts.append(found.end())
    return [body[start:end] for start, end in zip(cuts, [*cuts[1:], len(body)], strict=True)]


def new_boundary() -> bytes:
    return b"pivp11-" + os.urandom(16).hex().encode()


def join(entity: Entity, pieces: list[bytes]) -> Entity:
    """The reverse of `split`, for parts that have changed."""
    old = b"--" + entity.parameter("boundary").rstrip().encode(errors="replace")
    if any(part.startswith(old) or b"\n" + old in part for part in pieces[1::2]):
        # A sender who picks a boundary that the plaintext has could cut the plaintext open.
        new = new_boundary()
        pieces = [p if n % 2 else p.replace(old, b"--" + new) for n, p in enumerate(pieces)]
        line = b'Content-Type: %b; boundary="%b"' % (entity.type.encode(errors="replace"), new)
        entity = entity.with_fields(line)
    return replace(entity, body=b"".join(pieces))


def mixed(newline: bytes, parts: list[Entity]) -> Entity:
    boundary = new_boundary()
    body = b"".join(b"--" + boundary + newline + bytes(part) + newline for part in parts)
    line = b'Content-Type: multipart/mixed; boundary="%b"' % boundary
    return make(newline, body + b"--" + boundary + b"--" + newline, line)
