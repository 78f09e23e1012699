"""Envelopes where converters, gateways and people leave them."""

import base64
import binascii
import bz2
import gzip
import io
import quopri
import textwrap
import zipfile
import zlib

import pytest
from asn1crypto import cms

from pivp11.keys.files import pem
from pivp11.mail.cms.keyring import Keyring
from pivp11.mail.detect import input_stream
from pivp11.mail.opening.message import Opener
from support import outlook
from support.mail import (
    HEADERS,
    body,
    encrypt,
    key_file,
    letter,
    multipart,
    parsed,
    part,
    sealed,
    sign,
    tarred,
    verified,
)

NOTE, BLANK = b"Content-Type: text/plain\n\nSee below.", b"Content-Type: text/plain\n\n \n"


def der(number=1):
    return sealed(number, "-outform", "DER", "-stream")  # which ends in zeros


def triple():
    return sign(key_file(), encrypt("key.pem", content=sign("key.pem", letter(1))))


def uuencoded(data):
    lines = (binascii.b2a_uu(data[at : at + 45]) for at in range(0, len(data), 45))
    return b"begin 644 smime.p7m\n" + b"".join(lines) + b"`\nend\n"


def zipped(data, times=1, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        archive.writestr("mail", zipped(data, times - 1) if times > 1 else data)
    return file.getvalue()


def compressed(data):
    content = {"content_type": "data", "content": zlib.compress(data)}
    inside = {"compression_algorithm": {"algorithm": "zlib"}, "encap_content_info": content}
    return cms.ContentInfo(
        {"content_type": "compressed_data", "content": {"version": 0, **inside}}
    ).dump()


OWN_BODY = {
    "readpst": lambda: [part(der(), b"application/pkcs7-mime")],
    "msgconvert": lambda: [BLANK, part(der(), b"application/pkcs7-mime")],
    "blank html": lambda: [b"Content-Type: text/html\n\n<html><p>&nbsp;</p></html>", part(der())],
    "readpst triple": lambda: [part(triple(), b"multipart/signed")],
    "msgconvert triple": lambda: [BLANK, b"Content-Type: multipart/signed\n\n" + triple()],
    "winmail": lambda: [BLANK, part(outlook.tnef(outlook.smime("x", der())))],
    "winmail triple": lambda: [part(outlook.tnef(outlook.smime("x", triple())))],
    "uuencode": lambda: [b"Content-Transfer-Encoding: x-uuencode\n\n" + uuencoded(der())],
    "quoted": lambda: [
        b"Content-Transfer-Encoding: quoted-printable\n\n" + binascii.b2a_qp(der(), istext=False)
    ],
    "armour": lambda: [b"\n" + pem.encode("ENCRYPTED MESSAGE", der())],
}
ATTACHED = {
    "odd type": lambda: part(HEADERS + sealed(1), b"image/png", b"=?utf-8?q?=C3=A9?="),
    "utf-16": lambda: part((HEADERS + sealed(1)).decode().encode("utf-16")),
    "readpst": lambda: b"Content-Type: message/rfc822\n\n>From x Tue\n" + HEADERS + sealed(1),
    "msg": lambda: part(outlook.msg(outlook.smime("Old news", der()))),
    "winmail": lambda: part(outlook.tnef(outlook.smime("Old news", der()))),
}
LEFT = {
    "in a reply": lambda: b"\nYou wrote:\n" + textwrap.indent(sealed(1).decode(), "> ").encode(),
    **{f"shifted by {n}": lambda n=n: part(b"x" * (99 + n) + der()) for n in range(3)},
    "narrow lines": lambda: b"\nx\n" + b"\n".join(bytes([c]) for c in base64.b64encode(der())),
    "twice in base64": lambda: part(b"x\n" + base64.encodebytes(b"x\n" + sealed(1))),
    "uuencoded text": lambda: b"\nHello\n" + uuencoded(b"x" + der()),
    "quoted text": lambda: b"\nHello\n" + quopri.encodestring(b"x" + der()),
    "zip": lambda: part(zipped(HEADERS + sealed(1))),
    "gzip": lambda: part(gzip.compress(der())),
    "zip in zips": lambda: part(zipped(der(), times=8)),
    "cut zip": lambda: part(zipped(sealed(1))[:-30]),
    "uuencoded zip": lambda: b"\nHello\n" + uuencoded(zipped(sealed(1))),
    "uuencoded gzip": lambda: b"\nHello\n" + uuencoded(gzip.compress(sealed(1))),
    "zip in zipped mail": lambda: part(zipped(HEADERS + part(zipped(sealed(1))))),
    "bzip2 in tar": lambda: part(tarred({"mail": bz2.compress(sealed(1))}, "w")),
    "after an envelope": lambda: part(der()) + base64.encodebytes(der(2)),
    "after signed data": lambda: part(
        sign(key_file(), letter(1), "-nodetach", "-outform", "DER") + der()
    ),
    "signed and enveloped": lambda: part(der().replace(b"\x0d\1\7\3", b"\x0d\1\7\4", 1)),
    "cms compression": lambda: part(compressed(sealed(1))),
    "epilogue": lambda: multipart(NOTE, boundary=b"c") + sealed(1),
    "no boundary": lambda: b"Content-Type: multipart/mixed\n\n--c\n" + sealed(1),
    "cut winmail": lambda: part(outlook.tnef(outlook.smime("x", der()))[:-40]),
    "far in": lambda: part(bytes((1 << 18) - 10) + der()),
    "second block": lambda: b"\n" + pem.encode("CMS", der()) * 2,
}


@pytest.mark.parametrize("newline", [b"\n", b"\r\n"])
@pytest.mark.parametrize("form", OWN_BODY)
def test_a_lone_attachment_becomes_the_message(reads, form, newline):
    outer = HEADERS + b"Content-Disposition: attachment\n" + multipart(*OWN_BODY[form]())
    result = reads(outer.replace(b"\r\n", b"\n").replace(b"\n", newline))
    message = parsed(result)
    assert (body(message), message["Subject"]) == ("Secret 1.", "Old news")
    assert not message.is_attachment() and message.get_content_type() != "multipart/mixed"
    assert "triple" not in form or verified(result) == letter(1)


@pytest.mark.parametrize("form", ATTACHED)
def test_attached_mail_is_told_by_its_content(reads, form):
    message = HEADERS + multipart(NOTE, ATTACHED[form]())
    (attached,) = parsed(reads(message)).iter_attachments()
    inner = attached.get_content()
    assert (body(inner), inner["Subject"], inner.get_unixfrom()) == ("Secret 1.", "Old news", None)
    (failure,) = Opener(Keyring([])).open(message).failures
    assert "Escrow" in failure.wanted[0]["issuer"]


def test_mail_in_a_msg_in_a_winmail_in_a_digest(reads):
    forward = outlook.note("Fw", outlook.attachment("", outlook.smime("x", der(7))))
    carrier = outlook.note("x", outlook.attachment("a.bin", outlook.msg(forward)))
    listed = b"\n" + HEADERS + multipart(NOTE, part(outlook.tnef(carrier)), boundary=b"c")
    digest = multipart(listed, b"\n" + HEADERS + sealed(8)).replace(b"/mixed", b"/digest", 1)
    texts = [p.get_content().strip() for p in parsed(reads(digest)).walk() if not p.is_multipart()]
    assert list(filter(None, texts)) == ["See below.", "Secret 7.", "Secret 8."]


@pytest.mark.parametrize("form", LEFT)
def test_mail_in_which_an_envelope_remains_fails(keyring, form):
    content = multipart(NOTE, LEFT[form]())
    for message in (content, encrypt(key_file(), content=content), sign("key.pem", content)):
        (failure,) = Opener(keyring).open(HEADERS + message).failures
        assert "holds an envelope" in failure.cause


def test_a_file_of_two_envelopes_loses_neither(keyring):
    outcome = Opener(keyring).open(der(1) + der(2))
    assert not outcome.changed and "holds an envelope" in outcome.failures[0].cause


def test_an_archive_that_was_not_looked_into_is_not_plain(keyring, monkeypatch):
    def causes(*files):
        message = HEADERS + multipart(NOTE, *map(part, files))
        return " ".join(each.cause for each in Opener(keyring).open(message).failures)

    assert "nested too deeply" in causes(zipped(der(), times=9))
    assert "not supported" in causes(zipped(der(), method=zipfile.ZIP_LZMA))
    monkeypatch.setattr(input_stream, "EXPANSION_ALLOWED", 100_000)
    monkeypatch.setattr(input_stream, "EXPANSION_RATIO", 0)
    assert "too large" in causes(zipped(bytes(100_000) + der()))
    assert not causes(half := gzip.compress(bytes(60_000)))
    assert "too large" in causes(half, half)


@pytest.mark.parametrize("place", ["epilogue", "third part", "after binary"])
def test_what_a_gateway_appends_is_kept(reads, place):
    signed, _, last = triple().rstrip().rpartition(b"\n")
    message = {
        "epilogue": b"%b\n%b\nWas scanned.\n" % (signed, last),
        "third part": b"%b\n%b\n\nWas scanned.\n%b\n" % (signed, last[:-2], last),
        "after binary": b"Content-Type: application/pkcs7-mime\n\n%b\nWas scanned.\n" % der(),
    }[place]
    opened, added = parsed(reads(HEADERS + message)).iter_parts()
    assert (body(opened.get_content()), body(added)) == ("Secret 1.", "Was scanned.")


def test_what_only_looks_alike_is_left_alone(reads):
    plain = outlook.note("x", outlook.attachment("a.txt", b"text"))
    signed = sign(key_file(), letter(1), "-nodetach")
    files = outlook.tnef(plain), outlook.msg(plain), zipped(b"x"), signed, b"\x78\x9f\x3e\x22" * 9
    bounced = b"Content-Type: text/rfc822-headers\n\n" + sealed(1).partition(b"\n\n")[0]
    message = HEADERS + multipart(b"\nFrom me", bounced, *map(part, files), part(b"x")[:-4])
    assert reads(message) == message


@pytest.mark.parametrize("signing", [None, (), ("-nodetach",)])
@pytest.mark.parametrize(
    ("outer", "mark"),
    [(b"...", b""), (b"Mail", b'; protected-headers="v1"'), (b"[...]", b'; hp="cipher"')],
)
def test_a_protected_subject_is_shown(reads, keyring, outer, mark, signing):
    content = b"Subject: =?utf-8?q?Caf=C3=A9?=\r\n" + letter(1).replace(b"plain", b"plain" + mark)
    content = content if signing is None else sign(key_file(), content, *signing)
    message = b"Subject: %b\n" % outer + encrypt(key_file(), content=content)
    shown = parsed(reads(message))
    assert shown.get_all("Subject") == shown.get_all("X-Protected-Subject") == ["Café"]
    assert b"Caf" not in reads(message, target=next(keyring._entries()).key.certificate)[:200]


@pytest.mark.parametrize("encrypted", [False, True])
def test_unwrapping_keeps_the_signature(reads, encrypted):
    opaque = sign(key_file(), letter(1), "-nodetach", "-stream")
    message = HEADERS + (encrypt("key.pem", content=opaque) if encrypted else opaque)
    assert b"Secret" not in reads(message)
    result = reads(message, unwrap_signed=True)
    assert body(parsed(result)) == "Secret 1." and verified(result) == letter(1)
    assert reads(result, unwrap_signed=True) == result


def test_content_that_no_clear_signature_could_cover_is_unwrapped_alone(reads):
    content = letter(1).replace(b"\r", b"")
    opaque = sign(key_file(), content, "-nodetach", "-binary")
    assert reads(HEADERS + opaque, unwrap_signed=True).endswith(content)
    bare = sign("key.pem", b"%PDF\0", "-nodetach", "-binary", "-outform", "DER")
    assert reads(bare, unwrap_signed=True) == b"%PDF\0"
