"""A file that was encrypted by itself, and then attached."""

import pytest

from support import outlook
from support.mail import (
    HEADERS,
    body,
    encrypt,
    files_in,
    key_file,
    letter,
    multipart,
    parsed,
    part,
    sign,
)

FILES = {
    "report.pdf": b"%PDF-1.4\r\n\0\xff\n",
    "totals.csv": b"a,b\r\n1,2\r\n",
    "blank first.txt": b"\r\nText\r\n",
    "headers.txt": letter(1),
    "README": b"Note: no suffix\r\n\r\nFrom here",
    "empty.bin": b"",
}


def der(content):
    return encrypt(key_file(), "-outform", "DER", content=content)


def signed(content):
    return sign(key_file(), content, "-binary", "-nodetach", "-outform", "DER")


def carrying(name, data, note=b"\nSee below."):
    return HEADERS + multipart(note, part(data, b"application/pkcs7-mime", name.encode()))


@pytest.mark.parametrize("note", [b"\nSee below.", b"\n"], ids=["beside text", "alone"])
@pytest.mark.parametrize("name", FILES)
def test_it_keeps_its_name_and_its_bytes(reads, keyring, name, note):
    message = carrying(f"{name}.P7M", der(FILES[name]), note)
    moved = reads(message, target=next(keyring._entries()).key.certificate)
    assert list(files_in(parsed(moved))) == [f"{name}.p7m"]
    is_body = name == "headers.txt" and not note.strip()  # once moved, it is all of a message
    for each in (message, message.replace(b"\n", b"\r\n"), *[moved] * (not is_body)):
        assert files_in(parsed(reads(each))) == {name: FILES[name]}


def test_it_does_in_outlooks_files_too(saved):
    attachments = (outlook.attachment(f"{name}.p7m", der(data)) for name, data in FILES.items())
    assert files_in(saved(outlook.note("x", *attachments))[0]) == FILES


@pytest.mark.parametrize("outer", [der, signed])
def test_it_may_be_wrapped_twice(reads, outer):
    message = carrying("totals.csv.p7m.p7m", outer(der(FILES["totals.csv"])))
    assert files_in(parsed(reads(message))) == {"totals.csv": FILES["totals.csv"]}


@pytest.mark.parametrize("name", ["report.pdf.p7m.p7m", "report.pdf.p7m"])
def test_a_signed_document_stays_one(reads, name):
    document = signed(FILES["report.pdf"])
    message = carrying(name, der(document))
    assert files_in(parsed(reads(message, unwrap_signed=True))) == {"report.pdf.p7m": document}


def test_one_with_no_name_of_its_own_keeps_its_bytes(reads):
    message = carrying("smime.p7m", der(FILES["totals.csv"]))
    assert files_in(parsed(reads(message))) == {"decrypted": FILES["totals.csv"]}


def test_mail_under_a_name_of_its_own_is_still_mail(reads):
    (attached,) = parsed(reads(carrying("Letter.p7m", der(letter(1))))).iter_attachments()
    assert body(attached.get_content()) == "Secret 1."


@pytest.mark.parametrize("kind", [b"application/pkcs7-mime", b"application/octet-stream"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_it_may_be_in_openssls_own_form_under_a_raw_name(reads, kind, encoding):
    data = encrypt(key_file(), content=FILES["totals.csv"])
    message = HEADERS + multipart(b"\nSee", part(data, kind, "Grüße.csv.p7m".encode(encoding)))
    assert files_in(parsed(reads(message))) == {"Grüße.csv": FILES["totals.csv"]}


def test_a_messages_own_body_is_no_file_whatever_its_name(reads):
    message = HEADERS + part(der(letter(1)), b"application/pkcs7-mime", b"message.txt.p7m")
    assert parsed(reads(message)).get_content().strip() == "Secret 1."


@pytest.mark.parametrize("name", [b"a.eml.p7m", b"smime.p7m"])
def test_moving_signed_mail_to_a_new_key_lays_nothing_of_an_envelope_bare(reads, keyring, name):
    forward = HEADERS + multipart(b"\nHidden words", part(der(letter(1))), boundary=b"d")
    inner = HEADERS + multipart(
        b"\nHi", b"Content-Type: message/rfc822\n\n" + forward, boundary=b"c"
    )
    message = HEADERS + sign(key_file(), multipart(b"\nSee", part(der(inner), name=name)))
    moved = reads(message, target=next(keyring._entries()).key.certificate)
    assert b"Hidden words" not in moved and b"Hidden words" in reads(moved)
