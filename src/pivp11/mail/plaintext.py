"""Puts decrypted content where its envelope was."""

import re
from dataclasses import replace

from asn1crypto import cms

from pivp11.errors import Malformed
from pivp11.keys.der import reading
from pivp11.mail import mime
from pivp11.mail.mime import Entity

ATTACHMENT = b"Content-Disposition: attachment"
FROM_LINE = re.compile(rb"^>*From ", re.M)
_BINARY = re.compile(rb"^Content-Transfer-Encoding:\s*binary", re.M | re.I)
_LINE_END = re.compile(rb"\r?\n")


def is_mime(entity: Entity) -> bool:
    return any(mime.name_of(f).startswith((b"content-", b"mime-version")) for f in entity.fields)


def as_entity(content: bytes, newline: bytes) -> Entity:
    """With the line ends of the message around it, where a verifier can undo that."""
    binary = 0 in content or _BINARY.search(content)
    if newline == b"\n" and not binary and content.count(b"\r") == content.count(b"\r\n"):
        content = content.replace(b"\r\n", b"\n")
    entity = mime.parse(content)
    if is_mime(entity) or (entity.gap and not entity.fields):
        return entity
    if binary:
        return mime.in_base64(newline, content, b"Content-Type: application/octet-stream")
    return mime.make(newline, content, b"Content-Type: text/plain")


def merge(outer: Entity, inner: Entity) -> Entity:
    """The outer headers, in their order, over the inner content."""
    kept = outer.without(b"content-")
    names = {mime.name_of(field) for field in kept.fields}
    added = []
    for field in inner.fields:
        name = mime.name_of(field)
        if name not in names:
            added.append(field)
        elif name != b"mime-version" and kept.header(name) != inner.header(name):
            added.append(b"X-Protected-" + field)  # as a subject that was hidden from the outside
    ended = (field.rstrip(b"\r\n") for field in added)
    fields = (_LINE_END.sub(outer.newline, field) + outer.newline for field in ended)
    return Entity((*kept.fields, *fields), outer.newline, inner.body)


def as_attachment(inner: Entity, newline: bytes) -> Entity:
    """A message of its own, which no client joins to the HTML beside it."""
    header = b"Content-Type: message/rfc822", ATTACHMENT + b'; filename="decrypted.eml"'
    return mime.make(newline, bytes(inner.with_fields(b"MIME-Version: 1.0")), *header)


def with_trailer(opened: Entity, trailer: bytes) -> Entity:
    text = mime.make(opened.newline, trailer, b"Content-Type: text/plain")
    return merge(opened, mime.mixed(opened.newline, [opened.content_only(), text]))


def pkcs7(newline: bytes, der: bytes, kind: bytes) -> Entity:
    header = b'Content-Type: application/pkcs7-mime; smime-type=%b; name="smime.p7m"' % kind
    return mime.in_base64(newline, der, header, ATTACHMENT + b'; filename="smime.p7m"')


def safe_for_mbox(entity: Entity) -> Entity:
    """An mbox must escape a From line, and that would break a clear signature over it.

    So such a message becomes opaque-signed, with the same signature.
    """
    if entity.type != "multipart/signed" or not FROM_LINE.search(entity.body):
        return entity
    try:
        with reading("the signature"):
            _, content, _, signature, *_ = mime.split(entity)
            signed = cms.ContentInfo.load(mime.parse(signature).decoded())
            signed["content"]["encap_content_info"]["content"] = _LINE_END.sub(b"\r\n", content)
            opaque = pkcs7(entity.newline, signed.dump(), b"signed-data")
    except Malformed:
        return entity
    return replace(opaque, fields=entity.without(b"content-").fields + opaque.fields)
