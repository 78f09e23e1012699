"""The header of an Outlook item: the one it arrived with, or one made from its properties."""

import re
from collections.abc import Container, Iterator
from email.header import Header
from email.utils import format_datetime
from functools import lru_cache

from pivp11.mail.boxes.outlook.mapi import Item, Properties, Tag
from pivp11.mail.detect import file_types
from pivp11.mail.mime import entities

_CONTROL = re.compile(r"[\0-\x1f\x7f\x85\u2028\u2029]+")
_ADDRESS = re.compile(r"[^\s<>@\",;]+@[^\s<>@\",;]+")
_RECIPIENTS = {1: ("To", Tag.DISPLAY_TO), 2: ("Cc", Tag.DISPLAY_CC), 3: ("Bcc", Tag.DISPLAY_BCC)}
_AUTHOR = Tag.AUTHOR_NAME, Tag.AUTHOR_SMTP, Tag.AUTHOR_ADDRESS
_SENDER = Tag.SENDER_NAME, Tag.SENDER_SMTP, Tag.SENDER_ADDRESS
_THREAD = {
    "Message-ID": Tag.MESSAGE_ID,
    "In-Reply-To": Tag.IN_REPLY_TO,
    "References": Tag.REFERENCES,
}
_IMPORTANCE = {0: "low", 2: "high"}
_READ, _FLAGGED = 1, 2  # of the flags, and of the flag status
_REPLIED, _FORWARDED = (102, 103), 104  # verbs
_REPLACED = b"content-", b"mime-version", b"status", b"x-status", b"x-mozilla-status"
_MAX_VALUE = 1 << 14


def _clean(text: str) -> str:
    return _CONTROL.sub(" ", text[:_MAX_VALUE]).strip()


def _encoded(text: str) -> str:
    plain = text.isascii() and "=?" not in text and len(text) < 900
    return text if plain else Header(text, "utf-8", header_name="Subject").encode()


def _quoted(text: str) -> str:
    return '"' + re.sub(r'["\\]', r"\\\g<0>", text) + '"'


def mailbox(name: str, address: str) -> str:
    return _mailbox(name[:1000], address[:1000])


@lru_cache(1024)  # an archive names the same people over and over
def _mailbox(name: str, address: str) -> str:
    name, address = _clean(name)[:300], _clean(address)[:400]
    if not address and _ADDRESS.fullmatch(name.strip("'")):
        address = name.strip("'")
    shown = _quoted(name) if _encoded(name) == name else _encoded(name)
    if not address:
        return name and f"{shown} :;"  # an empty group is the one way to give a name alone
    if not _ADDRESS.fullmatch(address):  # Exchange's own, as /O=AGENCY/CN=NAME
        address = _quoted(address) + "@exchange.invalid"
    return address if name in ("", address) else f"{shown} <{address}>"


def _senders(given: Properties) -> tuple[str, str]:
    author, sender = (mailbox(given.text(n), given.text(*rest)) for n, *rest in (_AUTHOR, _SENDER))
    same = given.text(Tag.AUTHOR_NAME) in ("", given.text(Tag.SENDER_NAME))
    if same and "@" in given.text(*_SENDER[1:]):
        author = sender
    return author or sender, "" if same else sender


def _made(item: Item, has: Container[bytes]) -> Iterator[tuple[str, str]]:
    """What the header that it has may lack."""
    given = item.properties
    yield from zip(("From", "Sender"), _senders(given), strict=True)
    for kind, (name, shown) in _RECIPIENTS.items():
        if name.lower().encode() not in has:
            listed = [
                mailbox(each.text(Tag.NAME), each.text(Tag.SMTP_ADDRESS, Tag.ADDRESS))
                for each in item.recipients
                if each.number(Tag.RECIPIENT_TYPE, 1) & 0xF == kind
            ] or [mailbox(each, "") for each in given.text(shown).split(";") if each]
            yield name, ",\n ".join(filter(None, listed))
    if b"subject" not in has:
        yield "Subject", _encoded(_clean(item.subject))
    if b"date" not in has and (date := given.time(Tag.SENT, Tag.DELIVERED, Tag.CREATED)):
        yield "Date", format_datetime(date)
    for name, tag in _THREAD.items():
        if tag in given.values:
            value = _clean(given.text(tag))
            yield name, "\n ".join(value.split()) if tag is Tag.REFERENCES else value
    yield "Importance", _IMPORTANCE.get(given.number(Tag.IMPORTANCE, 1), "")


def of(item: Item) -> tuple[bytes, ...]:
    arrived: list[tuple[bytes, bytes]] = []
    if text := item.properties.text(Tag.HEADERS).replace("\r\n", "\n").replace("\r", " "):
        parsed = file_types.message_in(text.encode() + b"\n")
        arrived += zip(parsed.names, parsed.fields, strict=True)
    has = {name for name, field in arrived if field.partition(b":")[2].strip()}
    made = {
        key: f"{name}: {value}\n".encode()
        for name, value in _made(item, has)
        if value and (key := name.lower().encode()) not in has
    }
    kept = [field for name, field in arrived if not (name in made or name.startswith(_REPLACED))]
    return (*kept, *made.values(), b"MIME-Version: 1.0\n")


def status(item: Item) -> tuple[bytes, ...]:
    """Whether it was read, answered or flagged, as Thunderbird and as other readers keep that."""
    given = item.properties
    read, verb = given.number(Tag.FLAGS) & _READ, given.number(Tag.LAST_VERB)
    replied, flagged = verb in _REPLIED, given.number(Tag.FLAG_STATUS) == _FLAGGED
    return entities.status_fields(bool(read), replied, flagged, verb == _FORWARDED)


def separator(item: Item) -> bytes:
    date = item.properties.time(Tag.DELIVERED, Tag.SENT, Tag.CREATED)
    return f"From - {date.ctime() if date else 'Thu Jan  1 00:00:00 1970'}\n".encode()
