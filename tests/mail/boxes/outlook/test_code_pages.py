"""Text in Outlook's items, in every script."""

from random import Random

import compressed_rtf
import pytest

from pivp11.errors import Malformed
from pivp11.mail.boxes.outlook import rtf_compression
from support.mail import body
from support.outlook import note
from support.pst import pst

RUSSIAN, HEBREW, JAPANESE, CHINESE, KOREAN = "Привет", "שלום", "日本語", "汉语", "한국어"


def narrow(text, codec):
    return 0x1E, text.encode(codec)


def html_of(message):
    return message.get_body(("html",)).get_content().strip()


@pytest.mark.parametrize(
    ("page", "codec", "text"),
    [
        (38598, "iso8859-8", HEBREW),
        (20932, "euc-jp", JAPANESE),
        (50221, "iso2022-jp-ext", JAPANESE + "ｶﾅ"),
        (932, "cp932", JAPANESE + "①"),
        (51932, "euc_jis_2004", "①会議"),
        (65001, "cp1252", "Grüße"),
        (51936, "gb2312", CHINESE),
        (52936, "hz", CHINESE),
        (50225, "iso2022-kr", KOREAN),
        (949, "cp949", KOREAN + "똠"),
        (874, "cp874", "สวัสดี"),
        (708, "iso8859-6", "سلام"),
        (10007, "mac-cyrillic", RUSSIAN),
        (866, "cp866", RUSSIAN),
        (28591, "cp1252", "€é"),
        (28603, "iso8859-13", "ąčę"),
        (1200, "utf-16-le", RUSSIAN),
        (65000, "utf-7", RUSSIAN),
        (20127, "utf-8", RUSSIAN),
        (0, "utf-16", RUSSIAN),
    ],
)
def test_html_is_read_in_its_code_page(saved, page, codec, text):
    item = note("x", HTML=f"<p>{text}</p>".encode(codec), INTERNET_CODE_PAGE=page)
    assert html_of(saved(item)[0]) == f"<p>{text}</p>"


@pytest.mark.parametrize("stated", [{}, {"INTERNET_CODE_PAGE": 20127}])
@pytest.mark.parametrize(
    ("meta", "codec", "text"),
    [
        ('<meta charset="koi8-r">', "koi8-r", RUSSIAN),
        (
            "<META HTTP-EQUIV=Content-Type\nCONTENT='text/html; charset=Shift_JIS'>",
            "cp932",
            JAPANESE,
        ),
        ("<meta charset=iso-8859-8-i>", "iso8859-8", HEBREW),
        ("<meta charset=iso-8859-16>", "iso8859-16", "șț"),
        ("<meta charset=gb_2312-80>", "gbk", CHINESE),
        ("<meta charset=windows-874>", "cp874", "สวัสดี"),
        ("<meta charset=ks_c_5601-1987>", "cp949", KOREAN),
        ("<meta charset=x-mac-cyrillic>", "mac-cyrillic", RUSSIAN),
        ("<meta charset=unicode_escape>", "cp1252", "é\\x41"),
    ],
)
def test_html_is_read_in_the_charset_that_only_its_meta_names(saved, meta, codec, text, stated):
    assert html_of(saved(note("x", HTML=(meta + text).encode(codec), **stated))[0]) == meta + text


@pytest.mark.parametrize(
    ("page", "data", "label"),
    [
        (57002, b"\xa4\xb3", "x-cp57002"),
        (50220, b"\x1b$B-!\x1b(B", "iso-2022-jp"),
        (936, b"\xc4\xe3 \x80", "gbk"),
        (65001, "é".encode() + b"\xff", "utf-8"),
    ],
)
def test_html_that_python_cannot_decode_keeps_its_bytes(saved, page, data, label):
    message, _ = saved(note("x", HTML=data, INTERNET_CODE_PAGE=page))
    assert (message.get_payload(decode=True).strip(), message.get_content_charset()) == (
        data,
        label,
    )


def test_kana_after_a_shift_are_read(saved):
    assert html_of(saved(note("x", HTML=b"\x0e6E\x0fa", INTERNET_CODE_PAGE=50222))[0]) == "ｶﾅa"


@pytest.mark.parametrize(
    ("stated", "codec", "text"),
    [
        ({"LOCALE": 0x41E}, "cp874", "สวัสดี"),
        ({"INTERNET_CODE_PAGE": 874}, "cp874", "สวัสดี"),
        ({"LOCALE": 0x429, "INTERNET_CODE_PAGE": 65001}, "cp1256", "سلام پدر"),
        ({"LOCALE": 0x427}, "cp1257", "Ačiū"),
        ({"LOCALE": 0x41A}, "cp1250", "Čestitka đaku"),
        ({"LOCALE": 0xC1A}, "cp1251", "Ђак"),
        ({"LOCALE": 0x42A}, "cp1258", "Đơn"),
        ({"LOCALE": 0x1004}, "gbk", CHINESE),
        ({"LOCALE": 0xC04}, "cp950", "漢語"),
        ({"LOCALE": 0x407, "INTERNET_CODE_PAGE": 1251}, "cp1252", "Grüße öäü"),
        ({"LOCALE": 0x409, "INTERNET_CODE_PAGE": 20866}, "cp1251", "Re: Тест"),
        ({"LOCALE": 0x409, "INTERNET_CODE_PAGE": 1251}, "cp1251", "Да"),
        ({"LOCALE": 0x409, "INTERNET_CODE_PAGE": 28592}, "cp1250", "večer"),
        ({"LOCALE": 0x409, "INTERNET_CODE_PAGE": 50220}, "cp932", "会議"),
        ({"LOCALE": 0x407, "INTERNET_CODE_PAGE": 1250}, "cp1250", "Zażółć"),
        ({"LOCALE": 0x407, "INTERNET_CODE_PAGE": 932}, "cp932", "テスト"),
        ({"LOCALE": 0x407, "INTERNET_CODE_PAGE": 1251}, "cp1251", "тест"),
        ({"LOCALE": 0x40C, "INTERNET_CODE_PAGE": 1251}, "cp1252", "Ça, c\u2019est l\u2019été"),
        ({"LOCALE": 0x419, "INTERNET_CODE_PAGE": 1252}, "cp1251", RUSSIAN),
        ({"LOCALE": 0x419, "CODE_PAGE": 1200}, "cp1251", RUSSIAN),
        ({"LOCALE": 0x419, "CODE_PAGE": 1253}, "cp1253", "Γειά"),
        ({"INTERNET_CODE_PAGE": 50225}, "cp949", KOREAN),
        ({"HTML": b"<meta charset=iso-8859-8-i>"}, "cp1255", HEBREW),
    ],
)
def test_8_bit_strings_are_read_in_the_items_code_page(saved, stated, codec, text):
    message, _ = saved(note(narrow(text, codec), TEXT=narrow(text, codec), **stated))
    assert (message["Subject"], body(message)) == (text, text)


def test_the_messages_of_an_ansi_file_tell_the_code_page_of_its_folders(converts):
    name, items = (
        narrow("Входящие", "cp1251"),
        [note("x", LOCALE=0x419), note(narrow(RUSSIAN, "cp1251"))],
    )
    assert converts(pst((name, items), form="ANSI"))[1]["Входящие"][1]["Subject"] == RUSSIAN


@pytest.mark.parametrize("is_compressed", [True, False])
@pytest.mark.parametrize("letters", [b"a", b"ab", rb"{\rtf1\ansi\par }", bytes(range(1, 256))])
def test_rtf_is_decompressed_as_another_library_does_it(letters, is_compressed):
    plain = rb"{\rtf1\ansi\mac\deff0" + bytes(Random(1).choices(letters, k=4300))
    data = compressed_rtf.compress(plain, is_compressed)
    assert rtf_compression.decompress(data) == compressed_rtf.decompress(data).rstrip(b"\0")
    with pytest.raises(Malformed):
        rtf_compression.decompress(data[:-1] if is_compressed else data[:15])
