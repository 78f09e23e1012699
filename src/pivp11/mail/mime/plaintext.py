"""Puts decrypted content where its envelope was."""

import re
from collections.abc import Sequence

from pivp11.mail.buffers import Buffer, Rope, gather, overwrite, with_line_ends
from pivp11.mail.mime import entities
from pivp11.mail.mime.entities import Entity

_NUL, _CR, _BARE_CR = re.compile(rb"\0"), re.compile(rb"\r"), re.compile(rb"\r(?!\n)")
_BINARY = re.compile(rb"-[Ee](?i:ncoding:(?<=content-transfer-encoding:)\s*binary)")
_LINE_END = re.compile(rb"\r?\n")
_BLANK_HTML = re.compile(
    rb"(?:\s|&nbsp;|</?(?:!doctype|html|head|meta|body|div|p|br)\b[^<>]*>)*", re.I
)
# What clients write outside when they hide the subject.
_PLACEHOLDER = re.compile(rb"\[?\.*\]?|encrypted (?:message|subject)|p[=E]p", re.I)


def is_mime(entity: Entity) -> bool:
    return any(name.startswith((b"content-", b"mime-version")) for name in entity.names)


def as_entity(content: Buffer, newline: bytes) -> Entity:
    """With the line ends of the message around it, where a verifier can undo that.

    A writable view is changed in place.
    """
    binary = _NUL.search(content) or _BINARY.search(content)
    if newline == b"\n" and not binary and _CR.search(content) and not _BARE_CR.search(content):
        lines = with_line_ends(content, newline)
        ours = isinstance(content, memoryview) and not content.readonly
        content = overwrite(memoryview(content), lines) if ours else gather(lines)
    entity = entities.parse(content)
    if is_mime(entity) or (entity.gap and not entity.fields):
        return entity
    if binary:
        return entities.in_base64(newline, content, b"Content-Type: application/octet-stream")
    return as_text(content, newline)


def is_blank(part: Entity, depth: int = 0) -> bool:
    """As the body that a converter gives to a message that has only an attachment."""
    if part.type == "multipart/alternative" and not depth:
        pieces = entities.split(part)[1::2]
        return bool(pieces) and all(is_blank(entities.parse(each), 1) for each in pieces)
    if (
        part.type not in ("text/plain", "text/html")
        or len(part.body) > entities.HEAD
        or part.filename
    ):
        return False
    return not part.head.strip(b"\0\t\n\r \xef\xbb\xbf") or bool(
        part.type == "text/html" and _BLANK_HTML.fullmatch(part.head)
    )


def merge(outer: Entity, inner: Entity) -> Entity:
    """The outer headers, in their order, over the inner content."""
    kept = outer.without(b"content-")
    names, added = set(kept.names), []
    for field in inner.fields:
        name = entities.name_of(field)
        if name not in names:
            added.append(field)
        elif name != b"mime-version" and kept.header(name) != inner.header(name):
            added.append(b"X-Protected-" + field)  # as a subject that was hidden from the outside
    ended = (field.rstrip(b"\r\n") for field in added)
    fields = (_LINE_END.sub(outer.newline, field) + outer.newline for field in ended)
    return Entity((*kept.fields, *fields), outer.newline, inner.content)


def with_protected_subject(message: Entity, payload: Entity) -> Entity:
    """The subject from inside the envelope, if the sender meant it to be the one that is shown."""
    subject, outer = payload.header(b"subject"), message.header(b"subject")
    hidden = _PLACEHOLDER.fullmatch(outer)
    meant = payload.parameter("protected-headers") or payload.parameter("hp")  # RFC 9788
    if not subject or subject == outer or not (hidden or meant):
        return message
    field = next(each for each in payload.fields if entities.name_of(each) == b"subject")
    field = _LINE_END.sub(message.newline, field.rstrip(b"\r\n"))
    kept = [b"X-Protected-" + field, *([] if hidden else [b"X-Outer-Subject: " + outer])]
    return message.with_fields(field, *kept)


def attached(message: Entity, newline: bytes, name: str) -> Entity:
    """A message of its own, which no client joins to the HTML beside it."""
    header = b"Content-Type: message/rfc822", entities.attachment_field(name)
    return entities.make(newline, message.rope, *header)


def as_attachment(inner: Entity, newline: bytes) -> Entity:
    return attached(inner.with_fields(b"MIME-Version: 1.0"), newline, "decrypted.eml")


def as_text(text: Buffer, newline: bytes) -> Entity:
    return entities.make(newline, text, b"Content-Type: text/plain")


def followed_by(opened: Entity, parts: Sequence[Entity]) -> Entity:
    return merge(opened, entities.multipart(opened.newline, [opened.content_only(), *parts]))


def with_trailer(opened: Entity, trailer: Buffer) -> Entity:
    return followed_by(opened, [as_text(trailer, opened.newline)])


def pkcs7(newline: bytes, der: Buffer | Rope, kind: bytes, name: str = "smime.p7m") -> Entity:
    header = b"Content-Type: application/pkcs7-mime; smime-type=" + kind
    header += b'; name="smime.p7m"' * (name == "smime.p7m")
    return entities.in_base64(newline, der, header, entities.attachment_field(name))
