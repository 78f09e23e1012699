"""Signed mail in its two forms, opaque and clear (RFC 8551, section 3.5). Nothing is verified."""

import re
from dataclasses import dataclass, replace

from pivp11.errors import Malformed
from pivp11.keys import digests
from pivp11.keys.asn1_guard import reading
from pivp11.mail.buffers import Buffer, Rope, overwrite, with_line_ends
from pivp11.mail.cms import ber, envelope
from pivp11.mail.mime import entities, plaintext
from pivp11.mail.mime.entities import Entity

_FROM_LINE = re.compile(rb"\n>*From ")
_NOT_CANONICAL = tuple(map(re.compile, (rb"\n(?<!\r\n)", rb"\r(?!\n)", rb"\0")))
_MICALGS = {digest.oid: "sha-" + name[3:] for name, digest in digests.BY_NAME.items()}
_MICALGS[bytes.fromhex("2A864886F70D0205")] = "md5"


@dataclass(frozen=True, slots=True)
class Signature:
    """A SignedData without its content."""

    before: bytes
    content_type: bytes
    after: bytes

    def der(self, content: Rope | None) -> Rope:
        around = [] if content is None else [(0x04, b"", b""), (0xA0, b"", b"")]
        content = content or Rope()
        return ber.wrap(
            content.size(),
            content,
            *around,
            (0x30, self.content_type, b""),
            (0x30, self.before, self.after),
            (0xA0, b"", b""),
            (0x30, b"\6\x09" + envelope.SIGNED, b""),
        )


def parse(der: memoryview) -> tuple[Signature, memoryview | None]:
    """With the content, if there is one. Its pieces are joined in place, which spends `der`."""
    with reading("the signed data"):
        version, algorithms, inside, *rest = envelope.body_of(der).children
        before, after = bytes(version.raw) + algorithms.raw, b"".join(each.raw for each in rest)
        signature = Signature(before, bytes(inside.children[0].raw), after)
        wrapper = inside.child(0x80)
        return signature, overwrite(wrapper.value, wrapper.pieces()) if wrapper else None


def can_be_clear(content: Buffer) -> bool:
    """A verifier makes clear-signed content canonical, so it must be that already."""
    faults = (pattern.search(content) for pattern in _NOT_CANONICAL)
    return not any(faults) and plaintext.is_mime(entities.parse(content))


def clear_signed(content: Entity, signature: Signature, newline: bytes) -> Entity:
    names = ",".join(name for oid, name in _MICALGS.items() if oid in signature.before)
    kind = b'signed; protocol="application/pkcs7-signature";%b micalg="%b"'
    header = b'Content-Type: application/pkcs7-signature; name="smime.p7s"'
    part = entities.in_base64(
        newline, signature.der(None), header, entities.attachment_field("smime.p7s")
    )
    return entities.multipart(
        newline, [content, part], kind % (newline, names.encode() or b"unknown")
    )


def safe_for_mbox(entity: Entity) -> Entity:
    """An mbox must escape a From line, and that would break a clear signature over it.

    So such a message becomes opaque-signed, with the same signature.
    """
    if entity.type != "multipart/signed" or not _FROM_LINE.search(entity.body):
        return entity
    try:
        with reading("the signature"):
            _, content, _, detached, *_ = entities.split(entity)
            signature, _ = parse(memoryview(bytearray(entities.parse(detached).decoded())))
    except Malformed:
        return entity
    der = signature.der(Rope(lambda: with_line_ends(content, b"\r\n")))
    opaque = plaintext.pkcs7(entity.newline, der, b"signed-data")
    return replace(opaque, fields=entity.without(b"content-").fields + opaque.fields)
