"""One message at a time, as OpenSSL and NSS write them."""

import base64
import codecs
import email
import os
from pathlib import Path

import pytest

from pivp11.keys.files import pem
from pivp11.piv.standard import slots
from pivp11.virtual.issuing import authority
from support import cards
from support.mail import (
    HEADERS,
    LETTER,
    as_mbox,
    counts,
    decrypt,
    encrypt,
    export,
    multipart,
    opened,
    sign,
    verified,
)
from support.tools import cli, openssl, run

CIPHERS = "aes128 aes192 aes256 aes-128-gcm aes-256-gcm des3 des rc2-40-cbc rc2-64-cbc rc2-cbc"


@pytest.fixture
def card(embed):
    issuer = cards.new_issuer("cac", retired=1)
    state = issuer.issue()
    for name, algorithm in (("83", "P-256"), ("84", "P-384"), ("85", "RSA-1024")):
        issuer.add_key(state, slots.BY_NAME[name], algorithm)
    for name in ("9C", "9D", "82", "83", "84", "85"):
        export(state, name)
    Path("ca.pem").write_bytes(pem.encode("CERTIFICATE", authority.der(issuer.ca.root)))
    export(cards.issue(skip=20), "9D", "stranger.pem")
    return embed(state)


def opens_all(messages, expected):
    Path("in").mkdir()
    for name, message in messages.items():
        Path("in", name).write_bytes(message)
    report = decrypt("in", "-o", "out", code=None)
    assert report["failures"] == [] and counts(report) == (len(messages), 0, 0)
    assert {name: Path("out", name).read_bytes() for name in messages} == dict.fromkeys(
        messages, expected
    )
    return report


def test_every_form_that_openssl_writes(card):
    def option(*values):
        return [word for value in values for word in ("-keyopt", value)]

    cases = [(key, f"-{cipher}", []) for key in ("82", "85") for cipher in CIPHERS.split()]
    cases += [
        (key, cipher, [])
        for key in ("83", "84")
        for cipher in ("-aes128", "-aes192", "-aes-256-gcm", "-des3")
    ]
    for digest in ("sha1", "sha224", "sha256", "sha384", "sha512"):
        oaep = "rsa_padding_mode:oaep", f"rsa_oaep_md:{digest}"
        cases.append(("82", "-aes256", option(*oaep)))
        cases.append(("9D", "-aes256", option(*oaep, "rsa_mgf1_md:sha1", "rsa_oaep_label:0102")))
        cases.append(("83", "-aes256", option(f"ecdh_kdf_md:{digest}")))
        cases.append(("84", "-aes256", option(f"ecdh_kdf_md:{digest}", "ecdh_cofactor_mode:1")))
    for key in ("82", "83"):
        cases += [(key, "-aes128", ["-keyid"]), (key, "-aes128", ["-stream"])]
        cases.append((key, "-aes128", ["-recip", "stranger.pem"] * 20))
    messages = {
        f"{number}{cipher}.p7m": encrypt(f"{key}.pem", *options, "-outform", "DER", cipher=cipher)
        for number, (key, cipher, options) in enumerate(cases)
    }
    der = messages["0-aes128.p7m"]
    as_pem = encrypt("82.pem", "-outform", "PEM")
    messages |= {
        "pem": as_pem,
        "pem from windows": as_pem.decode().replace("\n", "\r\n").encode("utf-16"),
        "base64": base64.encodebytes(der),
        "padded": der + bytes(7),
    }
    assert set(opens_all(messages, LETTER)["keys"]) == {"9D", "82", "83", "84", "85"}


def test_what_nss_writes_and_reads(card):
    Path("nss").mkdir()
    database = "-d", "sql:nss"
    run("certutil", "-N", "--empty-password", *database)
    run("certutil", "-A", "-n", "ca", "-t", "C,C,", "-i", "ca.pem", *database)
    openssl(
        "pkcs12", "-export", "-in", "9D.pem", "-name", "me", "-passout", "pass:x", "-out", "me.p12"
    )
    run("pk12util", "-i", "me.p12", "-W", "x", *database)
    large = LETTER + b"A long line of the old secret.\r\n" * 100_000
    theirs = run("cmsutil", "-E", "-r", "cardholder@pivp11.example", *database, stdin=large).stdout
    assert theirs[:2] == b"\x30\x80" and opened(theirs) == large
    moved = opened(encrypt("83.pem", "-outform", "DER"), "--to", "card")
    assert run("cmsutil", "-D", *database, stdin=moved).stdout == LETTER
    run("pk12util", "-o", "escrow.p12", "-n", "me", "-W", "old", *database)
    Path("password").write_text("old\n")
    os.unlink("card.json")
    assert opened(theirs, "--key", "escrow.p12", "--password-file", "password") == large


def test_however_the_message_was_labelled_or_saved(card):
    body = encrypt("82.pem").partition(b"\n\n")[2]
    start = HEADERS + b"X-Name: Ren\xe9e\n"
    messages = {
        name: start + header + b"\nContent-Transfer-Encoding: BASE64\n\n" + body
        for name, header in {
            "x.eml": b"Content-Type: application/x-pkcs7-mime",
            "café ü.eml": b"content-type: Application/PKCS7-MIME;\n\tsmime-type=enveloped-data",
            "octets.eml": b'Content-Type: application/octet-stream; name="SMIME.P7M"',
            "named.eml": b"Content-Type: application/octet-stream\n"
            b"Content-Disposition: attachment; filename=smime.p7m",
        }.items()
    }
    messages["bom.eml"] = codecs.BOM_UTF8 + messages["x.eml"]
    messages["mac.eml"] = messages["x.eml"].replace(b"\n", b"\r")
    expected = start + LETTER.replace(b"\r", b"")
    opens_all(messages, expected)
    assert opened(messages["x.eml"].replace(b"\n", b"\r\n")) == expected.replace(b"\n", b"\r\n")


def test_a_key_that_is_only_on_the_cac_side(card):
    cli("export", "certificate", "CAC1", "-o", "cac.pem")
    assert opened(encrypt("cac.pem", "-outform", "DER")) == LETTER


@pytest.mark.parametrize("inner", [(), ("-nodetach",)], ids=["clear", "opaque"])
@pytest.mark.parametrize("outer", [None, (), ("-nodetach",)], ids=["double", "clear", "opaque"])
def test_inner_signatures_survive(card, inner, outer):
    message = encrypt("82.pem", content=sign("9C.pem", LETTER, *inner))
    result = opened(HEADERS + (message if outer is None else sign("9C.pem", message, *outer)))
    assert result.startswith(HEADERS) and verified(result) == LETTER


def test_a_signed_from_line_in_an_mbox(card):
    letter = LETTER + b"From here on\r\n>From there\r\n"
    result = opened(as_mbox(HEADERS + encrypt("82.pem", content=sign("9C.pem", letter))))
    assert verified(result.partition(b"\n")[2]) == letter


def test_forwarded_mail(card):
    inside = b"Content-Type: message/rfc822\n\n" + HEADERS + encrypt("83.pem")
    content = multipart(b"Content-Type: text/plain\n\nSee below.", inside)
    for message in (content, encrypt("82.pem", content=content)):
        note, attached = email.message_from_bytes(opened(HEADERS + message)).get_payload()
        assert (
            note.get_payload() == "See below."
            and attached.get_content_disposition() == "attachment"
        )
        assert attached.get_payload(0)["Subject"] == "Old news"
        assert attached.get_payload(0).get_payload().strip() == "The old secret."


def test_forwarded_mail_under_a_signature(card):
    content = multipart(b"Content-Type: message/rfc822\n\n" + HEADERS + encrypt("82.pem"))
    result = opened(HEADERS + encrypt("9D.pem", content=sign("9C.pem", content)))
    boundary = email.message_from_bytes(result).get_boundary().encode()
    _, signed, attached, _ = result.split(b"\n--" + boundary)
    assert verified(signed[1:]).replace(b"\r", b"") == content and b"The old secret." in attached


@pytest.mark.parametrize("boundary", [b"b", b"known"])
def test_plaintext_never_joins_the_html_around_it(card, boundary):
    html = b"Content-Type: text/html\n\n"
    secret = encrypt("82.pem", content=html + b"one\n--known\n" + html + b"The old secret.\n")
    message = multipart(html + b'<img src="//x.invalid/', secret, html + b'">', boundary=boundary)
    parts = email.message_from_bytes(opened(HEADERS + message)).get_payload()
    assert [part.get_content_type() for part in parts] == [
        "text/html",
        "message/rfc822",
        "text/html",
    ]
    assert parts[1].get_content_disposition() == "attachment"
    assert ["secret" in str(part) for part in parts] == [False, True, False]


def test_a_footer_after_the_envelope_is_kept(card):
    result = opened(HEADERS + encrypt("82.pem") + b"-- \nScanned by the gateway.\n")
    secret, footer = email.message_from_bytes(result).get_payload()
    assert "The old secret." in str(secret) and "Scanned by the gateway." in footer.get_payload()


def test_a_hidden_subject_is_kept(card):
    result = opened(HEADERS + encrypt("82.pem", content=b"Subject: The real one\r\n" + LETTER))
    parsed = email.message_from_bytes(result)
    assert (parsed.get_all("Subject"), parsed["X-Protected-Subject"]) == (
        ["Old news"],
        "The real one",
    )


def test_what_cannot_be_opened_is_copied_and_explained(card):
    good = encrypt("82.pem", "-outform", "DER", cipher="-aes-128-gcm")
    nested = LETTER
    for depth in range(40):
        nested = multipart(nested, boundary=b"%d-" % depth)
    cases = {
        "stranger": (b"Subject: \x1b[2J../../x\n" + encrypt("stranger.pem"), "No key here"),
        "cut": (good[:-30], "cut short"),
        "altered": (good[:-1] + bytes([good[-1] ^ 1]), "is damaged"),
        "camellia": (encrypt("82.pem", cipher="-camellia128"), "not supported"),
        "zipped": (b"PK\3\4" + good[:30], "cannot be unpacked"),
        "old.7z": (b"7z\xbc\xaf\x27\x1c" + bytes(30), "unpack it"),
        "deep": (nested, "more than 32 deep"),
        "old.pst": (b"!BDN" + bytes(99), "cannot be opened"),
        "old.msg": (bytes.fromhex("D0CF11E0A1B11AE1"), "is damaged"),
    }
    Path("in").mkdir()
    for name, (data, _) in cases.items():
        Path("in", name).write_bytes(data)
    failures = {
        Path(each["file"]).name: each for each in decrypt("in", "-o", "out", code=1)["failures"]
    }
    for name, (data, cause) in cases.items():
        assert cause in failures[name]["cause"] and Path("out", name).read_bytes() == data
    serial = openssl("x509", "-in", "stranger.pem", "-noout", "-serial").out[7:].strip()
    assert int(failures["stranger"]["wanted"][0]["serial"], 16) == int(serial, 16)
    text = cli("decrypt", "in", "--dry-run", code=1).out
    assert "\x1b" not in text and "\\x1b[2J" in text and "Missing: serial" in text


@pytest.mark.parametrize("options", [(), ("-legacy",)])
def test_keys_from_escrow(card, options):
    openssl(
        "pkcs12",
        "-export",
        *options,
        "-in",
        "stranger.pem",
        "-passout",
        "pass:é x",
        "-out",
        "old.p12",
    )
    Path("password").write_text("é x\r\n", "utf-16")
    escrow = "--key", "old.p12", "--password-file", "password"
    oaep = "-keyopt", "rsa_padding_mode:oaep"
    assert (
        opened(as_mbox(encrypt("stranger.pem", *oaep), encrypt("82.pem")), *escrow).count(b"secret")
        == 2
    )
    Path("password").write_text("wrong")
    assert "password of old.p12 is wrong" in cli("decrypt", "-", *escrow, code=1).err


@pytest.mark.parametrize("target", ["stranger.pem", "83.pem", "84.pem", "card"])
def test_encrypting_to_a_new_key(card, target):
    signed = sign("9C.pem", LETTER)
    moved = opened(HEADERS + encrypt("82.pem", content=signed), "--to", target)
    assert moved.startswith(HEADERS) and b"secret" not in moved
    key = "9D.pem" if target == "card" else target
    assert openssl("cms", "-decrypt", "-binary", "-recip", key, stdin=moved).stdout == signed
    assert "no certificate for encryption" in cli("decrypt", "-", "--to", "9C.pem", code=1).err
