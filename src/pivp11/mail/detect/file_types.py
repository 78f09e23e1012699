"""What a file or an attachment is, told by its first bytes and never by its name."""

import codecs
import re
from enum import Enum, auto

from pivp11.mail.buffers import Buffer, gather, windows
from pivp11.mail.cms import envelope
from pivp11.mail.mime import entities, transfer


class Kind(Enum):
    MESSAGE = auto()
    MBOX = auto()
    EMLX = auto()
    CMS = auto()  # as DER, base64 or PEM
    TNEF = auto()
    OLE = auto()  # an Outlook .msg, or an old Office document
    PST = auto()
    ZIP = auto()
    TAR = auto()
    COMPRESSED = auto()
    UNREADABLE_ARCHIVE = auto()
    OTHER = auto()


_MAGIC = {
    Kind.TNEF: rb"\x78\x9f\x3e\x22",
    Kind.OLE: rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    Kind.PST: rb"!BDN",
    Kind.ZIP: rb"PK\x03\x04",
    Kind.COMPRESSED: rb"\x1f\x8b\x08|BZh[1-9]1AY|\xfd7zXZ",
    Kind.UNREADABLE_ARCHIVE: rb"7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!\x1a",
    Kind.TAR: rb".{257}ustar[\0 ]",
}
_BINARY = re.compile(b"|".join(b"(%b)" % each for each in _MAGIC.values()), re.S)
_BINARY_KINDS = (Kind.OTHER, *_MAGIC)
_OF_MAIL = {b"from", b"to", b"cc", b"subject", b"received", b"return-path"}
_OF_MAIL |= {b"message-id", b"delivered-to", b"mime-version", b"content-type"}
MAIL_FIELD = re.compile(
    rb"^(?:%b|date|status|x-[!-9;-~]+)[ \t]*:" % b"|".join(_OF_MAIL), re.I | re.M
)
EMLX_COUNT = re.compile(rb"(\d{1,12})[ \t]*\r?\n")
_PLIST = re.compile(rb"\s*(?:<\?xml.{0,20000}</plist>\s*)?", re.S)
_ARMOUR = re.compile(rb"-----BEGIN [A-Z0-9 #]{1,40}-----\s*(?:[A-Za-z-]+: .*\s*)*")
_ARMOUR_END = re.compile(rb"-----END [A-Z0-9 #]{1,40}-----|\Z")
_BASE64_START = re.compile(rb"\s*M[A-Za-z0-9+/\s]{40}")
_BASE64_ONLY = re.compile(rb"[A-Za-z0-9+/\s]*+=*")
# Before a message's header: an mbox's separator, escaped or not, or what Outlook shows there.
_PRELUDE = re.compile(rb"[\r\n]*(?:(?:>*From |Microsoft Mail Internet Headers).*\n)*")
_WIDE = (
    (re.compile(rb"\xff\xfe\0\0|[^\0]\0\0\0[^\0]\0\0\0"), "utf-32-le"),
    (re.compile(rb"\0\0\xfe\xff|\0\0\0[^\0]\0\0\0[^\0]"), "utf-32-be"),
    (re.compile(rb"\xff\xfe|(?:[\t-~]\0){4}"), "utf-16-le"),
    (re.compile(rb"\xfe\xff|(?:\0[\t-~]){4}"), "utf-16-be"),
)
_CR_ENDS = re.compile(rb"[\r\n]*[^\r\n]+\r+[^\r\n]")
_DOUBLED_CR = re.compile(rb"[\r\n]*[^\r\n]+\r\r\n")


class Tidier:
    """Turns text as editors and old systems save it into 8-bit text with LF or CRLF."""

    def __init__(self, head: bytes) -> None:
        wide = next((name for mark, name in _WIDE if mark.match(head)), None)
        self._decoder = codecs.getincrementaldecoder(wide)("replace") if wide else None
        first = head.decode(wide, "replace").encode() if wide else head
        self._cr, self._doubled = _CR_ENDS.match(first), _DOUBLED_CR.match(first)
        self.is_needed = bool(wide or self._cr or self._doubled)
        self._held, self._started = b"", False

    def __call__(self, block: bytes) -> bytes:
        """An empty block is the end."""
        more = bool(block)
        if self._decoder:
            block = self._decoder.decode(block, not more).encode()
            block = block if self._started else block.removeprefix(codecs.BOM_UTF8)
        self._started = True
        if not (self._cr or self._doubled):
            return block
        block = self._held + block
        cut = max(len(block.rstrip(b"\r")), len(block) - 2) if more else len(block)
        block, self._held = block[:cut], block[cut:]
        if self._doubled:
            return block.replace(b"\r\r\n", b"\r\n")
        return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def tidied(data: Buffer) -> Buffer:
    head = bytes(data[: entities.HEAD])
    if of_binary(head):
        return data
    tidy = Tidier(head)
    if tidy.is_needed:
        data = gather(tidy(each) for part in (windows(data), [b""]) for each in part)
    while data[:3] == codecs.BOM_UTF8:
        data = memoryview(data)[3:]
    return data


def message_in(data: Buffer) -> entities.Entity:
    """Without any line that a program put before its header."""
    count, view = EMLX_COUNT.match(data), memoryview(data)
    if count and _PLIST.fullmatch(view, end := min(count.end() + int(count[1]), len(view))):
        view = view[count.end() : end]
    prelude = _PRELUDE.match(view)
    assert prelude is not None
    return entities.parse(view[prelude.end() :])


def is_mail(entity: entities.Entity) -> bool:
    """A vCard, a calendar and a manifest are also made of lines like a header's."""
    return entity.names[:1] != [b"begin"] and not _OF_MAIL.isdisjoint(entity.names)


def _is_header(text: bytes) -> bool:
    if MAIL_FIELD.match(text):
        return True
    fields = entities.parse(text).fields
    return any(map(MAIL_FIELD.match, fields)) or len(fields) > 3


def _base64_start(text: Buffer) -> int | None:
    armour = _ARMOUR.search(text, 0, entities.HEAD)
    for start in (0, armour.end()) if armour else (0,):
        if _BASE64_START.match(text, start):
            first = b"".join(transfer.from_base64(text[start : start + 200]))
            if envelope.content_type(first):
                return start
    return None


def of_binary(head: bytes) -> Kind | None:
    found = _BINARY.match(head)
    if found:
        return _BINARY_KINDS[found.lastindex or 0]
    return Kind.CMS if envelope.content_type(head) else None


def of(head: bytes) -> Kind:
    if binary := of_binary(head):
        return binary
    text = bytes(tidied(head[: entities.HEAD]))
    first = text.lstrip(b"\r\n")
    if first.startswith(b"From ") and not entities.HEADER_NAME.match(first):
        return Kind.MBOX
    if count := EMLX_COUNT.match(text):
        return Kind.EMLX if _is_header(text[count.end() :]) else Kind.OTHER
    prelude = _PRELUDE.match(text)
    if prelude and _is_header(text[prelude.end() :]):
        return Kind.MESSAGE
    return Kind.OTHER if _base64_start(text) is None else Kind.CMS


def cms_in(data: Buffer) -> tuple[memoryview, bytes]:
    """For Kind.CMS: the DER in a buffer that may be overwritten, and any text around it."""
    if envelope.content_type(data):
        ours = isinstance(data, memoryview) and not data.readonly
        return memoryview(data) if ours else gather([data]), b""
    text = memoryview(tidied(data))
    start = _base64_start(text) or 0
    found = _BASE64_ONLY.match(text, start)
    assert found is not None
    armour, end = _ARMOUR.search(text, 0, start), _ARMOUR_END.search(text, found.end())
    around = (
        text[: armour.start() if armour else 0],
        text[end.end() if armour and end else found.end() :],
    )
    return gather(transfer.from_base64(text[start : found.end()])), b"".join(around).strip()
