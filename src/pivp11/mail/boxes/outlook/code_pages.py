"""Windows code pages, as Python's codecs.

The numbers are from Microsoft's "Code Page Identifiers", and the languages from MS-LCID.
"""

import codecs
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

from pivp11.mail.buffers import Buffer

WESTERN = "cp1252"
# Those that Python does not know as "cp" and the number.
_CODECS = {
    **{28590 + n: f"iso8859-{n}" for n in (*range(1, 10), 13, 15)},
    **dict.fromkeys((50220, 50221, 50222), "iso2022_jp"),
    **dict.fromkeys((10008, 20936, 50227, 51936), "gb2312"),
    **dict.fromkeys((10003, 20949, 51949), "euc_kr"),
    **dict.fromkeys((20932, 51932), "euc_jp"),
    **dict.fromkeys((10007, 10017), "mac-cyrillic"),
    **dict.fromkeys((20105, 20127), "ascii"),
}
_CODECS |= {708: "iso8859-6", 38598: "iso8859-8", 20866: "koi8-r", 21866: "koi8-u"}
_CODECS |= {1200: "utf-16-le", 1201: "utf-16-be", 12000: "utf-32-le", 12001: "utf-32-be"}
_CODECS |= {10000: "mac-roman", 10001: "shift_jis", 10002: "big5", 10004: "mac-arabic"}
_CODECS |= {10006: "mac-greek", 10010: "mac-romanian", 10029: "mac-latin2", 10079: "mac-iceland"}
_CODECS |= {10081: "mac-turkish", 10082: "mac-croatian", 20273: "cp273", 20424: "cp424"}
_CODECS |= {50225: "iso2022_kr", 52936: "hz", 54936: "gb18030", 65000: "utf-7"}
_LABELS = {"x-sjis": 932, "windows-31j": 932, "gb_2312-80": 936, "gb_2312": 936, "cn-big5": 950}
_LABELS |= {"x-big5": 950, "mac-ce": 10029, "mac-ukrainian": 10017, "koi": 20866, "koi8": 20866}
_LABELS |= {"koi8-ru": 21866, "logical": 38598, "visual": 28598, "unicode-1-1-utf-8": 65001}
# Windows writes the wider of these under the name of the narrower.
_WIDER = {"iso8859-1": WESTERN, "iso8859-9": "cp1254", "iso8859-11": "cp874", "tis-620": "cp874"}
_WIDER |= {"shift_jis": "cp932", "iso2022_jp": "iso2022_jp_ext", "gb2312": "gbk"}
_WIDER |= {"euc_kr": "cp949", "big5": "cp950"}
# Each ANSI page, with the other codecs of its script, and its languages. A whole locale is given
# where it differs from its language.
_ANSI = {
    "cp874": ("", "1E"),
    "cp932": ("iso2022_jp_ext euc_jp", "11"),
    "gbk": ("gb18030 hz", "0804 1004 7804"),
    "cp949": ("iso2022_kr johab", "12"),
    "cp950": ("big5hkscs", "04"),
    "cp1250": ("iso8859-2 cp852 mac-latin2", "05 0E 15 18 1A 1B 1C 24 42"),
    "cp1251": (
        "iso8859-5 koi8-r koi8-u cp855 cp866 mac-cyrillic",
        "02 19 22 23 28 2F 3F 40 44 50 6D 85 0C1A 1C1A 201A 281A 301A 641A 6C1A "
        "082C 742C 0843 7843",
    ),
    WESTERN: (
        "iso8859-15 cp437 cp850 mac-roman",
        "03 06 07 09 0A 0B 0C 0F 10 13 14 16 17 1D 21 2D 2E 32 34 35 36 38 3B 3C 3E 41 52 56 5D 5F "
        "62 64 67 68 6A 6B 6C 6E 6F 70 71 74 75 76 7A 7C 7E 7F 82 83 84 86 87 88 91",
    ),
    "cp1253": ("iso8859-7 cp737 cp869 mac-greek", "08"),
    "cp1254": ("iso8859-3 cp857 mac-turkish", "1F 2C 43"),
    "cp1255": ("iso8859-8 cp862", "0D"),
    "cp1256": ("iso8859-6 cp720 cp864", "01 20 29 59 80 8C 92 045F 0846"),
    "cp1257": ("iso8859-4 iso8859-13 cp775", "25 26 27"),
    "cp1258": ("", "2A"),
}
_BY_CODEC = {name: ansi for ansi, (same, _) in _ANSI.items() for name in (ansi, *same.split())}
_BY_LOCALE = {int(n, 16): ansi for ansi, (_, used) in _ANSI.items() for n in used.split()}
_ENGLISH = 0x09
# Of Python's codecs, those that are charsets.
_CHARSET = re.compile(r"cp|iso|mac-|koi8|euc_|gb|big5|hz|johab|ascii|utf-[78]")
_IN_MIME = {"cp932": "shift_jis", "cp949": "euc-kr", "cp950": "big5", "euc_jp": "euc-jp"}
_IN_MIME |= {"iso2022_jp_ext": "iso-2022-jp", "iso2022_kr": "iso-2022-kr"}
_NUMBERED = re.compile(r"(?:cp|windows-|dos-|ibm)(\d{1,5})")
_META = re.compile(
    rb"""<(?:meta|\?xml)\s[^<>]{0,300}?(?:charset|encoding)\W{1,5}([\w.:-]{1,40})""", re.I
)
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN_WORD = re.compile(rb"(?<![A-Za-z\x80-\xff])[\x80-\xff]{2,}(?![A-Za-z\x80-\xff])")
_COMMON_LETTERS = set("äöüßéèàÄÖÜ".encode(WESTERN))
_NOT_WESTERN = re.compile(
    rb"[\x81\x83\x86-\x90\x98\x9a\x9b\x9d-\x9f\xa4-\xa6\xa8\xac\xaf\xb1\xb3\xb8\xb9]"
)


@lru_cache(256)
def codec(page: int) -> str:
    """Empty for one that is not known."""
    with suppress(LookupError):
        name = _CODECS.get(page) or codecs.lookup(f"cp{page:03}").name
        return _WIDER.get(name, name)
    return ""


def _labelled(label: str) -> str:
    label = re.sub(r"^x-(?!sjis)|(?<=8859-\d)-[ie]$", "", label.lower())
    if numbered := _NUMBERED.fullmatch(label):
        return codec(int(numbered[1]))
    with suppress(LookupError):
        name = codec(_LABELS[label]) if label in _LABELS else codecs.lookup(label).name
        name = _WIDER.get(name, name)
        return name if _CHARSET.match(name) else ""
    return ""


def in_meta(html: Buffer) -> str:
    found = _META.search(html, 0, 1 << 16)
    return _labelled(found[1].decode()) if found else ""


def of_strings(page: int, locale: int, internet: str) -> tuple[str, ...]:
    """What an item's 8-bit strings may be in, the likeliest first."""
    stated = codec(page)
    if stated and stated != "ascii" and not stated.startswith(("utf-16", "utf-32")):
        return (stated,)
    by_locale = _BY_LOCALE.get(locale & 0xFFFF) or _BY_LOCALE.get(locale & 0x3FF)
    both = by_locale, _BY_CODEC.get(internet)
    # English needs no 8-bit letters, and is what a program states when it does not know.
    return tuple(filter(None, both[::-1] if locale & 0x3FF == _ENGLISH else both))


def _first_fit(data: Buffer, names: Sequence[str]) -> str | None:
    for name in names:
        with suppress(UnicodeError):
            return str(data, name)
    return None


def _looks_western(data: Buffer) -> bool:
    words = b"".join(_FOREIGN_WORD.findall(data, 0, 1 << 16))
    return len(set(words) - _COMMON_LETTERS) < 3 and not _NOT_WESTERN.search(data)


def string(data: Buffer, names: Sequence[str]) -> str:
    if names[0] == WESTERN != names[-1] and not _looks_western(data):
        names = names[::-1]
    text = _first_fit(data, names) or str(data, names[0], "replace")
    return text.encode(errors="replace").decode()  # UTF-7 can give half of a character


def html(data: bytes, page: int, of_item: Sequence[str]) -> tuple[bytes, str]:
    """With its charset. That is UTF-8, which every client reads, unless a byte would be lost."""
    names = [name for mark, name in _MARKS.items() if data.startswith(mark)]
    names += (each for each in (codec(page), in_meta(data)) if each not in ("", "ascii"))
    if page and not (names or codec(page) or data.isascii()):
        return data, f"x-cp{page}"
    if page == 50222:  # it shifts to its kana, where the others escape
        data = data.replace(b"\x0e", b"\x1b(I").replace(b"\x0f", b"\x1b(B")
    if "euc_jp" in names:  # which lacks the circled numbers that Windows has
        names.append("euc_jis_2004")
    if _first_fit(data, ["utf-8"]) is not None:
        names += [] if names and data.isascii() else ["utf-8"]
    elif not names or data.decode(errors="ignore").isascii():  # no character of it is UTF-8
        names = [each for each in names if each != "utf-8"] or [*of_item]
    if (text := _first_fit(data, names)) is not None:
        return text.rstrip("\0").encode(errors="replace"), "utf-8"
    label = names[0].replace("cp125", "windows-125").replace("iso8", "iso-8").removesuffix("-sig")
    return data.rstrip(b"\0"), _IN_MIME.get(names[0], label)
