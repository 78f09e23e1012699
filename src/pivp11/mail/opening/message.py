"""Opens every envelope in one message, however it is wrapped or forwarded."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pivp11.errors import BadInput, BadPadding, CardError, KeyMismatch, Malformed, Unsupported
from pivp11.keys.certificates.certificate import Certificate
from pivp11.mail.boxes.outlook import attached_items
from pivp11.mail.buffers import Buffer, Rope, gather
from pivp11.mail.cms import ber, ciphers, envelope, recipients
from pivp11.mail.cms.keyring import Keyring
from pivp11.mail.detect import file_types, other_encryption
from pivp11.mail.detect.file_types import Kind
from pivp11.mail.detect.hidden_envelopes import Search
from pivp11.mail.mime import entities, file_parts, plaintext, signatures
from pivp11.mail.mime.entities import Entity
from pivp11.mail.mime.transfer import ENCODINGS
from pivp11.mail.opening.outcome import Failure, Outcome

MAX_DEPTH = 32
MAX_ENVELOPES = 1000
NO_MEMORY = "There is not enough memory to open it."
# These cost one message. Any other error, as a wrong PIN or a pulled card, ends the run.
_MESSAGE_ERRORS = (Malformed, Unsupported, BadInput, BadPadding, KeyMismatch, CardError)
_PKCS7_TYPES = ("application/pkcs7-mime", "application/x-pkcs7-mime")
_MAX_WANTED = 50
_EPILOGUE = re.compile(rb"\A\s*+.*\n\s*+(?=\S)")  # up to text after the last delimiter
_TEXT = re.compile(rb"\s*+[^\0-\x08\x0e-\x1f]{8,}+")
_SUFFIX = re.compile(r"\.(?:eml|emlx|msg|dat)$", re.I)
_REMAINS = "It holds an envelope that cannot be opened in place; save that part and decrypt it."


@dataclass(frozen=True, slots=True)
class Opener:
    keyring: Keyring
    target: Certificate | None = None  # encrypt again, to this
    dry_run: bool = False
    unwrap_signed: bool = False

    def open(self, data: Buffer, in_mbox: bool = False) -> Outcome:
        walk = _Walk(self, in_mbox, Search(len(data)))
        try:
            walk.outcome.result = walk.file(memoryview(data).toreadonly())
        except _MESSAGE_ERRORS as problem:
            walk.fail(problem)
        except MemoryError:
            walk.outcome.failures.append(Failure(NO_MEMORY))
        walk.outcome.unwrapped &= walk.outcome.changed
        walk.outcome.others = sorted(walk.search.others)
        return walk.outcome


class _Walk:
    """Each method returns None for what it left as it was, after it has looked through that.

    `whole` says that an entity is all of a message, with no other part beside it.
    """

    def __init__(self, opener: Opener, in_mbox: bool, search: Search) -> None:
        self.outcome = Outcome()
        self._opener, self._in_mbox, self.search = opener, in_mbox, search
        self._envelopes = 0
        self._opened: list[Entity] = []  # forwarded messages and parts, outermost last
        self._payload: Entity | None = None  # the headers inside this message's own envelope

    def fail(self, problem: Exception) -> None:
        cause = f"It is damaged: {problem}." if isinstance(problem, Malformed) else str(problem)
        self.outcome.failures.append(Failure(cause))

    def _leave(self, data: Buffer | Rope, cause: str = _REMAINS) -> bool:
        """Whether that is a failure."""
        try:
            if not self.search.finds(data):
                return False
        except Unsupported as problem:
            cause = str(problem)
        if Failure(cause) not in self.outcome.failures:
            self.outcome.failures.append(Failure(cause))
        return True

    def file(self, data: memoryview) -> Rope | None:
        kind = file_types.of(head := bytes(data[: entities.HEAD]))
        if kind is Kind.CMS:
            der, around = file_types.cms_in(data)
            self._leave(around)
            return None if self.outcome.failures else self._bare(der, 0)
        if kind in (Kind.TNEF, Kind.OLE):
            opened = self._outlook(entities.make(b"\n", data), kind, 0, as_message=True)
            return opened.rope if opened else None
        if file_types.of_binary(head):
            self._leave(data)
            return None
        entity = _message_in(data)
        subject = entity.header(b"subject")[:1000].decode(errors="replace")
        is_dated = b"date" in entity.names
        self.outcome.is_mail = file_types.is_mail(entity) or (self._in_mbox and is_dated)
        if not self.outcome.is_mail:  # so what passed for its header is content
            self._leave(b"".join(entity.fields))
        self.outcome.subject = entities.readable(subject)[:200]
        opened = self._message(entity, 0)
        return opened.without(b"content-length").rope if opened else None

    def _bare(self, der: memoryview, depth: int) -> Rope | None:
        """A .p7m file becomes its content, exactly."""
        _check_depth(depth)
        if self._leave(ber.after(der)):
            return None
        signed = envelope.content_type(der) == envelope.SIGNED
        content = signatures.parse(der)[1] if signed else self._decrypt(der)
        if content is None:
            return None
        if envelope.content_type(content):
            inner = self._bare(gather([content]), depth + 1)
        else:
            self.outcome.is_mail = file_types.is_mail(parsed := entities.parse(content))
            entity = self._message(parsed, depth + 1)
            inner = entity.rope if entity else None
        if signed and not self._opener.unwrap_signed:
            return inner
        self.outcome.unwrapped |= signed
        inner, target = inner or Rope(content), self._opener.target
        return recipients.seal(inner, target) if target and not signed else inner

    def _decrypt(self, der: memoryview) -> memoryview | None:
        self._envelopes += 1
        if self._envelopes > MAX_ENVELOPES:
            raise Malformed(f"it has more than {MAX_ENVELOPES} envelopes")
        try:
            sealed = envelope.parse(der)
            found = self._opener.keyring.find(sealed.recipients)
            if found is None:
                wanted = [each.addressee.describe() for each in sealed.recipients[:_MAX_WANTED]]
                self.outcome.failures.append(Failure(self._opener.keyring.why_none(), wanted))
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

    def _message(self, entity: Entity, depth: int) -> Entity | None:
        outer, self._payload = self._payload, None
        result = self._entity(entity, depth, whole=True)
        payload, self._payload = self._payload, outer
        return plaintext.with_protected_subject(result, payload) if result and payload else result

    def _entity(self, entity: Entity, depth: int, whole: bool) -> Entity | None:
        _check_depth(depth)
        if entity.type.startswith("multipart/"):
            return self._multipart(entity, depth, whole)
        kind = file_types.of(entity.head)
        if kind is Kind.CMS and entity.type != "text/html":
            return self._cms(entity, depth, whole)
        if kind in (Kind.TNEF, Kind.OLE):
            return self._outlook_part(entity, kind, depth, whole)
        if entity.type == "message/rfc822" or _is_mail(entity, kind, self.search):
            # As Outlook stores what is signed in the clear, and as OpenSSL encrypts a file.
            if entity.type in _PKCS7_TYPES or _is_wrapped_file(entity):
                return self._wrapped(entity, depth, whole)
            return self._forwarded(entity, depth)
        if entity.type in _PKCS7_TYPES and entity.parameter("smime-type") != "compressed-data":
            self.fail(Malformed("its S/MIME part is not CMS"))
        else:
            self._leave_part(entity)
        return None

    def _leave_part(self, entity: Entity) -> None:
        if entity.type == other_encryption.RIGHTS_TYPE and entities.NOT_BLANK.search(entity.body):
            self.search.others.add(other_encryption.RIGHTS)
        trimmed, trailer = entity.split_trailer()
        self._leave(Rope(trimmed.windows))
        if trailer:
            self._leave(entity.body)  # its label may be false

    def _cms(self, entity: Entity, depth: int, whole: bool) -> Entity | None:
        trimmed, trailer = entity.split_trailer()
        der, around = file_types.cms_in(trimmed.decoded())
        if self._leave(rest := ber.after(der)):
            return None
        if trailer := (bytes(rest) if _TEXT.fullmatch(rest) else b"") + around + trailer:
            self._leave(trailer)
        if envelope.content_type(der) != envelope.SIGNED:
            result = self._enveloped(entity, der, depth, whole and not trailer)
        else:
            result = self._opaque(entity, der, depth, whole and not trailer)
        return plaintext.with_trailer(result, trailer) if result and trailer else result

    def _enveloped(self, entity: Entity, der: memoryview, depth: int, whole: bool) -> Entity | None:
        content, newline = self._decrypt(der), entity.newline
        if content is None:
            return None
        known = len(self._opened)
        if name := file_parts.name_of(entity, content, whole):
            result = plaintext.merge(entity, self._file(name, content, newline, depth))
        elif self._opener.target:
            inner = self._message(entities.parse(content), depth + 1)
            sealed = recipients.seal(inner.rope if inner else Rope(content), self._opener.target)
            result = plaintext.merge(entity, plaintext.pkcs7(newline, sealed, b"enveloped-data"))
        else:
            inner = plaintext.as_entity(content, newline)
            if whole:
                self._note_payload(inner)
                inner = self._entity(inner, depth + 1, whole) or inner
            else:
                inner = self._message(inner, depth + 1) or inner
            if self._in_mbox and not self._opener.unwrap_signed:
                inner = signatures.safe_for_mbox(inner)
            result = plaintext.merge(
                entity, inner if whole else plaintext.as_attachment(inner, newline)
            )
        self._opened[known:] = [] if whole else [result]  # what was opened inside it stays there
        return result

    def _file(self, name: str, content: memoryview, newline: bytes, depth: int) -> Entity:
        """One that was encrypted by itself, and then attached."""
        inner = self._entity(file_parts.bare(name, content, newline), depth + 1, whole=False)
        if not self._opener.target:
            return inner or file_parts.attached(name, content, newline)
        sealed = recipients.seal(Rope(inner.windows if inner else content), self._opener.target)
        return plaintext.pkcs7(newline, sealed, b"enveloped-data", f"{name}.p7m")

    def _note_payload(self, inner: Entity) -> None:
        if inner.type == "message/rfc822" and not inner.header(b"subject"):  # RFC 8551, 3.1
            inner = entities.parse(inner.head)
        if inner.header(b"subject") or self._payload is None:
            self._payload = replace(inner, content=b"")

    def _opaque(self, entity: Entity, der: memoryview, depth: int, whole: bool) -> Entity | None:
        try:
            signature, content = signatures.parse(der)
        except Malformed:
            if entity.type in _PKCS7_TYPES or entity.filename.lower().endswith(".p7m"):
                raise
            content = None
        if content is None:  # a detached signature, or only certificates
            self._leave_part(entity)
            return None
        # A signed document stays one: only mail is unwrapped.
        if name := file_parts.name_of(entity, content, whole):
            document = file_parts.bare(name, content, entity.newline)
            return self._signed(entity, document, depth, whole=False)
        unwrap = self._opener.unwrap_signed and (
            whole or plaintext.is_mime(entities.parse(content))
        )
        clear = unwrap and signatures.can_be_clear(content)
        inner = plaintext.as_entity(content, entity.newline)
        if not unwrap:
            return self._signed(entity, inner, depth, whole)
        self.outcome.unwrapped = True
        readable = signatures.clear_signed(inner, signature, entity.newline) if clear else inner
        entity = plaintext.merge(entity, readable)
        if not clear:
            return self._entity(entity, depth + 1, whole) or entity
        return self._signed(entity, inner, depth, whole) or entity

    def _signed(
        self, entity: Entity, inner: Entity, depth: int, whole: bool, added: Sequence[Entity] = ()
    ) -> Entity | None:
        """`added` is what a gateway put after the signature."""
        if whole and self._payload:
            self._note_payload(inner)
        known = len(self._opened)
        result = self._entity(inner, depth + 1, whole)
        if result is None:
            return None
        if not inner.type.startswith(("multipart/", "message/")) or len(self._opened) == known:
            # Triple wrapping. This signature covered only the ciphertext, so it goes with it.
            result = plaintext.followed_by(result, added) if added else result
            return plaintext.merge(entity, result)
        # The signature must still verify, so what was opened goes beside the signed part.
        parts = [entity.content_only(), *self._opened[known:]]
        return plaintext.merge(entity, entities.multipart(entity.newline, parts))

    def _multipart(self, entity: Entity, depth: int, whole: bool) -> Entity | None:
        pieces, is_signed = entities.split(entity), entity.type == "multipart/signed"
        if len(pieces) == 1 or (is_signed and plaintext.is_mime(entities.parse(pieces[0]))):
            return self._wrapped(entity, depth, whole)
        is_sealed = entity.type == "multipart/encrypted" and len(pieces) > 3
        if is_sealed and "pgp" in entity.parameter("protocol").lower():  # RFC 3156, section 4
            self.search.others.add(other_encryption.PGP)
        for between in pieces[::2]:
            self._leave(between)
        if is_signed:
            for rest in pieces[3::2]:
                self._leave_part(entities.parse(rest))
            inner = plaintext.as_entity(pieces[1], entity.newline)
            added = [entities.parse(each) for each in pieces[5::2]]
            if len(pieces) % 2 and (last := _EPILOGUE.match(pieces[-1])):
                added.append(plaintext.as_text(pieces[-1][last.end() :], entity.newline))
            return self._signed(entity, inner, depth, whole and not added, added)
        parts = {n: entities.parse(pieces[n]) for n in range(1, len(pieces), 2)}
        if entity.type == "multipart/digest":  # RFC 2046, 5.1.5
            typed = b"Content-Type: message/rfc822"
            parts = {
                n: p if p.header(b"content-type") else p.with_fields(typed)
                for n, p in parts.items()
            }
        if whole and (only := _only_content(list(parts.values()), pieces[-1])):
            result = self._entity(only, depth + 1, whole)
            return result and plaintext.merge(entity, result)
        results = {n: self._entity(part, depth + 1, whole=False) for n, part in parts.items()}
        changed = {n: result for n, result in results.items() if result}
        return entities.join(entity, pieces, changed) if changed else None

    def _wrapped(self, entity: Entity, depth: int, whole: bool) -> Entity | None:
        """Converters of Outlook mail put a whole entity, headers and all, in a part's body."""
        if plaintext.is_mime(entities.parse(entity.head)):
            inner = plaintext.as_entity(entity.decoded(), entity.newline).content_only()
            if _is_wrapped_file(entity):
                inner = inner.with_fields(entities.attachment_field(entity.filename))
        elif entity.encoding in ENCODINGS and entity.parameter("boundary"):
            inner = replace(entity.without(b"content-transfer"), content=entity.decoded())
        else:
            self._leave_part(entity)
            return None
        result = self._entity(inner, depth + 1, whole)
        return result and plaintext.merge(entity, result)

    def _forwarded(self, entity: Entity, depth: int) -> Entity | None:
        known, (trimmed, trailer) = len(self._opened), entity.split_trailer()
        self._leave(trailer)
        inner = self._message(_message_in(trimmed.decoded()), depth + 1)
        result = inner and self._attach(entity, inner, known)
        return plaintext.with_trailer(result, trailer) if result and trailer else result

    def _attach(self, entity: Entity, message: Entity, known: int) -> Entity:
        name = entity.filename and _SUFFIX.sub("", entity.filename) + ".eml"
        part = plaintext.attached(message, entity.newline, name)
        replaced = b"content-type", b"content-transfer", b"content-disp", b"content-length"
        kept = entity.without(*replaced, b"content-md5")
        result = replace(part, fields=kept.fields + part.fields)
        self._opened[known:] = [result]
        return result

    def _outlook(self, part: Entity, kind: Kind, depth: int, as_message: bool) -> Entity | None:
        seen = self._envelopes, len(self.outcome.failures)
        message, result, cause = None, None, _REMAINS
        try:
            message = attached_items.message(part, kind)
        except Malformed:
            pass  # which matters only if it holds an envelope
        except Unsupported as problem:
            cause = str(problem)
        self.outcome.is_mail |= not depth and (kind is Kind.TNEF or bool(message))
        if message and as_message:
            result = self._message(message, depth + 1)
        elif message:
            result = self._entity(message.content_only(), depth + 1, whole=True)
        if seen == (self._envelopes, len(self.outcome.failures)):
            self._leave(Rope(part.windows), cause)
        return result

    def _outlook_part(self, entity: Entity, kind: Kind, depth: int, whole: bool) -> Entity | None:
        """A winmail.dat with nothing beside it is the message itself."""
        known, is_body = len(self._opened), whole and kind is Kind.TNEF
        result = self._outlook(entity, kind, depth, as_message=not is_body)
        if result is None:
            return None
        return plaintext.merge(entity, result) if is_body else self._attach(entity, result, known)


def _message_in(data: Buffer) -> Entity:
    return file_types.message_in(file_types.tidied(data))


def _is_mail(part: Entity, kind: Kind, search: Search) -> bool:
    if kind not in (Kind.MESSAGE, Kind.MBOX, Kind.EMLX):
        return False
    if not _message_in(part.head).fields:  # prose that begins with "From "
        return False
    # Replies and bounces quote the header of an encrypted message without its content.
    return not part.type.startswith("text/") or search.finds(part.windows())


def _is_wrapped_file(part: Entity) -> bool:
    inside = entities.parse(part.head)
    return (
        part.filename.lower().endswith(".p7m")
        and inside.type in _PKCS7_TYPES
        and not file_parts.is_message(inside)
    )


def _only_content(parts: list[Entity], end: memoryview) -> Entity | None:
    """Outlook stores S/MIME as the one attachment of a blank message, and converters keep that."""
    filled = [part for part in parts if not plaintext.is_blank(part)]
    if len(filled) != 1 or _EPILOGUE.match(end):
        return None
    is_smime = filled[0].type in ("multipart/signed", *_PKCS7_TYPES)
    return filled[0] if is_smime or file_types.of(filled[0].head) in (Kind.CMS, Kind.TNEF) else None


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise Malformed(f"it is nested more than {MAX_DEPTH} deep")
