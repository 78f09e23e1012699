import ctypes as c
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization

from pivp11.cryptoki import constants as ck
from pivp11.keys.files import pem
from pivp11.piv.admin import ciphers
from support import cards
from support.cards import public_of, tag_of
from support.checks import decrypts, signs, tool_decrypts, tool_signs
from support.managing import ADMIN_KEY, certify, history_of, keys_of
from support.p11 import fails, mechanism, template
from support.pcscd import OtherProgram
from support.tools import MODULE, PIN, opensc, pkcs11_tool, python, run


def as_officer(*arguments, **options):
    return pkcs11_tool(
        "--login", "--login-type", "so", "--so-pin", ADMIN_KEY, *arguments, **options
    )


def officer(p11):
    return p11.start().open(writable=True).login(ADMIN_KEY, ck.CKU_SO)


def generate(session, key_id):
    public, private = c.c_ulong(), c.c_ulong()
    wanted = template(ID=bytes.fromhex(key_id), MODULUS_BITS=2048)
    session.GenerateKeyPair(mechanism("RSA_PKCS_KEY_PAIR_GEN"), *wanted, None, 0, public, private)
    return public.value


def set_pin(session, old, new):
    session.SetPIN(old.encode(), len(old), new.encode(), len(new))


@pytest.mark.parametrize("profile", ["piv", "yubikey"])
def test_pkcs11_tool_generates_and_writes(insert, profile):
    state = insert(cards.issue(profile)).state
    as_officer("--keypairgen", "--key-type", "rsa:2048", "--id", "05")
    assert history_of(state).on_card == 1 and tool_decrypts(state, "82", "05", module=opensc())
    Path("issued.der").write_bytes(der := certify(public_of(state, "82")))
    assert (
        "INCONSISTENT"
        in as_officer("--write-object", "issued.der", "-y", "cert", "-d", "01", code=1).err
    )
    as_officer("--write-object", "issued.der", "--type", "cert", "--id", "05")
    assert (
        pkcs11_tool("--read-object", "--type", "cert", "--id", "05", module=opensc()).stdout == der
    )
    as_officer("--keypairgen", "--key-type", "EC:secp384r1", "--id", "06")
    assert keys_of(state)["83"].algorithm == "P-384" and history_of(state).on_card == 2
    as_officer("--delete-object", "--type", "cert", "--id", "05")
    assert "Retired Certificate" not in pkcs11_tool("-O").out
    assert tool_decrypts(state, "82", "05")


@pytest.mark.parametrize("algorithm", ["RSA-2048", "P-256"])
def test_pkcs11_tool_imports_a_key_where_the_card_can(insert, algorithm):
    key = cards.pooled_key(algorithm, 60)
    Path("key.pem").write_bytes(pem.encode("PRIVATE KEY", key.pkcs8))
    card = insert(cards.issue("yubikey"))
    as_officer("--write-object", "key.pem", "--type", "privkey", "--id", "05")
    assert keys_of(card.state)["82"] == key.public_key
    plain = insert(index=1)
    done = as_officer(
        "--slot", "1", "--write-object", "key.pem", "-y", "privkey", "-d", "05", code=1
    )
    assert "NOT_SUPPORTED" in done.err and not plain.sent(0xDB)


@pytest.mark.parametrize("profile", ["piv", "cac-v2", "alt", "cac"])
def test_pkcs11_tool_changes_the_pin(insert, profile):
    state = insert(cards.issue(profile, pin=b"777777")).state
    pkcs11_tool("--change-pin", "--pin", "777777", "--new-pin", PIN)
    names = ("9A", "01") if profile in ("piv", "cac") else ("100", "0001")
    tool_signs(state, *names, module=opensc())


def test_set_pin_and_unblock(insert, p11):
    card = insert()
    session = p11.start().open(login=True, writable=True)
    for old, new, code in ((PIN, "123", "PIN_LEN_RANGE"), (PIN, "letters", "PIN_INVALID")):
        with fails(code):
            set_pin(session, old, new)
    with fails("SESSION_READ_ONLY"):
        set_pin(p11.open(), PIN, "222222")
    set_pin(session, PIN, "222222")
    with OtherProgram() as other:
        other.reset()
    assert signs(session, card.state) and card.pins == [PIN, "222222"]
    card.state.secrets[0x80].tries = 0
    session = p11.start().open(writable=True)
    for _ in range(2):
        with fails("PIN_INCORRECT"):
            set_pin(session, "unblock:87654321", PIN)
    assert card.state.secrets[0x81].tries == 2
    set_pin(session, "unblock:12345678", PIN)
    assert not p11.token().flags & ck.CKF_USER_PIN_LOCKED and signs(session.login(), card.state)


@pytest.mark.parametrize("algorithm", list(ciphers.KEY_SIZES))
def test_the_officers_login(insert, p11, algorithm):
    card = insert()
    key = bytes(range(ciphers.KEY_SIZES[algorithm]))
    card.state.admin_algorithm, card.state.admin_key = algorithm, key
    session = p11.start().open(writable=True)
    with fails("USER_NOT_LOGGED_IN"):
        generate(session, "05")
    for wrong in (key[::-1].hex(), "not hex", PIN):
        with fails("PIN_INCORRECT"):
            session.login(wrong, ck.CKU_SO)
    session.login(key.hex(), ck.CKU_SO)
    assert session.state == ck.CKS_RW_SO_FUNCTIONS and not card.pins
    with fails("USER_NOT_LOGGED_IN"):
        session.sign(session.one("01"))
    with fails("USER_ANOTHER_ALREADY_LOGGED_IN"):
        session.login()
    with fails("SESSION_READ_WRITE_SO_EXISTS"):
        p11.open()
    session.Logout()
    assert not card.piv.is_admin


@pytest.mark.parametrize("profile", ["piv", "yubikey"])
def test_an_occupied_slot_needs_the_setting(insert, p11, configure, profile):
    state = insert(cards.issue(profile)).state
    del state.objects[tag_of("9C")]  # a key that only the card knows of
    before = keys_of(state)
    for key_id in ("02", "03"):
        with fails("ACTION_PROHIBITED"):
            generate(officer(p11), key_id)
    session = officer(p11)
    with fails("ACTION_PROHIBITED", "FUNCTION_NOT_SUPPORTED"):
        session.DestroyObject(session.one("03"))
    assert keys_of(state) == before
    configure("allow_overwrite = true")
    session = officer(p11)
    assert session.get(generate(session, "03"), "MODULUS") == keys_of(state)["9D"].value
    assert keys_of(state)["9D"] != before["9D"] and not session.find(
        CLASS=ck.CKO_CERTIFICATE, ID=b"\3"
    )
    if profile == "yubikey":
        session.DestroyObject(session.one("01"))
        assert 0x9A not in state.keys and "01" not in session.ids()
    assert decrypts(p11.start().open(login=True), state, "9D", "03")


def test_we_read_what_yubico_piv_tool_wrote(insert, p11):
    state = cards.issue("yubikey")
    state.firmware, state.admin_algorithm = b"\5\4\3", ciphers.TDES  # Debian's knows only TDES
    insert(state)
    p11.start().open().ids()

    def tool(*arguments):
        return run("yubico-piv-tool", "-r", "Virtual PCD 00 00", *arguments)

    tool("-a", "generate", "-s", "9a", "--pin-policy", "never", "-o", "public.pem")
    certify(serialization.load_pem_public_key(Path("public.pem").read_bytes()), "own.pem")
    tool("-a", "import-certificate", "-s", "9a", "-i", "own.pem")
    Path("key.pem").write_bytes(pem.encode("PRIVATE KEY", cards.pooled_key("RSA-2048", 60).pkcs8))
    tool("-a", "import-key", "-s", "87", "-i", "key.pem")
    tool("-a", "delete-certificate", "-s", "9e")
    tool("-a", "change-pin", "-P", PIN, "-N", "letters")
    session = p11.start().open()
    assert p11.token().label.strip() == b"Issued" and signs(session, state)
    assert session.ids(ck.CKO_CERTIFICATE) == ["01", "02", "03"]
    assert decrypts(session.login("letters"), state, "87", "10")


MAKES_KEYS = """
import sys, pkcs11, pivp11
from pkcs11.util import ec, rsa, x509
token = pkcs11.lib(pivp11.module_path()).get_token()
with token.open(rw=True, so_pin=sys.argv[1]) as session:
    session.generate_keypair(pkcs11.KeyType.RSA, 2048, id=b"\\5")
    curve = {pkcs11.Attribute.EC_PARAMS: ec.encode_named_curve_parameters("secp256r1")}
    domain = session.create_domain_parameters(pkcs11.KeyType.EC, curve, local=True)
    domain.generate_keypair(id=b"\\6", label="new", store=True)
    place = {pkcs11.Attribute.ID: b"\\7", pkcs11.Attribute.TOKEN: True}
    session.create_object(rsa.decode_rsa_private_key(open("key.der", "rb").read()) | place)
    issued = x509.decode_x509_certificate(open("issued.der", "rb").read(), extended_set=True)
    session.create_object(issued | place)"""


def test_the_templates_of_python_pkcs11_and_gnutls_are_taken(insert):
    state, key = insert(cards.issue("yubikey")).state, cards.pooled_key("RSA-2048", 60)
    form = serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
    Path("key.der").write_bytes(key.key.private_bytes(serialization.Encoding.DER, *form))
    Path("issued.der").write_bytes(der := certify(key.key.public_key()))
    python(MAKES_KEYS, ADMIN_KEY)
    assert keys_of(state)["84"] == key.public_key and cards.certificate_of(state, "84") == der

    def p11tool(*arguments):
        naming = "--provider", MODULE, "--so-login", "--label", "new", "--id", "08"
        run("p11tool", *naming, *arguments, "pkcs11:", env={"GNUTLS_SO_PIN": ADMIN_KEY})

    p11tool("--generate-privkey", "ecdsa", "--curve", "secp384r1")
    certify(public_of(state, "85"), "issued.pem")
    p11tool("--write", "--load-certificate", "issued.pem")
    made = [keys_of(state)[name].algorithm for name in ("82", "83", "85")]
    assert made == ["RSA-2048", "P-256", "P-384"] and b"Issued" in cards.certificate_of(state, "85")
