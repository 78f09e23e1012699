"""Every mechanism through the library, checked by cryptography."""

import ctypes as c
import itertools
import os

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, utils, x25519
from cryptography.hazmat.primitives.kdf.x963kdf import X963KDF

from pivp11.cryptoki import constants as ck
from support import cards
from support.cards import private_of, public_of
from support.checks import check_ecdsa, decrypts, encrypted, hash_named, point_of, signs
from support.p11 import ecdh, fails, mechanism, oaep, pss

HASHES = ["SHA1", "SHA224", "SHA256", "SHA384", "SHA512"]


@pytest.fixture
def use(embed, p11):
    def start(algorithm="RSA-2048"):
        state = embed(cards.issue("yubikey", algorithm=algorithm, retired=1))
        return state, p11.start().open(login=True)

    return start


def digest(name, data):
    state = hashes.Hash(hash_named(name))
    state.update(data)
    return state.finalize()


def in_parts(session, key, how, parts):
    session.SignInit(mechanism(how), key)
    for part in parts:
        session.SignUpdate(part, len(part))
    return session.output("SignFinal")


@pytest.mark.parametrize("bits", [1024, 2048, 3072, 4096])
def test_every_rsa_size_works(use, bits):
    state, session = use(f"RSA-{bits}")
    assert signs(session, state) and decrypts(session, state, "82", "05")


@pytest.mark.parametrize("name", HASHES)
def test_pkcs1_in_one_part_or_many(use, name):
    state, session = use()
    how, data = f"{name}_RSA_PKCS", os.urandom(200_000)
    expected = private_of(state, "9A").sign(data, padding.PKCS1v15(), hash_named(name))
    assert session.sign(session.one("01"), data, how) == expected
    assert in_parts(session, session.one("01"), how, [data[:7], b"", data[7:]]) == expected
    session.verify(session.public("01"), data, expected, how)
    with fails("SIGNATURE_INVALID"):
        session.verify(session.public("01"), b"other", expected, how)
    with fails("SIGNATURE_LEN_RANGE"):
        session.verify(session.public("01"), data, expected[1:], how)


def test_pss_signatures_verify(use):
    state, session = use()
    key, public = session.one("01"), session.public("01")
    for name, mask, salt in itertools.product(HASHES, ["SHA1", "SHA384"], [0, 32, 190]):
        theirs = padding.PSS(padding.MGF1(hash_named(mask)), salt), hash_named(name)
        hashing = pss(f"{name}_RSA_PKCS_PSS", name, mask, salt)
        ready = pss("RSA_PKCS_PSS", name, mask, salt)
        public_of(state, "9A").verify(session.sign(key, b"data", hashing), b"data", *theirs)
        signature = session.sign(key, digest(name, b"data"), ready)
        public_of(state, "9A").verify(signature, b"data", *theirs)
        session.verify(public, b"data", private_of(state, "9A").sign(b"data", *theirs), hashing)
        with fails("SIGNATURE_INVALID"):
            session.verify(public, b"other", signature, hashing)
    for wrong in (
        pss("SHA256_RSA_PKCS_PSS", "SHA384", "SHA384", 32),
        pss("RSA_PKCS_PSS", "SHA512", "SHA512", 191),
    ):
        with fails("MECHANISM_PARAM_INVALID"):
            session.SignInit(wrong, key)
    with fails("DATA_LEN_RANGE"):
        session.sign(key, bytes(31), pss("RSA_PKCS_PSS", "SHA256", "SHA256", 32))


@pytest.mark.parametrize(("slot", "key_id"), [("9D", "03"), ("82", "05")])
def test_oaep_decrypts(use, slot, key_id):
    state, session = use()
    key = session.one(key_id)
    for name, mask, label in itertools.product(HASHES, HASHES, [b"", b"label"]):
        theirs = padding.OAEP(padding.MGF1(hash_named(mask)), hash_named(name), label or None)
        block = public_of(state, slot).encrypt(b"\0\1secret\0", theirs)
        assert session.decrypt(key, block, oaep(name, mask, label)) == b"\0\1secret\0"
        ours = session.encrypt(session.public(key_id), b"", oaep(name, mask, label))
        assert private_of(state, slot).decrypt(ours, theirs) == b""
    with fails("ENCRYPTED_DATA_INVALID"):
        session.decrypt(key, block, oaep(name, mask, b"another label"))


@pytest.mark.parametrize(
    "block",
    [
        b"\1\2" + b"x" * 200 + b"\0",
        b"\0\1" + b"x" * 200 + b"\0",
        b"\0\2" + b"x" * 7 + b"\0",
        b"\0\2",
        bytes(256),
    ],
    ids=["first byte", "block type", "short filler", "no separator", "zero"],
)
def test_all_bad_padding_is_one_error(use, block):
    _, session = use()
    block = block.ljust(256, b"x")
    raw = session.encrypt(session.public("03"), block, "RSA_X_509")
    assert session.decrypt(session.one("03"), raw, "RSA_X_509") == block
    for how in ("RSA_PKCS", oaep("SHA256", "SHA256")):
        with fails("ENCRYPTED_DATA_INVALID"):
            session.decrypt(session.one("03"), raw, how)


def test_pkcs1_encryption_at_its_limits(use):
    state, session = use()
    for data in (b"", bytes(245)):
        assert session.decrypt(session.one("03"), encrypted(state, "9D", data)) == data
        ours = session.encrypt(session.public("03"), data)
        assert private_of(state, "9D").decrypt(ours, padding.PKCS1v15()) == data
    with fails("ENCRYPTED_DATA_LEN_RANGE"):
        session.decrypt(session.one("03"), bytes(255))


@pytest.mark.parametrize("curve", ["P-256", "P-384"])
def test_ecdsa_signs_every_hash_size(use, curve):
    state, session = use(curve)
    key, public = session.one("01"), public_of(state, "9A")
    for name in HASHES:
        signature = in_parts(session, key, f"ECDSA_{name}", [b"da", b"ta"])
        check_ecdsa(public, signature, b"data", hash_named(name))
        value = digest(name, b"data")
        check_ecdsa(
            public, session.sign(key, value, "ECDSA"), value, utils.Prehashed(hash_named(name))
        )
        session.verify(session.public("01"), value, signature, "ECDSA")


def test_short_r_and_short_s_are_padded(use):
    state, session = use("P-256")
    key, wanted = session.one("01"), {0, 32}
    for _ in range(20_000):
        signature = session.sign(key, b"data", "ECDSA_SHA256")
        if found := {start for start in wanted if signature[start] == 0}:
            check_ecdsa(public_of(state, "9A"), signature, b"data", hashes.SHA256())
            if not (wanted := wanted - found):
                break
    assert not wanted


@pytest.mark.parametrize("curve", ["P-256", "P-384"])
@pytest.mark.parametrize(("slot", "key_id"), [("9D", "03"), ("82", "05")])
def test_ecdh_agrees_with_the_peer(use, curve, slot, key_id):
    state, session = use(curve)
    key, public = session.one(key_id), public_of(state, slot)
    peer = ec.generate_private_key(public.curve)
    point, secret = point_of(peer), peer.exchange(ec.ECDH(), public)

    def derived(how, **values):
        return session.get(session.make("DeriveKey", how, key, **values), "VALUE")

    assert derived(ecdh(point)) == secret
    assert derived(ecdh(bytes([4, len(point)]) + point), CLASS=ck.CKO_SECRET_KEY) == secret
    assert derived(ecdh(point), KEY_TYPE=ck.CKK_AES, VALUE_LEN=16) == secret[-16:]
    for name in HASHES:
        expected = X963KDF(hash_named(name), 70, b"info").derive(secret)
        assert derived(ecdh(point, f"{name}_KDF", b"info"), VALUE_LEN=70) == expected
    for bad in (point[:-1] + bytes([point[-1] ^ 1]), b"\0", b""):
        with fails("MECHANISM_PARAM_INVALID"):
            derived(ecdh(bad))
    with fails("ATTRIBUTE_SENSITIVE"):
        derived(ecdh(point), SENSITIVE=True)


def test_ed25519_signs_and_x25519_agrees(use):
    state, session = use("Ed25519")
    message = os.urandom(700)
    signature = in_parts(session, session.one("01"), "EDDSA", [message[:9], message[9:]])
    public_of(state, "9A").verify(signature, message)
    session.verify(session.public("01"), message, signature, "EDDSA")
    peer = x25519.X25519PrivateKey.generate()
    made = session.make("DeriveKey", ecdh(peer.public_key().public_bytes_raw()), session.one("03"))
    assert session.get(made, "VALUE") == peer.exchange(public_of(state, "9D"))


def test_unwrap(use):
    state, session = use()
    key, value = session.one("05"), os.urandom(32)

    def unwrap(block):
        how = mechanism("RSA_PKCS")
        return session.make("UnwrapKey", how, key, block, len(block), KEY_TYPE=ck.CKK_AES)

    made = unwrap(encrypted(state, "82", value))
    assert session.get(made, "VALUE") == value and not session.flag(made, "TOKEN")
    for block in (encrypted(state, "82", value[:31]), bytes(256)):
        with fails("WRAPPED_KEY_INVALID"):
            unwrap(block)


def test_digest_and_random(use):
    _, session = use()
    for name in HASHES:
        session.DigestInit(mechanism(name.replace("SHA1", "SHA_1")))
        assert session.output("Digest", b"abc", 3) == digest(name, b"abc")
    first, second = c.create_string_buffer(64), c.create_string_buffer(64)
    session.GenerateRandom(first, 64)
    session.GenerateRandom(second, 64)
    assert first.raw != second.raw and len(set(first.raw)) > 30


def test_verify_with_the_hosts_own_key(use):
    _, session = use()
    key = cards.pooled_key("RSA-2048", 99).key
    made = session.make(
        "CreateObject",
        CLASS=ck.CKO_PUBLIC_KEY,
        KEY_TYPE=ck.CKK_RSA,
        MODULUS=key.public_key().public_numbers().n.to_bytes(256),
        PUBLIC_EXPONENT=b"\1\0\1",
    )
    signature = key.sign(b"data", padding.PKCS1v15(), hashes.SHA256())
    session.VerifyRecoverInit(mechanism("RSA_PKCS"), made)
    assert session.output("VerifyRecover", signature, 256).endswith(digest("SHA256", b"data"))
