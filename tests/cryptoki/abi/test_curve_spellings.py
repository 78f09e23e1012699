"""However a certificate or a host spells a curve, the key appears under the curve's OID."""

from pathlib import Path

import pytest
from cryptography.hazmat.primitives import hashes

from pivp11.cryptoki import constants as ck
from support import cards
from support.checks import check_ecdsa, point_of
from support.tools import openssl

NAMED = {"P-256": "06082a8648ce3d030107", "P-384": "06052b81040022"}


def certificate_spelled(state, *options):
    Path("key.der").write_bytes(state.keys[0x9A].key.pkcs8)
    openssl("ec", "-inform", "DER", "-in", "key.der", *options, "-out", "key.pem")
    request = "req", "-x509", "-key", "key.pem", "-subj", "/CN=Spelled Out", "-outform", "DER"
    return openssl(*request).stdout


@pytest.mark.parametrize("curve", NAMED)
@pytest.mark.parametrize(
    "options",
    [
        "-param_enc explicit",
        "-param_enc explicit -conv_form compressed",
        "-conv_form compressed",
    ],
)
def test_explicit_parameters_and_compressed_points(embed, p11, curve, options):
    state = cards.issue(algorithm=curve)
    der = certificate_spelled(state, *options.split())
    point = point_of(cards.private_of(state, "9A"))
    assert bytes.fromhex(NAMED[curve]) not in der or point not in der
    cards.put_certificate(state, "9A", der)
    embed(state)
    for _ in ("from the card", "from the cache"):
        session = p11.start().open(login=True)
        assert session.certificate("01") == der
        for key in (session.one("01"), session.public("01")):
            assert session.get(key, "EC_PARAMS").hex() == NAMED[curve]
            assert session.get(key, "EC_POINT")[2:] == point
        signature = session.sign(session.one("01"), b"data", "ECDSA_SHA256")
        check_ecdsa(cards.public_of(state, "9A"), signature, b"data", hashes.SHA256())


@pytest.mark.parametrize(
    "start", ["FFFFFFFF00000001", "5AC635D8", "6B17D1F2", "4FE342E2", "BCE6FAAD"]
)
def test_a_curve_that_only_resembles_p256_gives_no_key(embed, p11, start):
    state = cards.issue(algorithm="P-256")
    der, number = certificate_spelled(state, "-param_enc", "explicit"), bytes.fromhex(start)
    cards.put_certificate(state, "9A", der.replace(number, number[:-1] + b"\7", 1))
    embed(state)
    assert p11.start().open().ids() == ["02", "03", "04"]


@pytest.mark.parametrize(
    ("key_id", "oid", "name"),
    [("01", "06032b6570", b"\x13\x0cedwards25519"), ("03", "06032b656e", b"\x13\x0acurve25519")],
)
def test_25519_keys_give_the_oid_and_answer_to_the_name_too(embed, p11, key_id, oid, name):
    embed(cards.issue("yubikey", algorithm="Ed25519"))
    session = p11.start().open(login=True)
    for key in (session.one(key_id), session.public(key_id)):
        assert session.get(key, "EC_PARAMS").hex() == oid
        assert key in session.find(EC_PARAMS=name)
    assert session.find(EC_PARAMS=name) == session.find(EC_PARAMS=bytes.fromhex(oid))
    assert len(session.find(EC_PARAMS=name, CLASS=ck.CKO_PUBLIC_KEY)) < len(session.ids())
