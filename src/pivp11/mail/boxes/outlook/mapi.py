"""An Outlook item as its properties (MS-OXPROPS), whichever file it came from."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from enum import IntEnum

from pivp11.mail.boxes.outlook import code_pages
from pivp11.mail.buffers import Buffer

MAX_DEPTH = 16  # of attached messages
INTEGER, OBJECT, STRING8, UNICODE, TIME, BINARY = 0x03, 0x0D, 0x1E, 0x1F, 0x40, 0x102
KINDS = frozenset((INTEGER, OBJECT, STRING8, UNICODE, TIME, BINARY))
EMBEDDED_MESSAGE, EMBEDDED_OBJECT = 5, 6  # an attachment's method
LINKS = (2, 3, 4, 7)  # the methods of those that are kept elsewhere
_EPOCH, _TICKS = datetime(1601, 1, 1, tzinfo=UTC), 10_000_000  # in a second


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
    SIZE = 0x0E20  # of an attachment, with its other properties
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
    ICON = 0x3709  # read only because it counts towards SIZE
    LINK = 0x370D
    MIME_TYPE = 0x370E
    CONTENT_ID = 0x3712
    SMTP_ADDRESS = 0x39FE
    INTERNET_CODE_PAGE = 0x3FDE
    LOCALE = 0x3FF1
    CODE_PAGE = 0x3FFD
    SENDER_SMTP = 0x5D01
    AUTHOR_SMTP = 0x5D02


TAGS = frozenset(map(int, Tag))
_NOT_MAIL = (
    *("contact", "distlist", "abchperson", "appointment", "task", "stickynote", "activity"),
    *("configuration", "microsoft", "ole.class"),
)


@dataclass
class Properties:
    values: dict[int, tuple[int, Buffer]] = field(default_factory=dict)  # with each one's type
    unread: tuple[int, ...] = ()  # those that are there, and could not be read
    encodings: tuple[str, ...] = (code_pages.WESTERN,)  # of 8-bit strings

    def only(self, tags: Iterable[Tag], size: int = 600) -> "Properties":
        found = ((tag, *self.values[tag]) for tag in tags if tag in self.values)
        return Properties(
            {tag: (kind, bytes(value[:size])) for tag, kind, value in found}, unread=self.unread
        )

    def raw(self, tag: Tag) -> Buffer:
        return self.values.get(tag, (0, b""))[1]

    def number(self, tag: Tag, default: int = 0) -> int:
        return int.from_bytes(self.raw(tag)[:4], "little") if tag in self.values else default

    def text(self, *tags: Tag) -> str:
        """The first that is not empty."""
        for tag in tags:
            if tag in self.values:
                kind, data = self.values[tag]
                if kind == UNICODE:
                    found = str(data, "utf-16-le", "replace")
                else:
                    found = code_pages.string(data, self.encodings)
                if found := found.partition("\0")[0]:
                    return found
        return ""

    def time(self, *tags: Tag) -> datetime | None:
        for tag in tags:
            with suppress(OverflowError):
                ticks = int.from_bytes(self.raw(tag)[:8], "little")
                moment = _EPOCH + timedelta(seconds=ticks // _TICKS)
                if 1900 < moment.year < 4500:  # Outlook's "none" is in 4501
                    return moment
        return None

    def settle_code_page(self, inherited: str) -> str:
        internet = code_pages.codec(self.number(Tag.INTERNET_CODE_PAGE))
        internet = internet or code_pages.in_meta(self.raw(Tag.HTML))
        own = code_pages.of_strings(self.number(Tag.CODE_PAGE), self.number(Tag.LOCALE), internet)
        self.encodings = own or (inherited,)
        return self.encodings[0]


def properties(given: Mapping[Tag, str | int | datetime]) -> Properties:
    found = Properties()
    for tag, value in given.items():
        if isinstance(value, str):
            found.values[tag] = UNICODE, value.encode("utf-16-le", "replace")
        elif isinstance(value, int):
            found.values[tag] = INTEGER, value.to_bytes(4, "little")
        else:
            ticks = max(int((value - _EPOCH).total_seconds()), 0) * _TICKS
            found.values[tag] = TIME, ticks.to_bytes(8, "little")
    return found


@dataclass
class Attachment:
    properties: Properties
    data: Buffer | None = None
    item: "Item | None" = None
    is_object: bool = False  # its data is an OLE object


@dataclass
class Item:
    properties: Properties
    recipients: list[Properties] = field(default_factory=list)
    attachments: list[Attachment] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # parts that could not be read
    code_page: str = ""  # of the file that it is in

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

    def settle_code_page(self, inherited: str = code_pages.WESTERN) -> None:
        page = self.properties.settle_code_page(self.code_page or inherited)
        for each in (*self.recipients, *(each.properties for each in self.attachments)):
            each.encodings = self.properties.encodings
        for attachment in self.attachments:
            if attachment.item:
                attachment.item.settle_code_page(page)
