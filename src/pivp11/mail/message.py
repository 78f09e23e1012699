"""Opens every envelope in one message, however it is wrapped or forwarded."""

import base64
import codecs
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from email.errors import MessageError
from email.header import decode_header, make_header

from pivp11 import text
from pivp11.errors import BadInput, BadPadding, CardError, KeyMismatch, Malformed, Unsupported
from pivp11.keys import pem
from pivp11.keys.certificate import Certificate
from pivp11.mail import ciphers, envelope, mime, plaintext, recipients
from pivp11.mail.keyring import Keyring
from pivp11.mail.mime import Entity
from pivp11.mail.outcome import Failure, Outcome

MAX_SIZE = 128 << 20
MAX_DEPTH = 32
MAX_ENVELOPES = 1000
# These cost one message. Any other error, as a wrong PIN or a pulled card, ends the run.
_MESSAGE_ERRORS = (Malformed, Unsupported, BadInput, BadPadding, KeyMismatch, CardError)
_PKCS7_TYPES = ("application/pkcs7-mime", "application/x-pkcs7-mime")
_MAX_WANTED = 50
# The start of enveloped data, at each of base64's three alignments. Such mail is not "plain".
_BASE64_ENVELOPE = re.compile(
    rb"MIAGCSqGSIb3DQEHA[46]|MII...YJKoZIhvcNAQcD|MI.{2,6}BgkqhkiG9w0BBwO"
)


@dataclass(frozen=True, slots=True)
class Opener:
    keyring: Keyring
    target: Certificate | None = None  # encrypt again, to this
    dry_run: bool = False

    def open(self, data: bytes, in_mbox: bool = False) -> Outcome:
        walk = _Walk(self, Outcome(data), in_mbox)
        try:
            result = walk.file(_tidied(data))
        except _MESSAGE_ERRORS as problem:
            walk.fail(problem)
        else:
            if result is not None:
                walk.outcome.data, walk.outcome.changed = result, True
        return walk.outcome


def _tidied(data: bytes) -> bytes:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        with suppress(UnicodeDecodeError):
            return text.decode(data).encode()
    if b"\n" not in data and mime.HEADER_NAME.match(data):  # classic Mac line ends
        return data.replace(b"\r", b"\n")
    return data.removeprefix(codecs.BOM_UTF8)


def _bare_cms(data: bytes) -> bytes | None:
    """The DER of a .p7m file, however it is encoded."""
    if envelope.content_type(data):
        return data
    start = data[:200].lstrip()
    if start.startswith((b"-----BEGIN PKCS7", b"-----BEGIN CMS")):
        return pem.blocks(data)[0][1]
    with suppress(ValueError):
        if not envelope.content_type(base64.b64decode(b"".join(start.split())[:32], validate=True)):
            return None
        return pem.blocks(data)[0][1]
    return None


def _subject(entity: Entity) -> str:
    raw = entity.header(b"subject")[:1000].decode(errors="replace")
    with suppress(ValueError, LookupError, MessageError):
        raw = str(make_header(decode_header(raw)))
    return raw[:200]


class _Walk:
    """Each method returns None for what it left as it was."""

    def __init__(self, opener: Opener, outcome: Outcome, in_mbox: bool) -> None:
        self.outcome = outcome
        self._opener, self._in_mbox = opener, in_mbox
        self._envelopes = 0
        self._opened: list[Entity] = []  # forwarded messages and parts, outermost last

    def fail(self, problem: Exception) -> None:
        damaged = isinstance(problem, Malformed)
        self.outcome.failures.append(
            Failure(f"It is damaged: {problem}." if damaged else str(problem))
        )

    def file(self, data: bytes) -> bytes | None:
        if der := _bare_cms(data):
            return self._bare(der, 0)
        entity = mime.parse(data.lstrip(b"\r\n"))
        self.outcome.subject = _subject(entity)
        result = self._entity(entity, 0, whole=True)
        if not (self._envelopes or self.outcome.failures) and _BASE64_ENVELOPE.search(data):
            raise Malformed("it holds an envelope, but not where MIME would put one")
        return None if result is None else bytes(result.without(b"content-length"))

    def _bare(self, der: bytes, depth: int) -> bytes | None:
        """A .p7m file becomes its content, exactly."""
        _check_depth(depth)
        signed = envelope.content_type(der) == envelope.SIGNED
        content = envelope.signed_content(der) if signed else self._decrypt(der)
        if content is None:
            return None
        if envelope.content_type(content):
            inner = self._bare(content, depth + 1)
        else:
            entity = self._entity(mime.parse(content), depth + 1, whole=True)
            inner = None if entity is None else bytes(entity)
        if signed:
            return inner
        content = content if inner is None else inner
        return recipients.seal(content, self._opener.target) if self._opener.target else content

    def _decrypt(self, der: bytes) -> bytes | None:
        self._envelopes += 1
        if self._envelopes > MAX_ENVELOPES:
            raise Malformed(f"it has more than {MAX_ENVELOPES} envelopes")
        try:
            sealed = envelope.parse(der)
            found = self._opener.keyring.find(sealed.recipients)
            if found is None:
                wanted = [each.addressee.describe() for each in sealed.recipients[:_MAX_WANTED]]
                self.outcome.failures.append(Failure("No key here opens it.", wanted))
                return None
            ciphers.check_supported(sealed)
            content = None
            if not self._opener.dry_run:
                content = ciphers.decrypt(sealed, recipients.content_key(*found))
        except _MESSAGE_ERRORS as problem:
            self.fail(problem)
            return None
        self.outcome.keys.append(found[1].name)
        return content

    def _entity(self, entity: Entity, depth: int, whole: bool) -> Entity | None:
        """`whole` says that the entity is all of a message, with no other part beside it."""
        _check_depth(depth)
        if entity.type == "multipart/signed":
            parts = mime.split(entity)[1::2]
            return self._signed(entity, parts[0], depth, whole) if parts else None
        if entity.type.startswith("multipart/"):
            return self._multipart(entity, depth)
        is_file = entity.type == "application/octet-stream"
        if entity.type == "message/rfc822" or (is_file and entity.filename.endswith(".eml")):
            return self._forwarded(entity, depth)
        if entity.type not in _PKCS7_TYPES and not entity.filename.endswith(".p7m"):
            return None
        trimmed, trailer = entity.split_trailer()
        der = _bare_cms(trimmed.decoded())
        if der is None:
            if entity.type in _PKCS7_TYPES and entity.parameter("smime-type") != "compressed-data":
                self.fail(Malformed("its S/MIME part is not CMS"))
            return None
        if envelope.content_type(der) != envelope.SIGNED:
            result = self._enveloped(entity, der, depth, whole and not trailer)
        else:
            content = envelope.signed_content(der)
            result = (
                None
                if content is None
                else self._signed(entity, content, depth, whole and not trailer)
            )
        return plaintext.with_trailer(result, trailer) if result and trailer else result

    def _enveloped(self, entity: Entity, der: bytes, depth: int, whole: bool) -> Entity | None:
        content, newline = self._decrypt(der), entity.newline
        if content is None:
            return None
        if self._opener.target:
            inner = self._entity(mime.parse(content), depth + 1, whole=True)
            der = recipients.seal(content if inner is None else bytes(inner), self._opener.target)
            result = plaintext.merge(entity, plaintext.pkcs7(newline, der, b"enveloped-data"))
        else:
            inner = plaintext.as_entity(content, newline)
            inner = self._entity(inner, depth + 1, whole=True) or inner
            inner = plaintext.safe_for_mbox(inner) if self._in_mbox else inner
            result = plaintext.merge(
                entity, inner if whole else plaintext.as_attachment(inner, newline)
            )
        if not whole:
            self._opened.append(result)
        return result

    def _signed(self, entity: Entity, content: bytes, depth: int, whole: bool) -> Entity | None:
        inner, known = plaintext.as_entity(content, entity.newline), len(self._opened)
        result = self._entity(inner, depth + 1, whole)
        if result is None:
            return None
        if not inner.type.startswith(("multipart/", "message/")):
            # Triple wrapping. This signature covered only the ciphertext, so it goes with it.
            return plaintext.merge(entity, result)
        # The signature must still verify, so what was opened goes beside the signed part.
        opened = self._opened[known:] or [plaintext.as_attachment(result, entity.newline)]
        return plaintext.merge(entity, mime.mixed(entity.newline, [entity.content_only(), *opened]))

    def _multipart(self, entity: Entity, depth: int) -> Entity | None:
        pieces, changed = mime.split(entity), False
        for index in range(1, len(pieces), 2):
            part = mime.parse(pieces[index])
            if result := self._entity(part, depth + 1, whole=False):
                pieces[index], changed = bytes(result), True
        return mime.join(entity, pieces) if changed else None

    def _forwarded(self, entity: Entity, depth: int) -> Entity | None:
        known = len(self._opened)
        inner = self._entity(mime.parse(entity.decoded()), depth + 1, whole=True)
        if inner is None:
            return None
        result = replace(entity, body=bytes(inner))
        if entity.encoding in ("base64", "quoted-printable"):
            result = mime.in_base64(entity.newline, bytes(inner))
            result = replace(
                result, fields=entity.without(b"content-transfer").fields + result.fields
            )
        if not entity.header(b"content-disposition").lower().startswith(b"attachment"):
            result = result.with_fields(plaintext.ATTACHMENT)
        self._opened[known:] = [result]
        return result


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise Malformed(f"it is nested more than {MAX_DEPTH} deep")
