"""OLE objects in Rich Text mail."""

import io
from random import Random

import olefile
import pytest

from pivp11.mail.boxes.outlook import compound_files
from support import outlook
from support.mail import HEADERS, body, files_in, multipart, parsed, part, sealed, zipped
from support.outlook import embedded, note, packaged

ICON = {"\2OlePres000": bytes(9000)}
BITMAP = b"BM\x20\0\0\0" + bytes(26)


def streams(data):
    with olefile.OleFileIO(io.BytesIO(data), raise_defects=olefile.DEFECT_UNSURE) as file:
        return {"/".join(path): file.openstream(path).read() for path in file.listdir()}


@pytest.mark.parametrize(
    ("given", "more", "name"),
    [
        (packaged(b"notes.txt", b"a\r\nb"), {}, "notes.txt"),
        (packaged(b"?.txt", b"a\r\nb", "Ω.txt"), {}, "Ω.txt"),
        (packaged(b"\xc6.txt", b"a\r\nb"), {"CODE_PAGE": 1251}, "Ж.txt"),
    ],
)
def test_a_packaged_file_keeps_its_name_and_its_bytes(saved, given, more, name):
    message, failures = saved(note("x", given, **more))
    assert (files_in(message), failures) == ({name: b"a\r\nb"}, [])


@pytest.mark.parametrize(
    ("stream", "data", "suffix"),
    [
        ("CONTENTS", b"%PDF-1.4", ".pdf"),
        ("CONTENTS", BITMAP, ".bmp"),
        ("Package", zipped({"word/document.xml": "x"}), ".docx"),
        ("Package", zipped({"xl/workbook.xml": "x"}), ".xlsx"),
    ],
    ids=["pdf", "picture", "word", "excel"],
)
def test_an_object_that_is_one_file_becomes_that_file(saved, stream, data, suffix):
    message, _ = saved(note("x", embedded("Object", {stream: data} | ICON)))
    assert files_in(message) == {"Object" + suffix: data}


@pytest.mark.parametrize(
    ("main", "suffix"), [("WordDocument", "doc"), ("Workbook", "xls"), ("X", "ole")]
)
def test_a_document_is_a_whole_compound_file(saved, main, suffix):
    inside = {main: b"m" * 5000, "1Table": b"t", "Pool": {"_1": {"Data": b"d" * 70}}} | ICON
    message, _ = saved(note("x", embedded("Object", inside)))
    whole = streams(files_in(message)[f"Object.{suffix}"])
    assert whole == streams(outlook.compound_file(inside)) and len(whole) == 4


@pytest.mark.parametrize("size", [0, 4095, 4096, 7_100_000, 16_000_000])
def test_a_compound_file_of_any_size_is_read_by_olefile(size):
    given = {str(n): Random(n).randbytes(n) for n in range(200)} | {
        "Large": Random(1).randbytes(size)
    }
    data = compound_files.write(compound_files.Storage(bytes(range(16)), given))
    assert streams(data) == given
    assert olefile.OleFileIO(io.BytesIO(data)).root.clsid == "03020100-0504-0706-0809-0A0B0C0D0E0F"


def test_a_package_that_is_cut_short_is_kept_whole_and_fails(saved):
    given = packaged(b"a.txt", b"x" * 100)
    inside = given[outlook.Tag.DATA]
    inside["\1Ole10Native"] = inside["\1Ole10Native"][:-9]
    message, (failure,) = saved(note("x", given))
    assert "cannot be unpacked" in failure and streams(files_in(message)["Package"]) == inside


def test_an_envelope_in_a_package_is_opened(saved, reads):
    item = note("x", packaged(b"smime.p7m", sealed(1, "-outform", "DER")), TEXT="See")
    messages = [saved(item)[0]]
    for pack in (outlook.msg, outlook.tnef):
        messages.append(parsed(reads(HEADERS + multipart(b"\nHello", part(pack(item))))))
    for message in messages:
        assert body([each for each in message.walk() if each["MIME-Version"]][-1]) == "Secret 1."


def test_an_envelope_in_a_document_or_in_rtf_is_a_failure(saved, converts):
    der = sealed(1, "-outform", "DER")
    document = embedded("a", {"WordDocument": b"w", "Pool": {"_1": {"\1Ole10Native": b"xx" + der}}})
    assert "holds an envelope" in saved(note("x", document))[1][0]
    rich = rb"{\rtf1{\object{\*\objdata 0105" + der.hex("\n", 40).encode() + b"}}}"
    assert converts(HEADERS + multipart(b"\nHello", part(rich)))[0].failed == 1


def test_an_object_keeps_a_suffix_of_its_own(saved):
    book = zipped({"xl/workbook.xml": "x"})
    item = note("x", embedded("Budget.xltx", {"Package": book}), embedded("Equation 3.0", ICON))
    assert list(files_in(saved(item)[0])) == ["Budget.xltx", "Equation 3.0.ole"]
