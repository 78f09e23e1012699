"""SCP03 and SCP11b. ykman checks the virtual token's side, and that token checks ours."""

import json
import sys
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from pivp11.cryptoki import constants as ck
from pivp11.keys.files import pem
from pivp11.virtual import state as card_state
from pivp11.virtual.issuing import authority
from support import cards, fingers
from support.checks import decrypts, signs
from support.faults import FaultyReader, inserted
from support.managing import ADMIN_KEY
from support.p11 import fails
from support.pcscd import OtherProgram
from support.tools import PIN, cli, run
from support.ykman import plug_in, ykman

FACTORY = ":".join([bytes(range(0x40, 0x50)).hex()] * 3)
OWN = ":".join(bytes([number] * 16).hex() for number in (1, 2, 3))
HANDSHAKES = {"SCP03": 0x50, "SCP11b": 0x88}
INITIALIZE_UPDATE = HANDSHAKES["SCP03"]


@pytest.fixture
def ask_for(configure, home):
    def write(protocol, content="default"):
        (home / "file").write_text(content)
        setting = {"SCP03": 'scp03_key_file = "~/file"', "CA": 'scp11b_ca_file = "~/file"'}
        configure(setting.get(protocol, "scp11b = true"))

    return write


def in_the_clear(card):
    """The PIV commands that had no wrapping."""
    return [each for each in card.apdus if not each[0] & 0x84 and each[1] not in (0xA4, 0xC0, 0xCA)]


def as_pem(certificate):
    return pem.encode("CERTIFICATE", authority.der(certificate)).decode()


@pytest.mark.parametrize("protocol", HANDSHAKES)
def test_a_host_works_through_the_channel_beside_other_programs(insert, p11, ask_for, protocol):
    ask_for(protocol)
    card = insert(cards.issue("yubikey"))
    session = p11.start().open(login=True)
    assert signs(session, card.state) and decrypts(session, card.state, "9D", "03")
    assert not in_the_clear(card) and not any(PIN.encode() in each for each in card.apdus)
    assert {each[1] for each in card.apdus if each[0] == 0x80} == {HANDSHAKES[protocol]}
    for disturb in (OtherProgram.reset, lambda other: other.send(cards.SELECT_OTHER)):
        with OtherProgram() as other:
            disturb(other)
        assert signs(session, card.state)
    session.Logout()
    with fails("PIN_INCORRECT"):
        session.login("654321")
    assert card.state.secrets[0x80].tries == 2 and not in_the_clear(card)


@pytest.mark.parametrize("protocol", HANDSHAKES)
def test_each_tool_uses_what_the_other_wrote(stopped_pcscd, ask_for, protocol):
    card = plug_in(stopped_pcscd, cards.issue("yubikey"))
    theirs = ("--scp", FACTORY) if protocol == "SCP03" else ("--scp-sd", "scp11b", "1")
    ask_for(protocol)
    cli("key", "generate", "82", "--algorithm", "P-256", env={"PIVP11_PIN": PIN})
    assert not in_the_clear(card)
    card.clear()
    naming = "-s", "CN=by ykman", "-m", ADMIN_KEY, "-P", PIN
    Path("key.pem").write_bytes(cli("export", "public-key", "82").stdout)
    ykman(*theirs, "piv", "certificates", "generate", "82", "key.pem", *naming)
    assert any(each[:2] == b"\x04\xdb" for each in card.apdus)
    assert not any(PIN.encode() in each for each in card.apdus)
    keys = json.loads(cli("status", "--json").out)["keys"]
    assert keys[-1]["certificate"]["subject"] == "by ykman"


def test_keys_that_ykman_put_on_the_token(stopped_pcscd, ask_for):
    card, ca = plug_in(stopped_pcscd, cards.issue("yubikey")), authority.Authority("Owner's CA")
    ykman("--scp", FACTORY, "sd", "keys", "import", "scp03", "2", OWN)
    ykman("--scp", OWN, "sd", "keys", "generate", "scp11b", "2", "uncertified.pem")
    key = cards.pooled_key("P-256", 1)
    leaf = ca.certify(key.public_key, "Mine", [authority.key_usage("key_agreement")])
    Path("both.pem").write_text(pem.encode("PRIVATE KEY", key.pkcs8).decode() + as_pem(leaf))
    ykman("--scp", OWN, "sd", "keys", "import", "scp11b", "3", "both.pem")
    for protocol, content, header in (
        ("SCP03", f"2:{OWN}", b"\x80\x50\2"),
        ("CA", as_pem(ca.root), b"\x80\x88\3"),
    ):
        ask_for(protocol, content)
        card.clear()
        assert "Test Cardholder" in cli("status").out
        assert {each[:3] for each in card.apdus if each[0] == 0x80} == {header}


def test_a_fips_token_over_nfc_gets_scp11b_and_never_the_factory_keys(insert, p11):
    card = insert(fingers.yubikey("fips-nfc"))
    assert signs(p11.start().open(login=True), card.state)
    assert {each[1] for each in card.apdus if each[0] == 0x80} == {HANDSHAKES["SCP11b"]}
    assert not any(PIN.encode() in each for each in card.apdus)
    assert "SCP11b is in use" in cli("doctor", code=None).out
    # Over NFC ykman sends short APDUs, and so chains what it writes.
    Path("data").write_bytes(bytes(range(256)) * 3)
    line = ["--scp-sd", "scp11b", "1", "piv", "objects", "import", "5FFF20", "data", "-m"]
    run(Path(sys.executable).with_name("ykman"), "-r", "PCD 00 00", *line, ADMIN_KEY)
    assert card.state.objects[0x5FFF20].endswith(Path("data").read_bytes())


def test_nothing_is_tried_unasked(p11):
    card = cards.Card(cards.issue("yubikey"))
    with inserted(FaultyReader(card)):
        assert signs(p11.start().open(login=True), card.state)
    assert not any(each[0] & 0x84 or b"\xa0\0\0\1\x51" in each for each in card.apdus)


def test_wrong_keys_are_tried_once(p11, ask_for, capfd):
    ask_for("SCP03", OWN)
    card = cards.Card(cards.issue("yubikey"))
    with inserted(FaultyReader(card)):
        p11.start()
        for _ in range(3):
            with fails("TOKEN_NOT_RECOGNIZED"):
                p11.open()
    assert [each[1] for each in card.apdus] == [cards.SELECT, INITIALIZE_UPDATE]
    assert "are not this token's" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("profile", "protocol", "content", "said"),
    [
        ("yubikey", "SCP03", "", "holds no SCP03 keys"),
        ("yubikey", "SCP03", "40" * 16, "holds no SCP03 keys"),
        ("yubikey", "CA", "nonsense", "holds no certificate"),
        ("yubikey", "CA", as_pem(authority.Authority().root), "No CA in"),  # of the same name
        ("piv", "SCP03", "default", "has no SCP03 keys"),
        ("piv", "SCP11b", "", "has no SCP11b key"),
    ],
    ids=range(6),
)
def test_nothing_falls_back_to_plain(embed, ask_for, profile, protocol, content, said):
    embed(cards.issue(profile))
    ask_for(protocol, content)
    assert said in cli("status", code=1).err


def test_a_certificate_that_is_no_ca_certifies_nothing(embed, ask_for):
    issuer, posing = cards.new_issuer("yubikey"), authority.Authority("Posing")
    state = issuer.issue()
    der = serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    own = x509.load_der_x509_certificate(state.security_domain[0x11301]).public_key()
    ask_for("CA", as_pem(issuer.ca.root))
    for is_ca in (True, False):
        rights = [x509.BasicConstraints(is_ca, None)]
        middle = issuer.ca.certify(posing.key.public_key().public_bytes(*der), "Posing", rights)
        chain = middle, posing.certify(own.public_bytes(*der), "Token")
        state.security_domain[0x11301] = b"".join(map(authority.der, chain))
        embed(state)
        cli("status", code=0 if is_ca else 1)


def test_a_token_without_the_key_of_its_certificate_gets_no_command(p11, ask_for):
    ask_for("SCP11b")
    card = cards.Card(cards.issue("yubikey"))
    card.state.security_domain[0x1301] = cards.pooled_key("P-256", 1).pkcs8
    with inserted(FaultyReader(card)), fails("DEVICE_ERROR"):
        p11.start().open()
    assert not any(each[0] == 0x04 for each in card.apdus)


@pytest.mark.parametrize("answer", [b"\x90\0", bytes(8) + b"\x90\0"], ids=["bare", "wrong MAC"])
def test_a_success_without_its_mac_is_no_login(p11, ask_for, answer):
    ask_for("SCP03")
    card = cards.Card(cards.issue("yubikey"))
    with inserted(FaultyReader(card)):
        session = p11.start().open()
        card.on_apdu = lambda apdu, normal: answer if apdu[1] == 0x20 else normal(apdu)
        with fails("DEVICE_ERROR"):
            session.login("654321")
        assert session.state == ck.CKS_RO_PUBLIC_SESSION


def test_a_card_file_from_before_secure_channels_has_the_factory_keys(embed, ask_for):
    document = json.loads(card_state.dump(embed(cards.issue("yubikey"))))
    for name in ("security_domain", "fips", "finger", "card_key"):
        del document[name]
    for key in document["keys"].values():
        del key["by_finger"]
    Path("card.json").write_text(json.dumps(document))
    ask_for("SCP03")
    assert "Test Cardholder" in cli("status").out
