"""Key 9C costs one PIN for each signature, and no more, in programs that would ask twice."""

import shutil
from pathlib import Path

import pytest
import setuptools

from pivp11.keys.files import pem
from support import cards
from support.p11 import fails
from support.tools import MODULE, PIN, need, openssl, run, system_file


def test_osslsigncode_needs_the_pin_once(insert):
    card = insert()
    Path("9c.pem").write_bytes(pem.encode("CERTIFICATE", cards.certificate_of(card.state, "9C")))
    program = Path(setuptools.__file__).with_name("cli-64.exe")
    engine = "-pkcs11engine", system_file("engines-3/pkcs11.so"), "-pkcs11module", MODULE
    key = "-key", "pkcs11:id=%02;type=private", "-certs", "9c.pem", "-pass", PIN
    # There is no terminal, so a second prompt would fail.
    run("osslsigncode", "sign", *engine, *key, "-h", "sha256", "-in", program, "-out", "signed.exe")
    run("osslsigncode", "extract-signature", "-pem", "-in", "signed.exe", "-out", "signature")
    assert "Test Cardholder" in openssl("pkcs7", "-in", "signature", "-print_certs", "-noout").out
    assert [each.p2 for each in card.sent(cards.AUTHENTICATE)] == [0x9C]


def test_each_signature_ends_the_login(embed, p11, configure):
    embed()
    configure("login_per_signature = true")
    session = p11.start().open(login=True)
    key = session.one("02")
    assert not session.flag(key, "ALWAYS_AUTHENTICATE")
    for _ in range(2):
        assert session.sign(session.one("01")) and session.logged_in
        session.verify(session.public("02"), b"data", session.sign(key))
        assert not session.logged_in
        with fails("USER_NOT_LOGGED_IN"):
            session.sign(key)
        session.login()


@pytest.mark.parametrize("text", ["", "login_per_signature = true\nkeep_pin = false"])
def test_otherwise_the_key_says_that_it_wants_the_pin_each_time(embed, p11, configure, text):
    embed()
    configure(text)
    session = p11.start().open(login=True)
    assert session.flag(session.one("02"), "ALWAYS_AUTHENTICATE")


def test_libreoffice_signs_with_the_login_that_listed_the_keys(insert):
    """It has no PIN to give as it signs, and so neither has this program of its name."""
    card = insert()
    program = shutil.copy(need("pkcs11-tool"), Path("soffice.bin").resolve())
    listing = "--module", MODULE, "--login", "--pin", PIN, "-O", "--type", "privkey"
    assert "always authenticate" not in run(program, *listing).out
    assert "always authenticate" in run("pkcs11-tool", *listing).out and card.pins
