"""A template is held to the tables of PKCS#11, whichever call it is given to."""

import ctypes as c
import hashlib
import struct
from dataclasses import replace

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki import templates
from pivp11.piv.standard import slots
from support import cards
from support.checks import encrypted, point_of
from support.managing import ADMIN_KEY, certify
from support.p11 import ecdh, fails, mechanism, template

KEY = bytes(range(16))
P256 = bytes.fromhex("06082A8648CE3D030107")
READ_ONLY, INCONSISTENT = "ATTRIBUTE_READ_ONLY", "TEMPLATE_INCONSISTENT"
BAD_VALUE, BAD_TYPE = "ATTRIBUTE_VALUE_INVALID", "ATTRIBUTE_TYPE_INVALID"
NAMES = {value: name[4:] for name, value in vars(ck).items() if name.startswith("CKA_")}


@pytest.fixture
def state(embed):
    issuer = cards.new_issuer("yubikey")
    state = issuer.issue()
    issuer.add_key(state, slots.BY_NAME["83"], "P-256")
    return embed(state)


@pytest.fixture
def session(state, p11):
    return p11.start().open(login=True)


@pytest.fixture
def samples(state):
    """The least that C_CreateObject needs, for each kind of object."""
    modulus = cards.public_of(state, "9A").public_numbers().n.to_bytes(257)
    point = point_of(cards.private_of(state, "83"))
    public = {"CLASS": ck.CKO_PUBLIC_KEY}
    return {
        "data": {"CLASS": ck.CKO_DATA},
        "certificate": {"CLASS": ck.CKO_CERTIFICATE, "VALUE": cards.certificate_of(state, "9A")},
        "RSA": public | {"KEY_TYPE": ck.CKK_RSA, "MODULUS": modulus, "PUBLIC_EXPONENT": b"\1\0\1"},
        "EC": public | {"KEY_TYPE": ck.CKK_EC, "EC_PARAMS": P256, "EC_POINT": point},
        "AES": {"CLASS": ck.CKO_SECRET_KEY, "KEY_TYPE": ck.CKK_AES, "VALUE": KEY},
    }


def refuses(code, session, call, *arguments, **values):
    before = session.find(TOKEN=False)
    with fails(code):
        session.make(call, *arguments, **values)
    assert session.find(TOKEN=False) == before


def test_a_new_object_cannot_claim_what_is_untrue_or_not_the_callers_to_say(session, samples):
    for kind, code, wrong in (
        ("AES", INCONSISTENT, {"VALUE_LEN": 32}),
        ("AES", INCONSISTENT, {"KEY_TYPE": ck.CKK_RSA}),
        ("AES", INCONSISTENT, {"KEY_TYPE": ck.CKK_EC_EDWARDS}),
        ("AES", BAD_TYPE, {"MODULUS": b"\1"}),
        ("RSA", INCONSISTENT, {"MODULUS_BITS": 4096}),
        ("RSA", INCONSISTENT, {"EC_PARAMS": P256}),
        ("RSA", BAD_VALUE, {"PUBLIC_KEY_INFO": b"\x30\0"}),
        ("RSA", BAD_TYPE, {"SENSITIVE": True}),
        ("EC", INCONSISTENT, {"KEY_TYPE": ck.CKK_AES}),
        ("EC", INCONSISTENT, {"MODULUS_BITS": 256}),
        ("EC", READ_ONLY, {"TRUSTED": True}),
        ("EC", READ_ONLY, {"KEY_GEN_MECHANISM": ck.CKM_EC_KEY_PAIR_GEN}),
        ("certificate", READ_ONLY, {"TRUSTED": True}),
        ("certificate", INCONSISTENT, {"CERTIFICATE_TYPE": 2}),
        ("certificate", INCONSISTENT, {"SUBJECT": b"\x30\0"}),
        ("certificate", BAD_VALUE, {"CERTIFICATE_CATEGORY": 4}),
        ("certificate", BAD_VALUE, {"CHECK_VALUE": b"abc"}),
        ("certificate", BAD_VALUE, {"NAME_HASH_ALGORITHM": b"\1"}),
        ("data", BAD_TYPE, {"ID": b"\1"}),
        ("data", READ_ONLY, {"UNIQUE_ID": b"1"}),
    ):
        refuses(code, session, "CreateObject", **samples[kind] | wrong)


def test_each_way_to_a_secret_key_has_the_same_rules(session, samples, state):
    wrapping, block = session.make("CreateObject", **samples["AES"]), encrypted(state, "9D", KEY)
    wrapped = session.output("WrapKey", mechanism("AES_KEY_WRAP"), wrapping, wrapping)
    peer = ecdh(point_of(ec.generate_private_key(ec.SECP256R1())))
    for call, more in (
        (("CreateObject",), samples["AES"]),
        (("GenerateKey", mechanism("AES_KEY_GEN")), {"VALUE_LEN": 16}),
        (("UnwrapKey", mechanism("AES_KEY_WRAP"), wrapping, wrapped, len(wrapped)), {}),
        (("UnwrapKey", mechanism("RSA_PKCS"), session.one("03"), block, len(block)), {}),
        (("DeriveKey", peer, session.one("06")), {}),
    ):
        for code, wrong in (
            (READ_ONLY, {"TRUSTED": True}),
            (READ_ONLY, {"LOCAL": True}),
            (READ_ONLY, {"KEY_GEN_MECHANISM": ck.CKM_AES_KEY_GEN}),
            (READ_ONLY, {"ALWAYS_SENSITIVE": True}),
            (READ_ONLY, {"NEVER_EXTRACTABLE": True}),
            (INCONSISTENT, {"UNWRAP_TEMPLATE": bytes(24)}),
            (INCONSISTENT, {"WRAP_TEMPLATE": bytes(24)}),
            (BAD_VALUE, {"ENCRYPT": 1}),
            (BAD_VALUE, {"START_DATE": b"20261301"}),
            (BAD_VALUE, {"ALLOWED_MECHANISMS": b"\1"}),
        ):
            refuses(code, session, *call, **more | wrong)
        good = {"TRUSTED": False, "ENCRYPT": b"\xff", "END_DATE": "20261231", "CHECK_VALUE": b"abc"}
        made = session.make(*call, **more | good)
        assert made in session.find(ENCRYPT=True, END_DATE="20261231")
        assert session.get(made, "VALUE_LEN") == struct.pack("L", len(session.get(made, "VALUE")))


def test_what_an_object_shows_of_itself_makes_the_same_object(session, samples):
    for sample in samples.values():
        first, rules = session.make("CreateObject", **sample), templates.RULES[sample["CLASS"]]
        shown = {}
        for kind, name in NAMES.items():
            asked = template(**{name: None})
            if session.module.code("GetAttributeValue", session.handle, first, *asked) == "OK":
                assert kind in rules, name
                if rules[kind] is not templates.Rule.OURS:
                    shown[name] = session.get(first, name)
        second = session.make("CreateObject", **shown)
        assert session.find(**shown) == [first, second]


def test_a_certificate_has_its_check_value(session, samples):
    made = session.make("CreateObject", **samples["certificate"], CHECK_VALUE=b"")
    der = samples["certificate"]["VALUE"]
    assert session.get(made, "CHECK_VALUE") == hashlib.sha1(der).digest()[:3]


@pytest.mark.parametrize("call", ["SetAttributeValue", "CopyObject"])
def test_only_what_the_tables_allow_can_be_changed(session, samples, call):
    def change(handle, **values):
        if call == "CopyObject":
            return session.make(call, handle, **values)
        session.SetAttributeValue(handle, *template(**values))
        return handle

    locked = {"SENSITIVE": True, "EXTRACTABLE": False, "WRAP_WITH_TRUSTED": True}
    key = change(session.make("CreateObject", **samples["AES"]), **locked, ENCRYPT=False)
    certificate = session.make("CreateObject", **samples["certificate"])
    assert session.get(change(certificate, ISSUER=b"\x30\0"), "ISSUER") == b"\x30\0"
    for handle, code, wrong in (
        *((key, READ_ONLY, {name: not value}) for name, value in locked.items()),
        *((key, READ_ONLY, {"VALUE": guess}) for guess in (KEY, bytes(16))),
        (key, READ_ONLY, {"VALUE_LEN": 32}),
        (key, READ_ONLY, {"TRUSTED": True}),
        (key, READ_ONLY, {"UNIQUE_ID": b"1"}),
        (key, READ_ONLY, {"ALLOWED_MECHANISMS": b""}),
        (key, BAD_VALUE, {"SENSITIVE": b"\1\1"}),
        (key, BAD_VALUE, {"END_DATE": b"soon"}),
        (key, BAD_TYPE, {"APPLICATION": b"x"}),
        (key, INCONSISTENT if call == "CopyObject" else READ_ONLY, {"TOKEN": True}),
        (certificate, READ_ONLY, {"SUBJECT": b"\x30\0"}),
        (certificate, READ_ONLY, {"TRUSTED": True}),
    ):
        with fails(code):
            change(handle, LABEL="half", **wrong)
    assert not session.find(LABEL="half")
    with fails("ATTRIBUTE_SENSITIVE"):
        session.get(key, "VALUE")
    with fails("KEY_FUNCTION_NOT_PERMITTED"):
        session.encrypt(key, KEY, "AES_ECB")
    with fails("ACTION_PROHIBITED"):
        session.make("CopyObject", change(key, COPYABLE=False))


def test_a_public_key_keeps_to_its_allowed_mechanisms(session, samples, state):
    only = struct.pack("L", ck.CKM_RSA_PKCS)
    key = session.make("CreateObject", **samples["RSA"], ALLOWED_MECHANISMS=only)
    assert cards.private_of(state, "9A").decrypt(session.encrypt(key, KEY), PKCS1v15()) == KEY
    with fails("MECHANISM_INVALID"):
        session.encrypt(key, KEY, "RSA_X_509")


@pytest.mark.parametrize("generated", [True, False])
def test_a_derived_key_was_always_sensitive_only_if_its_base_was(state, embed, p11, generated):
    state.keys[0x83] = replace(state.keys[0x83], generated=generated)
    embed(state)
    session, peer = p11.start().open(login=True), ec.generate_private_key(ec.SECP256R1())
    made = session.make("DeriveKey", ecdh(point_of(peer)), session.one("06"), SENSITIVE=True)
    assert session.flag(made, "ALWAYS_SENSITIVE") == generated and not session.flag(made, "LOCAL")


def test_the_officer_cannot_ask_a_card_for_what_it_would_not_give(state, p11, tmp_path):
    session = p11.start().open(writable=True).login(ADMIN_KEY, ck.CKU_SO)
    before, key = (tmp_path / "card.json").read_text(), cards.pooled_key("RSA-2048", 60).key
    numbers = key.private_numbers()
    primes = {"PRIME_1": numbers.p.to_bytes(128), "PRIME_2": numbers.q.to_bytes(128)}
    imported = {"CLASS": ck.CKO_PRIVATE_KEY, "KEY_TYPE": ck.CKK_RSA, "TOKEN": True, "ID": b"\7"}
    imported |= primes | {"PUBLIC_EXPONENT": b"\1\0\1"}

    def generate(public=None, **private):
        wanted = *template(ID=b"\7", EC_PARAMS=P256, **public or {}), *template(**private)
        session.GenerateKeyPair(mechanism("EC_KEY_PAIR_GEN"), *wanted, c.c_ulong(), c.c_ulong())

    for code, wrong in (
        (INCONSISTENT, {"EXTRACTABLE": True}),
        (INCONSISTENT, {"SENSITIVE": False}),
        (INCONSISTENT, {"ALWAYS_AUTHENTICATE": True}),
        (INCONSISTENT, {"MODULUS": b"\1" * 256}),
        (INCONSISTENT, {"VALUE": bytes(32)}),
        (READ_ONLY, {"LOCAL": True}),
        (BAD_VALUE, {"SIGN": b""}),
    ):
        with fails(code):
            generate(**wrong)
        refuses(code, session, "CreateObject", **imported | wrong)
    for public in ({"KEY_TYPE": ck.CKK_RSA}, {"CLASS": ck.CKO_DATA}, {"EC_POINT": b"\4"}):
        with fails(INCONSISTENT):
            generate(public)
    issued = {"CLASS": ck.CKO_CERTIFICATE, "TOKEN": True, "VALUE": certify(key.public_key())}
    refuses(READ_ONLY, session, "CreateObject", **issued, ID=b"\7", TRUSTED=True)
    assert (tmp_path / "card.json").read_text() == before
    session.make("CreateObject", **imported, MODULUS=numbers.public_numbers.n.to_bytes(257))
    session.make("CreateObject", **issued, ID=b"\7", LABEL="not kept")
    assert session.certificate("07") == issued["VALUE"]
