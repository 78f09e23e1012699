"""Owning and using each kind of token."""

import json
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes

from pivp11.card.credential import TouchRule
from pivp11.cryptoki import constants as ck
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Reply
from pivp11.keys.files import pem
from pivp11.piv.tokens import kinds
from pivp11.virtual.applets import models
from pivp11.virtual.issuing import authority, extras
from support import cards
from support.cards import AUTHENTICATE, Card, refuse
from support.checks import check_ecdsa
from support.desk import Fault, Reader, Terminal, command, plugged
from support.fault_jobs import shows
from support.managing import ADMIN_KEY, certify, keys_of
from support.owning import blank, stored_key
from support.p11 import fails
from support.tools import PIN, ROOT, cli

NEW = "24681357"
INIT = "token init --new-pin-file new --new-puk-file new"
NAMES = {"neo": "YubiKey NEO", "4": "YubiKey 4", "fips": "YubiKey 5.7", "bio": "YubiKey 5.7"}
NAMES |= dict.fromkeys(("5.2", "5.3", "5.4"), "YubiKey 5")
NAMES |= {"4-fips": "YubiKey 4 FIPS", "pivapplet": "PivApplet", "openfips201": "OpenFIPS201"}
NAMES |= {"nitrokey": "Nitrokey 3", "canokey": "CanoKey", "token2": "Token2", "utrust": "uTrust"}
STANDARD = [name for name, (_, _, firmware) in models.MODELS.items() if not firmware]


@pytest.fixture(autouse=True)
def secrets(home, monkeypatch):
    monkeypatch.setenv("PIVP11_PIN", PIN)
    for name, text in {"new": NEW, "admin": ADMIN_KEY, "puk": "12345678"}.items():
        Path(name).write_text(text)


def model(name, state=None):
    state = state or cards.issue("yubikey", algorithm="P-256", generated=True)
    extras.make_model(state, name)
    return Card(state)


@pytest.mark.parametrize("name", NAMES)
def test_each_kind_is_recognised_and_signs(name, p11, monkeypatch):
    cli("virtual", "create", "card.json", "--model", name, "--algorithm", "P-256")
    monkeypatch.setenv("PIVP11_VIRTUAL_CARD", "card.json")
    report = json.loads(cli("status", "--json").out)
    assert (report["kind"], len(report["keys"]), report["problems"]) == (NAMES[name], 4, {})
    session = p11.start().open(login=True)
    public = x509.load_der_x509_certificate(session.certificate("01")).public_key()
    check_ecdsa(
        public, session.sign(session.one("01"), b"a", "ECDSA_SHA256"), b"a", hashes.SHA256()
    )


@pytest.mark.parametrize("name", [name for name in NAMES if name not in STANDARD])
def test_each_kind_is_set_up_and_then_managed_with_its_pin(name, monkeypatch):
    card = model(name, blank())
    command(INIT + " --puk-file puk" * (name == "token2"), card, code=0)
    assert stored_key(card.state) == card.state.admin_key and shows(card.state, "9A")
    monkeypatch.setenv("PIVP11_PIN", NEW)
    for slot in ("9C", "9D" if name == "neo" else "82"):
        command(f"key generate {slot} --algorithm P-256", card, code=0)
        command(f"cert generate {slot} --subject CN=Owner", card, code=0)
        assert shows(card.state, slot)
    assert "destroys" in command("key generate 9C", card, code=1).stderr


def test_the_virtual_card_plays_every_kind():
    assert {kind.name for kind in (*kinds.OTHERS, *kinds.YUBIKEYS)} == set(NAMES.values())


def test_a_model_of_new_firmware_keeps_its_own_algorithms(monkeypatch):
    monkeypatch.setattr(models.CanoKey, "algorithms", ("P-256",))
    state = model("canokey").state
    assert models.CanoKey(state).algorithms == ("P-256",)
    assert "Ed25519" in models.Token2(state).algorithms


def test_the_manual_names_every_kind():
    manual = (ROOT / "docs/cards.md").read_text()
    assert not [kind.name for kind in (*kinds.OTHERS, *kinds.YUBIKEYS) if kind.name not in manual]


@pytest.mark.parametrize("skip", range(9))
def test_a_fips_token_that_is_pulled_in_init_can_be_finished(skip):
    card = model("fips", blank())
    command(INIT, Reader(card, Fault("pulled late", ("24", "DB", "FF", "47"), skip)), code=1)
    for name, reference in (("pin", 0x80), ("puk", 0x81)):
        Path(name).write_bytes(card.state.secrets[reference].value)
    command(INIT + " --pin-file pin --puk-file puk", card, code=0)
    assert stored_key(card.state) == card.state.admin_key and shows(card.state, "9A")


def test_a_fips_token_is_not_half_set_up_unasked_or_in_vain():
    card = model("fips", blank())
    said = command("token init --new-pin-file new --new-puk-file puk", card, code=1).stderr
    assert "not the factory's. Nothing was changed." in said
    card.state.objects[0x5FFF00] = tlv.encode(0x53, b"\1\1a")
    assert "another program's data" in command(INIT, card, code=1).stderr and not card.sent(0x24)
    card.state.objects[0x5FC109] = tlv.encode(0x53, b"\1\1a")
    del card.state.objects[0x5FFF00]
    assert "The PIN gives the administration key" in command(INIT, card, code=1).stderr


def test_a_new_key_in_a_cipher_that_the_token_lacks_does_not_hide_the_stored_one():
    card, line = model("5.2"), "token admin-key --protect"
    command(line, card, code=0)
    command(line + " --algorithm AES-256", Reader(card, Fault("pulled", ("FF",))), code=1)
    command(line, card, code=0)
    assert stored_key(card.state) == card.state.admin_key


def test_a_fips_tokens_refusals_say_what_it_needs():
    card = model("fips", blank())
    assert "new PIN, PUK and" in command("key generate 9A", card, code=1).stderr
    Path("new").write_text("246813")
    assert "8 characters" in command("pin change --new-pin-file new", card, code=1).stderr


def test_a_bio_has_no_puk_and_keeps_its_sensors_policy_through_a_rotation():
    card = model("bio")
    assert "no PUK" in command("pin change-puk", card, code=1).stderr
    command("key generate 9D --algorithm P-256 --pin-policy match-always --force", card, code=0)
    command("history rotate --force", card, code=0)
    assert all(b"\xaa\1\5" in each.data for each in card.sent(0x47))
    assert (
        "no fingerprint sensor"
        in command("key generate 82 --pin-policy match-once", model("5.4"), code=1).stderr
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("neo", "--touch-policy always"),
        ("neo", "--pin-policy always"),
        ("neo", "--algorithm P-384"),
        ("token2", "--touch-policy always"),
        ("nitrokey", "--touch-policy always"),
        ("nitrokey", "--pin-policy always"),
        ("pivapplet", "--touch-policy cached"),
        ("4-fips", "--pin-policy never"),
    ],
)
def test_what_a_kind_would_ignore_or_lacks_is_refused(name, options):
    card = model(name)
    command(f"key generate 9A --force {options}", card, code=1)
    assert not card.sent(0x47)
    card = model(name, blank())
    assert "Nothing was changed" in command(f"{INIT} --puk-file puk {options}", card, code=1).stderr


@pytest.mark.parametrize(
    ("name", "line", "words"),
    [
        ("neo", "key generate 82", "has no retired slots"),
        ("neo", "history rotate", "has no retired slots"),
        ("pivapplet", "key generate 8D", "has only 11 retired slots"),
    ],
)
def test_a_slot_that_a_kind_lacks_is_named(name, line, words):
    assert words in command(line, model(name), code=1).stderr


@pytest.mark.parametrize(
    ("atr", "version", "name"),
    [
        ("3B8D80018073C021C057597562694B65FF7F", (5, 4, 3), "YubiKey 5"),  # on an ACR122U
        ("3B971181217569536869656C6405", (1, 4, 1), "token with a YubiKey's extensions"),
    ],
)
def test_a_kind_is_not_mistaken_for_another(atr, version, name):
    kind = kinds.recognise(bytes.fromhex(atr), b"", version)
    assert (kind.name, kind.retired_slots) == (name, 20)


@pytest.mark.parametrize("rule", [1, 2, 3])
def test_a_new_administration_key_keeps_the_touch_rule(rule):
    card = model("5.4")
    card.piv.admin_touch = rule
    assert "touch" not in command("token admin-key --protect", card, code=0).stderr
    assert card.piv.admin_touch == rule


def test_a_touch_rule_that_cannot_be_read_is_warned_of():
    assert "needs none" in command("token admin-key --protect", model("4"), code=0).stderr


@pytest.mark.parametrize("slot", ["9A", "82"])
def test_what_yubico_piv_tool_self_signed_is_listed_with_no_touch(p11, slot):
    card = model("5.2", cards.issue("yubikey", algorithm="P-256", generated=True, retired=1))
    key, name = cards.private_of(card.state, slot), x509.Name.from_rfc4514_string("CN=Owner")
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), 1, authority.today(), authority.today()
    )
    made = builder.add_extension(x509.BasicConstraints(True, None), True).sign(key, hashes.SHA256())
    cards.put_certificate(card.state, slot, authority.der(made))
    card.state.keys[int(slot, 16)].touch = TouchRule.ALWAYS
    with plugged(Reader(card)):
        assert len(p11.start().open(login=True).ids(ck.CKO_PRIVATE_KEY)) == 5
    assert not card.sent(AUTHENTICATE)


def test_a_chain_is_imported_where_another_algorithm_gets_6b00():
    card = model("5.2")
    card.on_command = lambda c, normal: (
        refuse(0x6B00) if (c.ins, c.p1, c.p2) == (AUTHENTICATE, 0x07, 0x9A) else normal(c)
    )
    other = certify(cards.pooled_key("RSA-2048", 1).key.public_key())
    own = certify(cards.public_of(card.state, "9A"))
    Path("chain.pem").write_bytes(
        b"".join(pem.encode("CERTIFICATE", each) for each in (other, own))
    )
    command("cert import 9A chain.pem --force", card, code=0)
    assert cards.certificate_of(card.state, "9A") == own


def test_a_utrust_is_managed_with_the_right_key_alone(p11):
    card, line = model("utrust"), "key generate 82 --algorithm P-256 --admin-key-file admin"
    command(line, card, code=0)
    Path("admin").write_text("ab" * 24)
    assert "is wrong" in command(line + " --force", card, code=1).stderr
    is_response = lambda c: c.ins == AUTHENTICATE and len(c.data) > 4  # noqa: E731
    card.on_command = lambda c, normal: Reply(b"", 0x9000) if is_response(c) else normal(c)
    with plugged(Reader(card)), fails("DEVICE_ERROR"):
        p11.start().open(writable=True).login("ab" * 24, ck.CKU_SO)


def test_a_token2_is_not_sent_yubicos_factory_pin(monkeypatch):
    monkeypatch.delenv("PIVP11_PIN")
    card = model("token2", blank())
    assert "--pin-file" in command(INIT, card, code=1).stderr and not card.pins


@pytest.mark.parametrize("fault", [(), (Fault("lost", ("FA",), times=1),)], ids=["whole", "lost"])
def test_a_token2_is_not_told_that_it_has_yubicos_secrets(fault):
    card = model("token2")
    card.state.secrets[0x80].value = NEW.encode()
    said = command("token retries 5 5 --force --pin-file new", Reader(card, *fault)).output
    assert "the factory's" in said and PIN not in said
    assert not any(each.data.startswith(PIN.encode()) for each in card.sent(0x20))
    assert PIN not in command("token reset --force", card, code=0).output


def test_a_nitrokey_is_not_said_to_have_taken_a_key_history():
    card = model("nitrokey", cards.issue("yubikey", algorithm="P-256", retired=2))
    cards.put_history(card.state, b"\xc1\1\1\xc2\1\0\xfe\0")
    assert "cannot be written" in command("history repair", card, code=1).stderr
    line = "history export -o file --host example.org --update-card"
    assert "its own Key History" in command(line, card, code=1).stderr


def test_a_token2_with_its_own_factory_key_has_that_asked_for():
    def answer(sent, normal):
        reply = normal(sent)
        is_asked = (sent.ins, sent.p2) == (0xF7, 0x9B)
        return Reply(reply.data[:-1] + b"\1", 0x9000) if is_asked else reply

    card = model("token2")
    card.state.admin_key, card.on_command = bytes.fromhex("865362" * 8), answer
    terminal = Terminal({"Administration key": "865362" * 8})
    command("key generate 82 --algorithm P-256", card, terminal=terminal, code=0)


def test_a_token2_is_known_by_the_number_on_its_case():
    card = model("token2")
    card.state.serial = 0x00123456
    for given in ("7610500123456", "123456", str(0x00123456)):
        report = command(f"status --json --serial {given}", card, code=0).stdout
        assert json.loads(report)["hardware_serial"] == "00123456"
    command("status --serial 7610500123457", card, code=1)


@pytest.mark.parametrize("name", ["4", "5.4"])
@pytest.mark.parametrize("before", [b"", tlv.encode(0x01, b"pivy user")], ids=["agent", "pivy"])
def test_a_key_that_another_tool_stored_with_no_flag_is_found_and_never_shown(p11, name, before):
    card = model(name)
    key = card.state.admin_key = bytes(range(24))
    card.state.objects[0x5FC109] = tlv.encode(0x53, before, tlv.encode(0x88, tlv.encode(0x89, key)))
    command("key generate 82 --algorithm P-256", card, code=0)
    assert "would be lost" in command("object delete printed --force", card, code=1).stderr
    with plugged(Reader(card)):
        session = p11.start().open(login=True, writable=True)
        assert not any(
            key in session.get(each, "VALUE") for each in session.find(CLASS=ck.CKO_DATA)
        )
        session.Logout()
        session.login(PIN, ck.CKU_SO)
    assert "82" in keys_of(card.state)
