"""Outlook for Mac's .olm: a zip with each message as XML, and each attachment as a file.

Microsoft does not describe it. The names here are those of real exports.
"""

import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import IO
from xml.etree.ElementTree import Element, ParseError, fromstring

from pivp11.errors import Malformed
from pivp11.mail.boxes import safe_names
from pivp11.mail.boxes.outlook import headers, mapi
from pivp11.mail.boxes.outlook.mapi import Attachment, Item, Tag
from pivp11.mail.boxes.pieces import MAX_SIZE, Form, Member, Piece
from pivp11.mail.buffers import Buffer
from pivp11.mail.detect import archive_members
from pivp11.mail.detect.input_stream import Budget
from pivp11.system import text

MESSAGES = "com.microsoft.__Messages/"
_ATTACHMENTS = "com.microsoft.__Attachments"
_TEXTS = {
    "Subject": Tag.SUBJECT,
    "InReplyTo": Tag.IN_REPLY_TO,
    "References": Tag.REFERENCES,
    "DisplayTo": Tag.DISPLAY_TO,
}
_TIMES = {"SentTime": Tag.SENT, "ReceivedTime": Tag.DELIVERED, "ModDate": Tag.CREATED}
_SENDERS = {
    "FromAddresses": (Tag.AUTHOR_NAME, Tag.AUTHOR_ADDRESS),
    "SenderAddress": (Tag.SENDER_NAME, Tag.SENDER_ADDRESS),
}
_RECIPIENTS = ("ToAddresses", "CCAddresses", "BCCAddresses")
_ABOUT_A_FILE = {"Name": Tag.FILENAME, "ContentType": Tag.MIME_TYPE, "ContentID": Tag.CONTENT_ID}
_TAG = re.compile(r"\A\s*<(?:[a-z][\w:]*[\s/>]|[!?])|</[a-z]\w*>|&(?:[a-z]+|#\d+);", re.I)
# Outlook writes characters that XML forbids, as they are or as references.
_FORBIDDEN = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_REFERENCES = re.compile(r"(?:&#(?:x[0-9a-fA-F]{1,5}|\d{1,6});){1,200}")
_MOST_IN_A_FILE = 1 << 16  # messages
_LARGEST = 1 << 30  # one message, with its attachments


def _allowed(run: re.Match[str]) -> str:
    codes = (int(n[1:], 16) if n[0] == "x" else int(n) for n in re.findall(r"x?\w+", run[0]))
    joined = "".join(map(chr, codes)).encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return "".join(f"&#{ord(each)};" for each in _FORBIDDEN.sub("\ufffd", joined))


def _emails(data: Buffer) -> list[Element]:
    try:
        source = text.decode(bytes(data))
    except UnicodeDecodeError:
        source = str(data, "utf-8", "replace")
    if "<!ENTITY" in source:  # they could expand without end
        raise Malformed("its XML declares entities")
    try:
        root = fromstring(_REFERENCES.sub(_allowed, _FORBIDDEN.sub("\ufffd", source)))
    except ParseError as problem:
        raise Malformed(f"its XML cannot be read ({problem})") from None
    found = list(root.iter("email"))
    if not 0 < len(found) < _MOST_IN_A_FILE:
        raise Malformed("its XML is not that of a message")
    return found


def _value(email: Element, name: str) -> str:
    return email.findtext(f"OPFMessageCopy{name}") or email.findtext(f"OPFMessage{name}") or ""


def _number(email: Element, name: str, default: int = 0) -> int:
    """They are written as 1E0."""
    with suppress(ValueError, OverflowError):
        return int(float(_value(email, name)))
    return default


def _people(email: Element, name: str) -> list[tuple[str, str]]:
    return [
        (each.get("OPFContactEmailAddressName", ""), each.get("OPFContactEmailAddressAddress", ""))
        for each in email.iterfind(f"OPFMessageCopy{name}/emailAddress")
    ]


def _files(email: Element) -> Iterator[tuple[str, dict[Tag, str]]]:
    for each in email.iter("messageAttachment"):
        about = {tag: each.get(f"OPFAttachment{name}", "") for name, tag in _ABOUT_A_FILE.items()}
        yield each.get("OPFAttachmentURL", ""), about
    if meeting := _value(email, "MeetingData"):
        yield meeting, {Tag.FILENAME: "meeting.ics"}


def _item(email: Element) -> Item:
    given: dict[Tag, str | int | datetime] = {t: _value(email, n) for n, t in _TEXTS.items()}
    for name, tag in _TIMES.items():
        with suppress(ValueError):
            moment = datetime.fromisoformat(_value(email, name))
            given[tag] = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    for name, tags in _SENDERS.items():
        people = _people(email, name) or _people(email, "FromAddresses")
        given |= zip(tags, people[0] if people else (), strict=False)
    if number := _value(email, "MessageID").strip("<> "):
        given[Tag.MESSAGE_ID] = f"<{number}>"
    if replies := [headers.mailbox(*each) for each in _people(email, "ReplyToAddresses")]:
        given[Tag.HEADERS] = "Reply-To: " + ",\n ".join(replies)
    # Both may hold the HTML, or both the text.
    plain, html = _value(email, "Body"), _value(email, "HTMLBody")
    given[Tag.HTML] = html if html != plain or _TAG.search(html) else ""
    given[Tag.TEXT] = "" if plain == given[Tag.HTML] else plain
    if not (plain or html):
        given[Tag.TEXT] = _value(email, "Preview")
    priority = _number(email, "GetPriority", 3)
    given[Tag.IMPORTANCE] = 1 + (0 < priority < 3) - (priority > 3)
    given[Tag.FLAGS] = int(bool(_number(email, "GetIsRead")))
    given[Tag.FLAG_STATUS] = 2 * bool(_number(email, "GetFlagStatus"))
    recipients = [
        mapi.properties({Tag.RECIPIENT_TYPE: kind, Tag.NAME: name, Tag.ADDRESS: address})
        for kind, listed in enumerate(_RECIPIENTS, 1)
        for name, address in _people(email, listed)
    ]
    return Item(mapi.properties(given), recipients)


def _folder_of(name: str) -> tuple[str, ...] | None:
    """Of a message or a folder. An account's folders go under its name."""
    before, found, inside = name.partition(MESSAGES)
    *parts, last = inside.split("/")
    if not found or _ATTACHMENTS in parts or not (last == "" or last.lower().endswith(".xml")):
        return None
    above = before.removeprefix("Local/").removeprefix("Accounts/")
    return safe_names.parts_of("/".join([above, *parts])) or (("Unnamed",) if last else None)


def opened(file: IO[bytes]) -> zipfile.ZipFile | None:
    """None if it is not an .olm."""
    archive = archive_members.as_zip(file)
    return archive if archive and any(MESSAGES in name for name in archive.namelist()) else None


class Archive:
    def __init__(self, archive: zipfile.ZipFile, budget: Budget) -> None:
        self._archive, self._budget = archive, budget
        self._folders: dict[tuple[str, ...], list[zipfile.ZipInfo]] = {}
        for info in archive.infolist():
            if path := _folder_of(info.filename):
                for depth in range(1, len(path) + 1):
                    self._folders.setdefault(path[:depth], [])
                self._folders[path] += [] if info.is_dir() else [info]

    def _read(self, info: zipfile.ZipInfo, most: int) -> Buffer:
        for entry in archive_members.zip_entries(self._archive, [info], self._budget):
            if entry.stream and info.file_size <= most:
                data = b"".join(entry.stream.blocks())
                if not entry.stream.fault:
                    return data
        raise Malformed("it cannot be unpacked")

    def _piece(self, email: Element, position: int) -> Piece:
        item = _item(email)
        size = sum(len(value) for _, value in item.properties.values.values())
        for name, about in _files(email):
            item.attachments.append(found := Attachment(mapi.properties(about)))
            with suppress(KeyError, Malformed):  # it is named when the message is made
                found.data = self._read(self._archive.getinfo(name), _LARGEST - size)
                size += len(found.data)
        if [each.properties.text(Tag.FILENAME) for each in item.attachments] == ["smime.p7m"]:
            is_blank = not item.properties.text(Tag.TEXT, Tag.HTML).strip()
            kind = "IPM.Note.SMIME" if is_blank else "IPM.Note"
            item.properties.values |= mapi.properties({Tag.CLASS: kind}).values
        return Piece(b"", Form.COPY, position, item=item, item_size=size)

    def _pieces(self, infos: list[zipfile.ZipInfo], position: int) -> Iterator[Piece]:
        for index, info in enumerate(infos):
            start, emails = index * _MOST_IN_A_FILE, []
            with suppress(Malformed):  # it is among the rest, and fails there
                if start + _MOST_IN_A_FILE > position:
                    emails = _emails(self._read(info, MAX_SIZE))
            for place, email in enumerate(emails, start + 1):
                if place > position:
                    yield self._piece(email, place)

    def members(self, label: str) -> Iterator[Member]:
        paths: dict[tuple[str, ...], tuple[str, ...]] = {(): ()}
        taken: dict[tuple[str, ...], safe_names.Siblings] = {}
        for folder, infos in self._folders.items():
            siblings = taken.setdefault(folder[:-1], safe_names.Siblings())
            name = siblings.add(safe_names.for_thunderbird(folder[-1]))
            above = paths[folder[:-1]]
            paths[folder] = (*above, f"{name}.sbd")
            read = partial(self._pieces, infos)
            yield Member((*above, name), "/".join((label, *folder)), read, is_mbox=True)

    def rest(self) -> Iterator[archive_members.Entry]:
        """The files that are in no message: contacts, calendars, and messages that are damaged."""
        used, faults = set[str](), dict[str, str]()
        for info in (each for infos in self._folders.values() for each in infos):
            try:
                emails = _emails(self._read(info, MAX_SIZE))
                used.update([info.filename], (name for each in emails for name, _ in _files(each)))
            except Malformed as problem:
                faults[info.filename] = f"It is damaged: {problem}."
        left = (i for i in self._archive.infolist() if not (i.filename in used or i.is_dir()))
        for entry in archive_members.zip_entries(self._archive, left, self._budget):
            yield replace(entry, fault=entry.fault or faults.get(entry.name, ""))
