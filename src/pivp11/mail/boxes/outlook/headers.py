"""The header of an Outlook item: the one it arrived with, or one made from its properties."""

import re
from email.header import Header
from email.utils import format_datetime

from pivp11.mail import mime
from pivp11.mail.boxes.outlook.mapi import Item, Tag
from pivp11.mail.detect import kinds

_CONTROL = re.compile(r"[\0-\x1f\x7f\x85\u2028\u2029]+")
_ADDRESS = re.compile(r"[^\s<>@\",;]+@[^\s<>@\",;]+")
_RECIPIENTS = {1: ("To", Tag.DISPLAY_TO), 2: ("Cc", Tag.DISPLAY_CC), 3: ("Bcc", Tag.DISPLAY_BCC)}
_AUTHOR = Tag.AUTHOR_NAME, Tag.AUTHOR_SMTP, Tag.AUTHOR_ADDRESS
_SENDER = Tag.SENDER_NAME, Tag.SENDER_SMTP, Tag.SENDER_ADDRESS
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


def _made(item: Item) -> dict[str, str]:
    given = item.properties
    author, sender = (
        _mailbox(given.text(name), given.text(*rest)) for name, *rest in (_AUTHOR, _SENDER)
    )
    same = given.text(Tag.AUTHOR_NAME) in ("", given.text(Tag.SENDER_NAME))
    if same and "@" in given.text(*_SENDER[1:]):
        author = sender
    made = {"From": author or sender, "Sender": "" if same else sender}
    for kind, (name, shown) in _RECIPIENTS.items():
        listed = [
            _mailbox(each.text(Tag.NAME), each.text(Tag.SMTP_ADDRESS, Tag.ADDRESS))
            for each in item.recipients
            if each.number(Tag.RECIPIENT_TYPE, 1) & 0xF == kind
        ] or [_mailbox(each, "") for each in given.text(shown).split(";")]
        made[name] = ",\n ".join(filter(None, listed))
    date = given.time(Tag.SENT, Tag.DELIVERED, Tag.CREATED)
    return made | {
        "Subject": _encoded(_clean(item.subject)),
        "Date": format_datetime(date) if date else "",
        "Message-ID": _clean(given.text(Tag.MESSAGE_ID)),
        "In-Reply-To": _clean(given.text(Tag.IN_REPLY_TO)),
        "References": "\n ".join(_clean(given.text(Tag.REFERENCES)).split()),
        "Importance": {0: "low", 2: "high"}.get(given.number(Tag.IMPORTANCE, 1), ""),
    }


def of(item: Item) -> tuple[bytes, ...]:
    text = item.properties.text(Tag.HEADERS).replace("\r\n", "\n").replace("\r", " ")
    arrived = kinds.message_in(text.replace("\0", "").encode() + b"\n").without(*_REPLACED)
    made = {name: value for name, value in _made(item).items() if value}
    missing = [name for name in made if not arrived.header(name.lower().encode())]
    names = {name.lower().encode() for name in missing}
    kept = (field for field in arrived.fields if mime.name_of(field) not in names)
    return (
        *kept,
        *(f"{name}: {made[name]}\n".encode() for name in missing),
        b"MIME-Version: 1.0\n",
    )


def status(item: Item) -> tuple[bytes, ...]:
    """Whether it was read, answered or flagged, as Thunderbird and as other readers keep that."""
    given = item.properties
    read, verb = given.number(Tag.FLAGS) & _READ, given.number(Tag.LAST_VERB)
    replied, flagged = verb in _REPLIED, given.number(Tag.FLAG_STATUS) == _FLAGGED
    return mime.status_fields(bool(read), replied, flagged, verb == _FORWARDED)


def separator(item: Item) -> bytes:
    date = item.properties.time(Tag.DELIVERED, Tag.SENT, Tag.CREATED)
    return f"From - {date.ctime() if date else 'Thu Jan  1 00:00:00 1970'}\n".encode()
