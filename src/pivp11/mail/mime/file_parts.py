"""A file as a part of a message."""

import mimetypes
import re

from pivp11.mail.buffers import Buffer
from pivp11.mail.cms import envelope
from pivp11.mail.mime import entities, plaintext
from pivp11.mail.mime.entities import Entity

_TYPE = re.compile(r"(?!multipart/|message/)[\w.+-]{1,60}/[\w.+-]{1,100}", re.A | re.I)
_ENVELOPE = re.compile(r"\.(?:p7[me]?|pk7|cms|enc|der|pem|asc)$", re.I)
_BINARY = "application/octet-stream"


def type_of(name: str, stated: str = "") -> str:
    """Never one that forbids base64, or that its content would belie."""
    guessed, compression = mimetypes.guess_type("x" + name[-20:])
    return next(filter(_TYPE.fullmatch, (stated, "" if compression else guessed or "")), _BINARY)


def is_message(entity: Entity) -> bool:
    return b"from" in entity.names or b"subject" in entity.names


def name_of(part: Entity, content: Buffer, whole: bool) -> str:
    """Of the file that this CMS part holds. Empty if it holds mail."""
    name, inside = _ENVELOPE.sub("", part.filename), entities.parse(content)
    is_mail = plaintext.is_mime(inside)
    if name.lower() in ("", "smime"):
        return "" if whole or is_mail or (inside.gap and not inside.fields) else "decrypted"
    # A text file or a saved message may itself begin with a MIME header. A PDF cannot.
    kind = mimetypes.guess_type("x" + name[-20:])[0] or ""
    if is_mail and (is_message(part) or not kind.startswith(("text/", "message/"))):
        return ""
    return f"{name}.p7m" if envelope.content_type(content) and not _ENVELOPE.search(name) else name


def _fields(name: str) -> tuple[bytes, bytes]:
    return b"Content-Type: " + type_of(name).encode(), entities.attachment_field(name)


def bare(name: str, content: Buffer, newline: bytes) -> Entity:
    """To look into, without the cost of base64. Only signed data may be written as it is."""
    if envelope.content_type(content):
        return attached(name, content, newline)
    return entities.make(newline, content, b"Content-Type: " + _BINARY.encode(), _fields(name)[1])


def attached(name: str, content: Buffer, newline: bytes) -> Entity:
    return entities.in_base64(newline, content, *_fields(name))
