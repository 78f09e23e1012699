"""An Outlook item as its properties (MS-OXPROPS), whichever file it came from."""

import codecs
import shlex
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from enum import IntEnum
from importlib.util import find_spec

from pivp11.errors import Unsupported
from pivp11.mail.buffers import Buffer

MAX_DEPTH = 16  # of attached messages
INTEGER, OBJECT, STRING8, UNICODE, TIME, BINARY = 0x03, 0x0D, 0x1E, 0x1F, 0x40, 0x102
ROOT_FOLDER = 0x122
EMBEDDED_MESSAGE = 5  # an attachment's method
LINKS = (2, 3, 4, 7)  # the methods of those that are kept elsewhere
_EPOCH = datetime(1601, 1, 1, tzinfo=UTC)


class Tag(IntEnum):
    IMPORTANCE = 0x0017
    CLASS = 0x001A
    SUBJECT = 0x0037
    SENT = 0x0039
    AUTHOR_NAME = 0x0042
    AUTHOR_ADDRESS = 0x0065
    HEADERS = 0x007D
    RECIPIENT_TYPE = 0x0C15
    SENDER_NAME = 0x0C1A
    SENDER_ADDRESS = 0x0C1F
    DISPLAY_BCC = 0x0E02
    DISPLAY_CC = 0x0E03
    DISPLAY_TO = 0x0E04
    DELIVERED = 0x0E06
    FLAGS = 0x0E07
    TEXT = 0x1000
    REPORT_TEXT = 0x1001
    RTF = 0x1009
    HTML = 0x1013
    MESSAGE_ID = 0x1035
    REFERENCES = 0x1039
    IN_REPLY_TO = 0x1042
    LAST_VERB = 0x1081
    FLAG_STATUS = 0x1090
    NAME = 0x3001
    ADDRESS = 0x3003
    CREATED = 0x3007
    TOP_FOLDER = 0x35E0
    CONTENT_COUNT = 0x3602
    FOLDER_CLASS = 0x3613
    DATA = 0x3701
    SHORT_FILENAME = 0x3704
    METHOD = 0x3705
    FILENAME = 0x3707
    LINK = 0x370D
    MIME_TYPE = 0x370E
    CONTENT_ID = 0x3712
    SMTP_ADDRESS = 0x39FE
    INTERNET_CODE_PAGE = 0x3FDE
    LOCALE = 0x3FF1
    CODE_PAGE = 0x3FFD
    SENDER_SMTP = 0x5D01
    AUTHOR_SMTP = 0x5D02


TAGS = frozenset(Tag)
_CHARSETS = {
    **{28590 + n: f"iso-8859-{n}" for n in (*range(1, 10), 13, 15)},
    **{n: f"windows-{n}" for n in range(1250, 1259)},
    **dict.fromkeys((50220, 50221, 50222), "iso-2022-jp"),
    932: "shift_jis",
    936: "gbk",
    949: "euc-kr",
    950: "big5",
    10000: "macintosh",
    20866: "koi8-r",
    21866: "koi8-u",
    51932: "euc-jp",
    51949: "euc-kr",
    54936: "gb18030",
    20127: "windows-1252",
    65000: "utf-7",
    65001: "utf-8",
}
# The Windows code page that goes with an Internet one, and with a language.
_ANSI_PAGES = {
    932: ((50220, 50221, 50222, 51932), (0x11,)),
    936: ((54936,), (0x804,)),
    949: ((51949,), (0x12,)),
    950: ((), (0x04,)),
    1250: ((28592,), (0x05, 0x0E, 0x15, 0x18, 0x1B, 0x24)),
    1251: ((20866, 21866, 28595), (0x02, 0x19, 0x22, 0x23)),
    1253: ((28597,), (0x08,)),
    1254: ((28599,), (0x1F,)),
    1255: ((28598,), (0x0D,)),
    1256: ((28596,), (0x01,)),
}
_NOT_MAIL = (
    *("contact", "distlist", "abchperson", "appointment", "task", "stickynote", "activity"),
    *("configuration", "microsoft", "ole.class"),
)


def need(module: str) -> None:
    try:
        found = find_spec(module) and find_spec("compressed_rtf")
    except (ImportError, ValueError):
        found = None
    if not found:
        command = f"{shlex.quote(sys.executable)} -m pip install 'pivp11[outlook]'"
        raise Unsupported(f"Outlook files need more libraries; run `{command}`.")


def charset(code_page: int) -> str:
    return _CHARSETS.get(code_page) or codec(code_page)


def codec(code_page: int) -> str:
    with suppress(LookupError):
        return codecs.lookup(f"cp{code_page}").name
    return _CHARSETS.get(code_page, "cp1252")


@dataclass
class Properties:
    values: dict[int, tuple[int, Buffer]] = field(default_factory=dict)  # with each one's type
    code_page: int = 1252  # of 8-bit strings

    def raw(self, tag: Tag) -> Buffer:
        return self.values.get(tag, (0, b""))[1]

    def number(self, tag: Tag, default: int = 0) -> int:
        return int.from_bytes(self.raw(tag)[:4], "little") if tag in self.values else default

    def text(self, *tags: Tag) -> str:
        """The first that is not empty."""
        for kind, data in (self.values[tag] for tag in tags if tag in self.values):
            encoding = "utf-16-le" if kind == UNICODE else codec(self.code_page)
            if found := str(data, encoding, "replace").partition("\0")[0]:
                return found
        return ""

    def time(self, *tags: Tag) -> datetime | None:
        for tag in tags:
            with suppress(OverflowError):
                ticks = int.from_bytes(self.raw(tag)[:8], "little")
                moment = _EPOCH + timedelta(seconds=ticks // 10_000_000)
                if 1900 < moment.year < 4500:  # Outlook's "none" is in 4501
                    return moment
        return None

    def settle_code_page(self, inherited: int) -> int:
        internet, locale = self.number(Tag.INTERNET_CODE_PAGE), self.number(Tag.LOCALE)
        by_internet = (p for p, (same, _) in _ANSI_PAGES.items() if internet in (p, *same))
        by_locale = (
            p for p, (_, used) in _ANSI_PAGES.items() if {locale, locale & 0x3FF} & {*used}
        )
        stated = self.number(Tag.CODE_PAGE) or (internet if 1250 <= internet <= 1258 else 0)
        self.code_page = stated or next(by_internet, 0) or next(by_locale, 0) or inherited
        return self.code_page


@dataclass
class Attachment:
    properties: Properties
    data: Buffer | None = None
    item: "Item | None" = None


@dataclass
class Item:
    properties: Properties
    recipients: list[Properties] = field(default_factory=list)
    attachments: list[Attachment] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # parts that could not be read

    @property
    def kind(self) -> str:
        return self.properties.text(Tag.CLASS)[:100]

    @property
    def is_mail(self) -> bool:
        """A class that is not known counts as mail, so that it is kept."""
        name = self.kind.lower() + "."
        mail = name.startswith("ipm.microsoft mail")
        return mail or not name.startswith(tuple(f"ipm.{each}." for each in _NOT_MAIL))

    @property
    def subject(self) -> str:
        subject = self.properties.text(Tag.SUBJECT)
        return subject[2:] if subject.startswith("\1") else subject  # the length of its "Re: "

    def settle_code_page(self, inherited: int = 1252) -> None:
        page = self.properties.settle_code_page(inherited)
        for each in (*self.recipients, *(each.properties for each in self.attachments)):
            each.code_page = page
        for attachment in self.attachments:
            if attachment.item:
                attachment.item.settle_code_page(page)
