"""The text of an RTF body, or the HTML that Outlook wrapped in it (MS-OXRTFEX).

striprtf drops the wrapped HTML's tags. rtfparse recovers them, but its renderer ignores a font's
code page and loses Unicode escapes. RTFDE is under the LGPL, and refuses a body with no font table.
"""

import re
from dataclasses import dataclass, replace

from pivp11.errors import Malformed
from pivp11.mail.boxes.outlook import code_pages

_MAX_DEPTH = 1000
_TOKEN = re.compile(
    rb"\\([a-zA-Z]{1,32})(-?\d{1,10})? ?|\\'([0-9a-fA-F]{2})|\\(.)|([{}])|([^\\{}\r\n]+)", re.S
)
_HIDDEN = {b"fonttbl", b"colortbl", b"stylesheet", b"info", b"pict", b"objdata", b"pntext"}
_CHARACTERS = {
    **dict.fromkeys((b"par", b"line", b"row", b"\n", b"\r"), "\n"),
    b"tab": "\t",
    b"cell": "\t",
    b"~": "\xa0",
    b"_": "-",
    b"bullet": "\u2022",
    b"lquote": "\u2018",
    b"rquote": "\u2019",
    b"ldblquote": "\u201c",
    b"rdblquote": "\u201d",
    b"endash": "\u2013",
    b"emdash": "\u2014",
}
_FONT = re.compile(rb"\\f(\d{1,10})[^;{}]{0,100}?\\fcharset(\d{1,3})")
_FONT_PAGES = {128: 932, 129: 949, 134: 936, 136: 950, 161: 1253, 162: 1254, 163: 1258}
_FONT_PAGES |= {0: 1252, 177: 1255, 178: 1256, 186: 1257, 204: 1251, 222: 874, 238: 1250}
_FONT_PAGES |= {77: 10000, 130: 1361, 254: 437, 255: 850}


def holds_html(rtf: bytes) -> bool:
    return b"\\fromhtml" in rtf[:200]


def holds_only_text(rtf: bytes) -> bool:
    return b"\\fromtext" in rtf[:200]


@dataclass
class _Group:
    page: int = 1252
    hidden: bool = False
    only_rtf: bool = False  # added to make the HTML show as RTF
    fallback: int = 1  # characters that follow each \u


def content(rtf: bytes) -> str:
    pages = {int(font): _FONT_PAGES.get(int(kind)) for font, kind in _FONT.findall(rtf)}
    groups, found, pending = [_Group()], list[str](), bytearray()
    position, skip, default, starred = 0, 0, 1252, False

    def put(text: str) -> None:
        if pending:  # kept until now, as a character may have two bytes
            codec = code_pages.codec(groups[-1].page) or code_pages.WESTERN
            found.append(pending.decode(codec, "replace"))
            pending.clear()
        if text and not (groups[-1].hidden or groups[-1].only_rtf):
            found.append(text)

    while token := _TOKEN.search(rtf, position):
        word, digits, hexadecimal, symbol, brace, text = token.groups()
        position, group, number = token.end(), groups[-1], int(digits or 1)
        if hexadecimal or text or symbol in (b"\\", b"{", b"}"):
            data = bytes([int(hexadecimal, 16)]) if hexadecimal else text or symbol
            if not (group.hidden or group.only_rtf):
                pending += data[skip:]
            skip = max(0, skip - len(data))
            continue
        put(_CHARACTERS.get(word or symbol, ""))
        if brace == b"{":
            groups.append(replace(group))
            if len(groups) > _MAX_DEPTH:
                raise Malformed("its RTF body is nested too deeply")
        elif brace and groups[1:]:
            groups.pop()
        elif word == b"htmltag":
            group.only_rtf, group.page = False, default
        elif starred or word in _HIDDEN:
            group.hidden = True
        elif word == b"htmlrtf":
            group.only_rtf = bool(number)
        elif word == b"ansicpg":
            default = group.page = number
        elif word == b"f":
            group.page = pages.get(number) or default
        elif word == b"uc":
            group.fallback = max(number, 0)
        elif word == b"u":
            put(chr(number & 0xFFFF))
        position += max(number, 0) if word == b"bin" else 0
        skip, starred = group.fallback if word == b"u" else 0, symbol == b"*"
    put("")
    return "".join(found).encode("utf-16", "surrogatepass").decode("utf-16", "replace")
