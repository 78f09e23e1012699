"""An Outlook item as a MIME message (MS-OXCMAIL), with S/MIME as it was sent (MS-OXOSMIME)."""

import binascii
import re
from dataclasses import replace

from pivp11.errors import Malformed
from pivp11.mail.boxes.outlook import code_pages, headers, mapi, ole_objects, rtf, rtf_compression
from pivp11.mail.boxes.outlook.mapi import Attachment, Item, Properties, Tag
from pivp11.mail.cms import envelope
from pivp11.mail.mime import entities, file_parts, plaintext
from pivp11.mail.mime.entities import Entity

_NEWLINE = b"\n"
_NOT_8BIT = re.compile(rb"[\0\r]|^[^\n]{999}", re.M)
_UNREAD_PROPERTIES = 512  # bytes of an attachment's dates, flags and keys
_CONTENT_ID = re.compile(r"[!-;=?-~]{1,300}")


def _text(data: bytes, kind: str, charset: str = "utf-8") -> Entity:
    data, encoding = data.replace(b"\r\n", b"\n"), b"8bit"
    header = f"Content-Type: text/{kind}; charset={charset}".encode()
    if _NOT_8BIT.search(data):
        if b"\r" in data:
            return entities.in_base64(_NEWLINE, data, header)
        data, encoding = binascii.b2a_qp(data), b"quoted-printable"
    return entities.make(_NEWLINE, data, header, b"Content-Transfer-Encoding: " + encoding)


def _bodies(item: Item, faults: list[str]) -> tuple[Entity | None, Entity | None, list[Entity]]:
    """Text, HTML, and as an attachment any RTF that has more than they do."""
    given, extra = item.properties, []
    text, html, charset = given.text(Tag.TEXT, Tag.REPORT_TEXT), b"", "utf-8"
    if given.raw(Tag.HTML) and given.values[Tag.HTML][0] == mapi.UNICODE:
        html = given.text(Tag.HTML).encode()
    elif given.raw(Tag.HTML):
        page = given.number(Tag.INTERNET_CODE_PAGE)
        html, charset = code_pages.html(bytes(given.raw(Tag.HTML)), page, given.encodings)
    if not html and given.raw(Tag.RTF):
        try:
            rich = rtf_compression.decompress(given.raw(Tag.RTF))
            if rtf.holds_html(rich):
                html = rtf.content(rich).encode()
            else:
                text = text or rtf.content(rich)
            if rich and not (rtf.holds_html(rich) or rtf.holds_only_text(rich)):
                header = b"Content-Type: application/rtf", entities.attachment_field("rtf-body.rtf")
                extra.append(entities.in_base64(_NEWLINE, rich, *header))
        except Malformed as problem:
            faults.append(str(problem))
    as_html = _text(html, "html", charset) if html else None
    return _text(text.encode(), "plain") if text or not html else None, as_html, extra


def _content_id(attachment: Attachment) -> bytes:
    found = _CONTENT_ID.fullmatch(attachment.properties.text(Tag.CONTENT_ID).strip("<> "))
    return found[0].encode() if found else b""


def _called(name: str) -> str:
    return f'the attachment "{name[:200]}"' if name else "an attachment"


def _note(name: str, text: str) -> Entity:
    note = _text(f"{name}\n{text}\n".encode(), "plain")
    return note.with_fields(entities.attachment_field(f"{name[:190]}.txt"))


def _lacks_data(attachment: Attachment) -> bool:
    """An empty file has its data, and a size that its other properties account for."""
    if attachment.data != b"":
        return attachment.data is None
    others = sum(len(value) for _, value in attachment.properties.values.values())
    return attachment.properties.number(Tag.SIZE) > others + _UNREAD_PROPERTIES


def _unread(given: Properties, owner: str) -> list[str]:
    names = (Tag(each).name.replace("_", " ").lower() for each in given.unread if each != Tag.DATA)
    return [f'{owner} property "{name}" cannot be read' for name in names]


def _part(attachment: Attachment, faults: list[str], inline: bool) -> Entity:
    given = attachment.properties
    name = given.text(Tag.FILENAME, Tag.SHORT_FILENAME, Tag.NAME)
    if attachment.item:
        name = (name or attachment.item.subject).removesuffix(".msg")[:190]
        inner = message(attachment.item, faults)
        return plaintext.attached(inner, _NEWLINE, name and name + ".eml")
    if not attachment.data and given.number(Tag.METHOD) in mapi.LINKS:
        return _note(name or "link", given.text(Tag.LINK))
    if _lacks_data(attachment):
        faults.append(f"{_called(name)} is not in the file, or cannot be read")
        return _note(name or "attachment", "This attachment was not in the Outlook file.")
    data, stated = attachment.data or b"", given.text(Tag.MIME_TYPE)
    try:
        if attachment.is_object or given.number(Tag.METHOD) == mapi.EMBEDDED_OBJECT:
            (name, data), stated = ole_objects.content(name, data, given.encodings), ""
    except Malformed:
        faults.append(f"{_called(name)} is an embedded object that cannot be unpacked")
    header = [
        b"Content-Type: " + file_parts.type_of(name, stated).encode(),
        entities.attachment_field(name, b"inline" if inline else b"attachment"),
    ]
    if content_id := _content_id(attachment):
        header.append(b"Content-ID: <%b>" % content_id)
    return entities.in_base64(_NEWLINE, data, *header)


def _smime(item: Item, faults: list[str]) -> Entity | None:
    """Outlook keeps the whole of such a message as its one attachment."""
    if ".smime" not in item.kind.lower():
        return None
    data = item.attachments[0].data if len(item.attachments) == 1 else None
    if data and (kind := envelope.content_type(data)):
        names = {envelope.SIGNED: b"signed-data", envelope.ENVELOPED: b"enveloped-data"}
        return plaintext.pkcs7(_NEWLINE, data, names.get(kind, b"authEnveloped-data"))
    if data and entities.parse(data).type.startswith("multipart/"):
        inner = plaintext.as_entity(data, _NEWLINE).content_only()
        fields = tuple(field.replace(b"\r\n", b"\n") for field in inner.fields)
        return replace(inner, fields=fields, gap=_NEWLINE)
    has_content = any(each.data or each.item for each in item.attachments) or any(
        item.properties.raw(tag) for tag in (Tag.TEXT, Tag.HTML, Tag.RTF)
    )
    if not has_content and not faults:
        faults.append("its S/MIME content is not in the file")
    return None


def _content(item: Item, faults: list[str]) -> Entity:
    text, html, parts = _bodies(item, faults)
    shown, source = list[Entity](), bytes(html) if html else b""
    if html and html.encoding != "8bit":
        source = bytes(html.decoded())
    for attachment in item.attachments:
        inline = bool(_content_id(attachment)) and b"cid:" + _content_id(attachment) in source
        (shown if inline else parts).append(_part(attachment, faults, inline))
    if html and shown:
        html = entities.multipart(_NEWLINE, [html, *shown], b'related; type="text/html"')
    forms = [each for each in (text, html) if each]
    body = entities.multipart(_NEWLINE, forms, b"alternative") if len(forms) > 1 else forms[0]
    return entities.multipart(_NEWLINE, [body, *parts]) if parts else body


def message(item: Item, faults: list[str]) -> Entity:
    """What could not be read of it, or of a message inside it, is added to `faults`."""
    faults += item.faults + _unread(item.properties, "its")
    for each in item.attachments:
        faults += _unread(each.properties, "an attachment's")
    try:
        content = _smime(item, faults) or _content(item, faults)
        return replace(content, fields=headers.of(item) + content.fields)
    except (Malformed, MemoryError):
        raise
    except Exception as problem:  # no one item may end a run of hours
        raise Malformed(f"it cannot be converted ({type(problem).__name__})") from None
