import os
import time
from pathlib import Path

import pytest
from cryptography import x509

from pivp11.iso7816 import tlv
from pivp11.keys.files import pem
from support import cards
from support.cards import certificate_of
from support.checks import tool_decrypts, tool_signs
from support.mail import export
from support.managing import certify, edit, history_of, keys_of
from support.retired import card_with
from support.tools import PIN, cli, converse, opensc, openssl


def test_pin_change_on_a_terminal(insert):
    secret = insert().state.secrets[0x80]
    answers = [
        ("left: 3\r\nPIN: ", PIN),
        ("New PIN: ", "24681357"),
        ("confirmation: ", "24681357"),
    ]
    code, seen = converse("pin", "change", answers=answers)
    assert (code, secret.value) == (0, b"24681357") and "24681357" not in seen
    secret.tries = 1
    code, seen = converse("pin", "change", answers=[("[y/N]: ", "n")])
    assert (code, secret.tries) == (1, 1) and "one try left" in seen


@pytest.mark.parametrize("profile", ["piv", "yubikey"])
def test_the_puk(insert, profile):
    state = insert(cards.issue(profile, pin=b"777777")).state
    for name, value in (("puk", "12345678"), ("new-puk", "87654321"), ("pin", PIN)):
        Path(name).write_text(value + "\r\n", "utf-8-sig")
    cli("pin", "change-puk", "--puk-file", "puk", "--new-puk-file", "new-puk")
    state.secrets[0x80].tries = 0
    assert "pin unblock" in cli("pin", "change", code=1).err
    for tries in (2, 1):
        done = cli("pin", "unblock", "--puk-file", "puk", "--new-pin-file", "pin", code=1)
        assert f"PUK is wrong (tries left: {tries})" in done.err
    right = "pin", "unblock", "--puk-file", "new-puk", "--new-pin-file", "pin"
    assert "one try left" in cli(*right, code=1).err and state.secrets[0x81].tries == 1
    cli(*right, "--force")
    tool_signs(state, "9A", "01", module=opensc())


@pytest.mark.parametrize(
    ("profile", "algorithm"), [("piv", "RSA-2048"), ("piv", "P-384"), ("yubikey", "Ed25519")]
)
def test_generate_request_import_delete(insert, profile, algorithm):
    state = insert(cards.issue(profile)).state
    before = keys_of(state)
    done = edit("key", "generate", "9c", "--algorithm", algorithm, code=1)
    assert (
        "destroys the RSA-2048 key in slot 9C (Test Cardholder" in done.err
        and keys_of(state) == before
    )
    printed = edit("key", "generate", "9c", "--algorithm", algorithm, "--force").stdout
    assert printed == pem.encode("PUBLIC KEY", keys_of(state)["9C"].spki)
    asked = "--subject", "CN=Zoë,O=Agency", "--email", "z@pivp11.example"
    text = cli("cert", "request", "9C", *asked, env={"PIVP11_PIN": PIN}).stdout
    checked = openssl("req", "-verify", "-noout", "-text", stdin=text)
    assert "verify OK" in checked.err + checked.out and "z@pivp11.example" in checked.out
    bare = cli("cert", "request", "9C", "--subject", "CN=Name, O=Agency", env={"PIVP11_PIN": PIN})
    assert x509.load_pem_x509_csr(bare.stdout).subject.rfc4514_string() == "CN=Name,O=Agency"
    der = certify(x509.load_pem_x509_csr(text).public_key())
    assert "not for the key" in edit("cert", "import", "9A", "issued.pem", "--force", code=1).err
    edit("cert", "import", "9C", "issued.pem")
    assert certificate_of(state, "9C") == der
    if algorithm == "RSA-2048":
        tool_signs(state, "9C", "02", module=opensc())
    edit("cert", "delete", "9C", code=1)
    edit("cert", "delete", "9C", "--force")
    cli("export", "certificate", "9C", code=1)
    assert cli("export", "public-key", "9C").stdout == printed


def test_the_command_asks_before_it_destroys(insert):
    state = insert(cards.issue("yubikey")).state
    before = keys_of(state)
    code, seen = converse("key", "generate", "9D", answers=[("[y/N]: ", "")])
    assert code == 1 and "could never be read again" in seen and keys_of(state) == before
    assert converse("key", "generate", "9D", answers=[("[y/N]: ", "y")])[0] == 0
    assert keys_of(state)["9D"] != before["9D"]


@pytest.mark.parametrize("firmware", [b"\5\7\1", b"\4\3\7"])
def test_import_in_each_form(insert, firmware):
    state, other = cards.issue("yubikey"), cards.issue(skip=20, retired=3)
    state.firmware = firmware
    insert(state)
    Path("password").write_text("secret")
    openssl("pkey", "-in", export(other, "82"), "-outform", "DER", "-out", "key.der")
    openssl(
        "pkey",
        "-in",
        export(other, "83"),
        "-traditional",
        "-aes128",
        "-passout",
        "pass:secret",
        "-out",
        "key.pem",
    )
    openssl(
        "pkcs12",
        "-export",
        "-legacy",
        "-in",
        export(other, "84"),
        "-passout",
        "pass:secret",
        "-out",
        "key.p12",
    )
    for slot, key_id, name in (
        ("82", "05", "key.der"),
        ("83", "06", "key.pem"),
        ("84", "07", "key.p12"),
    ):
        edit("key", "import", slot, name, "--password-file", "password")
        assert tool_decrypts(other, slot, key_id, module=opensc())
    edit("cert", "delete", "84", "--force")
    edit("cert", "import", "84", "key.p12", "--password-file", "password")
    assert certificate_of(state, "84") == certificate_of(other, "84")
    assert "holds no private key" in edit("key", "import", "85", "password", code=1).err


def test_a_card_without_the_extensions_is_left_as_it_was(insert):
    card = insert()
    key = export(cards.issue(skip=20), "9D")
    for arguments in (("key", "import", "82", key), ("history", "add", key), ("history", "rotate")):
        assert "YubiKey extension" in edit(*arguments, code=1).err
    assert {each.ins for each in card.commands} <= {0xA4, 0xCB, 0xFD, 0x20} and not card.pins


def test_a_pin_protected_management_key(insert):
    state = cards.issue("yubikey")
    state.admin_key = os.urandom(24)
    insert(state)
    assert "--admin-key-file" in cli("key", "generate", "82", code=1).err
    assert "administration key is wrong" in edit("key", "generate", "82", code=1).err
    state.objects[0x5FFF00] = bytes.fromhex("53058003810103")
    state.objects[0x5FC109] = tlv.encode(0x53, tlv.encode(0x88, tlv.encode(0x89, state.admin_key)))
    cli("key", "generate", "82", "--touch-policy", "cached", env={"PIVP11_PIN": PIN})
    assert state.keys[0x82].touch.value == "cached"


def test_the_security_object_stops_a_write(insert):
    card = insert(cards.issue(retired=1))
    assert "Security Object" in edit("key", "generate", "83", "--force", code=1).err
    assert not card.sent(0x47) and not card.sent(0xDB)
    edit("key", "generate", "83", "--break-security-object")
    assert history_of(card.state).on_card == 2


@pytest.mark.parametrize("broken", [None, b"C10114C20100FE00"])
def test_repair_shows_the_keys_to_opensc(insert, broken):
    state = card_with(["82", "84"], "yubikey")
    if broken:
        cards.put_history(state, broken)
    insert(state)
    assert (
        "3 on-card" in cli("history", "repair").out
        and "right as it is" in cli("history", "repair").out
    )
    assert (
        tool_decrypts(state, "84", "07", module=opensc())
        and "history repair" not in cli("doctor").out
    )


def test_a_puk_that_cannot_be_right_or_safe_is_not_sent(insert, pcscd):
    card = insert()
    Path("short").write_text(PIN)
    Path("puk").write_text("12345678")
    assert (
        "8 characters"
        in cli("pin", "unblock", "--puk-file", "short", "--new-pin-file", "short", code=1).err
    )
    pcscd.remove()
    card.state.atr = bytes.fromhex("3B80800101")
    card.on_command = lambda c, normal: cards.refuse(0x6985) if c.ins == 0x20 else normal(c)
    insert(card)
    assert (
        "contact reader"
        in cli("pin", "unblock", "--puk-file", "puk", "--new-pin-file", "short", code=1).err
    )
    assert not card.sent(0x2C)


def test_generating_may_outlast_the_timeout(insert, configure):
    configure("timeout = 1")
    card = insert(cards.issue("yubikey"))
    card.on_command = lambda command, normal: (
        time.sleep(2 * (command.ins == 0x47)) or normal(command)
    )
    assert edit("key", "generate", "82").stdout == pem.encode(
        "PUBLIC KEY", keys_of(card.state)["82"].spki
    )
