"""What a card's contents become, odd contents included."""

import gzip
import json
import os
import zlib

import pytest
from asn1crypto import core
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from pivp11 import containers
from pivp11.card.credential import PinRule
from pivp11.cryptoki import constants as ck
from pivp11.iso7816 import tlv
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.piv.standard import slots
from pivp11.virtual.issuing import authority, issuer
from support import cards
from support.cards import certificate_of, put_certificate, tag_of
from support.checks import decrypts, signs
from support.p11 import fails
from support.retired import MAIN_IDS, card_with
from support.tools import cli

STORAGE = "CLASS TOKEN PRIVATE MODIFIABLE COPYABLE DESTROYABLE LABEL UNIQUE_ID "
KEY = "KEY_TYPE ID START_DATE END_DATE DERIVE LOCAL KEY_GEN_MECHANISM ALLOWED_MECHANISMS SUBJECT "
STANDARD = {
    ck.CKO_CERTIFICATE: "CERTIFICATE_TYPE TRUSTED CERTIFICATE_CATEGORY CHECK_VALUE START_DATE "
    "END_DATE PUBLIC_KEY_INFO SUBJECT ID ISSUER SERIAL_NUMBER VALUE URL HASH_OF_SUBJECT_PUBLIC_KEY "
    "HASH_OF_ISSUER_PUBLIC_KEY JAVA_MIDP_SECURITY_DOMAIN NAME_HASH_ALGORITHM",
    ck.CKO_PUBLIC_KEY: KEY + "ENCRYPT VERIFY VERIFY_RECOVER WRAP TRUSTED WRAP_TEMPLATE "
    "PUBLIC_KEY_INFO MODULUS MODULUS_BITS PUBLIC_EXPONENT",
    ck.CKO_PRIVATE_KEY: KEY + "SENSITIVE DECRYPT SIGN SIGN_RECOVER UNWRAP EXTRACTABLE "
    "ALWAYS_SENSITIVE NEVER_EXTRACTABLE WRAP_WITH_TRUSTED UNWRAP_TEMPLATE ALWAYS_AUTHENTICATE "
    "PUBLIC_KEY_INFO MODULUS PUBLIC_EXPONENT",
}


def test_every_standard_attribute(embed, p11):
    state = embed()
    session = p11.start().open(login=True)
    theirs = x509.load_der_x509_certificate(certificate_of(state, "9C"))
    expected = {
        "SUBJECT": theirs.subject.public_bytes(),
        "ISSUER": theirs.issuer.public_bytes(),
        "SERIAL_NUMBER": core.Integer(theirs.serial_number).dump(),
        "MODULUS": theirs.public_key().public_numbers().n.to_bytes(256),
        "CHECK_VALUE": theirs.fingerprint(hashes.SHA1())[:3],
        "ALWAYS_AUTHENTICATE": b"\1",
        "EXTRACTABLE": b"\0",
    }
    for kind, names in STANDARD.items():
        for name in (STORAGE + names).split():
            value = session.get(session.one("02", kind), name)
            assert value == expected.get(name, value), name


def test_a_search_by_id_reads_one_certificate(insert, p11):
    card = insert(cards.issue(retired=20))
    session = p11.start().open()
    card.clear()
    assert session.certificate("24") == certificate_of(card.state, "95")
    assert card.objects_read == [tag_of("95")]


def test_data_objects(embed, p11):
    state = embed(cards.shared_card("gsa-46"))
    session = p11.start().open()

    def listed():
        return {
            session.get(each, "LABEL").decode(): each for each in session.find(CLASS=ck.CKO_DATA)
        }

    public = listed()
    assert list(public) == [
        "Card Capability Container",
        "Card Holder Unique Identifier",
        "Security Object",
        "Discovery Object",
    ]
    chuid = public["Card Holder Unique Identifier"]
    assert session.get(chuid, "VALUE") == state.objects[0x5FC102]
    assert core.load(session.get(chuid, "OBJECT_ID")).native == "2.16.840.1.101.3.7.2.48.0"
    session.login()
    face = listed()["Cardholder Facial Image"]
    assert session.flag(face, "PRIVATE") and session.get(face, "VALUE") == state.objects[0x5FC108]


def test_a_yubikeys_management_key_is_never_an_object(embed, p11):
    state = cards.issue("yubikey")
    issuer.put(state, containers.PRINTED, tlv.encode(0x88, tlv.encode(0x89, state.admin_key)))
    embed(state)
    session = p11.start().open(login=True)
    values = [session.get(each, "VALUE") for each in session.find(CLASS=ck.CKO_DATA)]
    assert values and not any(state.admin_key in value for value in values)


@pytest.mark.parametrize("profile", ["piv", "yubikey"])
def test_usage_follows_the_slot_or_the_certificate(embed, p11, profile):
    maker = cards.new_issuer(profile, retired=2)
    state = maker.issue()
    for slot, extensions in (("83", []), ("9D", [authority.key_usage("digital_signature")])):
        key = state.keys[int(slot, 16)].key.public_key
        put_certificate(state, slot, authority.der(maker.ca.certify(key, "Me", extensions)))
    embed(state)
    session = p11.start().open(login=True)
    assert decrypts(session, state, "83", "06")
    if profile == "yubikey":
        assert signs(session, state, "83", "06") and signs(session, state, "9D", "03")
    for key_id in ["05"] if profile == "yubikey" else ["03", "05", "06"]:
        with fails("KEY_FUNCTION_NOT_PERMITTED"):
            session.sign(session.one(key_id))


def test_compressed_certificates_open_and_corrupt_ones_fail_alone(embed, p11):
    state = card_with(["82", "83", "84", "85", "86", "87"])
    plain = {slot: certificate_of(state, slot) for slot in ("9A", "9C", "9D", "87")}
    put_certificate(state, "9A", gzip.compress(plain["9A"]), 0x01)
    put_certificate(state, "9C", gzip.compress(plain["9C"]), 0x80)
    size = len(plain["9D"]).to_bytes(2, "little")
    put_certificate(state, "9D", b"\1\0" + size + zlib.compress(plain["9D"]), 0x01)
    put_certificate(state, "9E", b"\x30\x82\x01\x00" + os.urandom(256))
    put_certificate(state, "82", gzip.compress(bytes(50_000_000)), 0x01)
    put_certificate(state, "83", b"")
    state.objects[tag_of("84")] = b"\x53\0"
    state.objects[tag_of("85")] = state.objects[tag_of("85")][:300]
    state.objects[tag_of("86")] = b"\x53\x84\xff\xff\xff\xff"
    embed(state)
    session = p11.start().open()
    assert session.ids() == ["01", "02", "03", "10"]
    assert [session.certificate(each) for each in session.ids()] == list(plain.values())
    problems = json.loads(cli("status", "--json").out)["problems"]
    assert {name for name in problems if name.startswith("Key ") and len(name) == 6} == {
        "Key 9E",
        "Key 82",
        "Key 85",
        "Key 86",
    }


def test_an_unknown_key_hides_nothing(embed, p11):
    maker = cards.new_issuer("yubikey")
    state = maker.issue()
    state.atr, state.firmware = b"\x3b\x02\x14\x50", b""
    for slot, algorithm in (("9C", "Ed25519"), ("9D", "X25519"), ("82", "RSA-3072")):
        maker.add_key(state, slots.BY_NAME[slot], algorithm)
    strange = ec.generate_private_key(ec.SECP521R1()).public_key()
    spki = strange.public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    put_certificate(state, "9E", authority.der(maker.ca.certify(spki, "Me")))
    embed(state)
    session = p11.start().open(login=True)
    assert session.ids() == ["01", "02", "03", "05"]
    assert session.ids(ck.CKO_CERTIFICATE) == [*MAIN_IDS, "05"]
    assert signs(session, state) and decrypts(session, state, "82", "05")


def test_a_wrong_signature_is_never_returned(embed, p11):
    state = cards.issue()
    state.keys[0x9A].pkcs8 = SoftwareKey.generate("RSA-2048").pkcs8
    embed(state)
    session = p11.start().open(login=True)
    with fails("DEVICE_ERROR"):
        session.sign(session.one("01"))


def test_policies_come_from_the_card(embed, p11):
    state = cards.issue("yubikey")
    state.keys[0x9A].pin, state.keys[0x9C].pin = PinRule.ALWAYS, PinRule.ONCE
    state.keys[0x9D].pin = PinRule.NEVER
    embed(state)
    session = p11.start().open()
    assert signs(session, state, "9E", "04") and decrypts(session, state, "9D", "03")
    session.login()
    always = [session.flag(session.one(each), "ALWAYS_AUTHENTICATE") for each in MAIN_IDS]
    assert always == [True, False, False, False]
    assert signs(session, state, "9C", "02") and signs(session, state, "9C", "02")


def test_serial_and_label_follow_openscs_rules(embed, p11, configure):
    state = cards.issue("yubikey", holder="é" * 30)
    guid = tlv.find(state.objects[0x5FC102], 0x53, 0x34)
    embed(state)
    info = p11.start().token()
    assert info.label.decode() == "é" * 14 + "... "
    assert (info.serial, info.maker.strip()) == (guid.hex()[-16:].encode(), b"pivp11")
    issuer.put(state, containers.CHUID, tlv.encode(0x30, bytes(25)))
    embed(state)
    assert p11.start().token().serial == b"00000000".ljust(16)
    configure("hardware_serial = true\nopensc_names = true")
    del state.objects[0x5FC102]
    embed(state)
    info = p11.start().token()
    assert int(info.serial) == state.serial
    assert (info.maker.strip(), info.model) == (b"piv_II", b"PKCS#15 emulated")
