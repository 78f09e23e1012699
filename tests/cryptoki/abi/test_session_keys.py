"""Session keys through the library, against published vectors and cryptography."""

import ctypes as c
import os

import pytest
from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives.asymmetric import padding
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.keywrap import aes_key_wrap

from pivp11.cryptoki import constants as ck
from support import cards
from support.checks import encrypted
from support.p11 import fails, mechanism, structure

KEY, IV = bytes(range(32)), bytes(range(100, 116))
_GCM_START = {"iv": c.c_char_p, "iv_size": c.c_ulong}
_GCM_END = {"aad": c.c_char_p, "aad_size": c.c_ulong, "tag_bits": c.c_ulong}
GCM_LAYOUTS = [
    structure(**_GCM_START, iv_bits=c.c_ulong, **_GCM_END),
    structure(**_GCM_START, **_GCM_END),
]


@pytest.fixture
def state(embed):
    return embed()


@pytest.fixture
def session(state, p11):
    return p11.start().open(login=True)


def secret(session, value=KEY, key_type=ck.CKK_AES, **more):
    return session.make(
        "CreateObject", CLASS=ck.CKO_SECRET_KEY, KEY_TYPE=key_type, VALUE=value, **more
    )


def with_iv(name, iv):
    return mechanism(name, c.create_string_buffer(iv, len(iv)) if iv else None)


def gcm(iv=IV[:12], aad=b"header", tag_bits=128, layout=GCM_LAYOUTS[0]):
    given = layout(iv=iv, iv_size=len(iv), aad=aad, aad_size=len(aad), tag_bits=tag_bits)
    return mechanism("AES_GCM", given)


def in_parts(session, name, key, data, how, step):
    getattr(session, f"{name}Init")(how, key)
    parts = (data[start : start + step] for start in range(0, len(data), step))
    given = b"".join(session.output(f"{name}Update", part, len(part)) for part in parts)
    return given + session.output(f"{name}Final")


def unwrap(session, how, key, wrapped, **values):
    return session.make("UnwrapKey", mechanism(how), key, wrapped, len(wrapped), **values)


@pytest.mark.parametrize("mode", ["ECB", "CBC", "CBC_PAD"])
@pytest.mark.parametrize(
    ("key_type", "size"),
    [(ck.CKK_AES, 16), (ck.CKK_AES, 24), (ck.CKK_AES, 32), (ck.CKK_DES2, 16), (ck.CKK_DES3, 24)],
)
def test_block_modes_in_one_part_or_many(session, mode, key_type, size):
    value, is_aes = KEY[:size], key_type == ck.CKK_AES
    theirs = algorithms.AES(value) if is_aes else TripleDES((value + value)[:24])
    block, key = theirs.block_size // 8, secret(session, value, key_type)
    iv = b"" if mode == "ECB" else IV[:block]
    how = with_iv(f"{'AES' if is_aes else 'DES3'}_{mode}", iv)
    for length in (0, 1, 47, 48) if mode == "CBC_PAD" else (0, 48):
        data = os.urandom(length)
        spare = block - length % block if mode == "CBC_PAD" else 0
        cipher = Cipher(theirs, modes.CBC(iv) if iv else modes.ECB())
        expected = cipher.encryptor().update(data + bytes([spare]) * spare)
        assert session.encrypt(key, data, how) == expected
        assert session.decrypt(key, expected, how) == data
        for step in (5, block, 100):
            assert in_parts(session, "Encrypt", key, data, how, step) == expected
            assert in_parts(session, "Decrypt", key, expected, how, step) == data
    with fails("ENCRYPTED_DATA_LEN_RANGE"):
        session.decrypt(key, bytes(block + 1), how)
    with fails("MECHANISM_PARAM_INVALID"):
        session.EncryptInit(with_iv(how.type, IV[:7]), key)


def test_a_short_buffer_loses_nothing(session):
    key, how, data = secret(session), with_iv("AES_CBC_PAD", IV), os.urandom(40)
    sealed, out = session.encrypt(key, data, how), c.create_string_buffer(48)
    session.DecryptInit(how, key)
    for name, arguments, needed in (("DecryptUpdate", (sealed, 48), 32), ("DecryptFinal", (), 8)):
        room = c.c_ulong(needed - 1)
        with fails("BUFFER_TOO_SMALL"):
            getattr(session, name)(*arguments, out, room)
        assert room.value == needed
        getattr(session, name)(*arguments, out, room)
        assert out.raw[:needed] == (data[:32] if arguments else data[32:])


def test_bad_block_padding(session):
    key = secret(session)
    for ending in (b"\0", b"\x11", b"\1\2"):
        sealed = session.encrypt(key, ending.rjust(16, b"x"), with_iv("AES_CBC", IV))
        with fails("ENCRYPTED_DATA_INVALID"):
            session.decrypt(key, sealed, with_iv("AES_CBC_PAD", IV))


@pytest.mark.parametrize("layout", GCM_LAYOUTS, ids=["3.0", "2.40"])
@pytest.mark.parametrize("tag_size", [12, 16])
def test_gcm(session, layout, tag_size):
    key, how = secret(session), gcm(tag_bits=8 * tag_size, layout=layout)
    for data in (b"", os.urandom(200_000)):
        expected = AESGCM(KEY).encrypt(IV[:12], data, b"header")[: len(data) + tag_size]
        assert session.encrypt(key, data, how) == expected
        assert in_parts(session, "Encrypt", key, data, how, 70_001) == expected
        assert session.decrypt(key, expected, how) == data
        assert in_parts(session, "Decrypt", key, expected, how, 70_001) == data


def test_gcm_gives_nothing_that_is_not_authentic(session):
    key = secret(session)
    sealed = session.encrypt(key, bytes(64), gcm())
    session.DecryptInit(gcm(aad=b"other"), key)
    assert session.output("DecryptUpdate", sealed, len(sealed)) == b""
    with fails("ENCRYPTED_DATA_INVALID"):
        session.output("DecryptFinal")
    with fails("ENCRYPTED_DATA_LEN_RANGE"):
        session.decrypt(key, sealed[:15], gcm())
    for wrong in (gcm(tag_bits=0), gcm(tag_bits=129), gcm(iv=b""), mechanism("AES_GCM")):
        with fails("MECHANISM_PARAM_INVALID"):
            session.EncryptInit(wrong, key)


# RFC 3394, section 4.1, and RFC 5649, section 6.
RFC_3394 = (
    "000102030405060708090A0B0C0D0E0F",
    "00112233445566778899AABBCCDDEEFF",
    "1FA68B0A8112B447AEF34BD8FB5A7B829D3E862371D2CFE5",
)
RFC_5649 = (
    "5840df6e29b02af1ab493b705bf16ea1ae8338f4dcc176a8",
    "c37b7e6492584340bed12207808941155068f738",
    "138bdeaa9b8fa7fc61f97742e72248ee5ae6ae5360d1ae6a5f54f373fa543b6a",
)
RFC_5649_SHORT = RFC_5649[0], "466f7250617369", "afbeb0f07dfbf5419200f2ccb50bb24f"


@pytest.mark.parametrize(
    ("how", "vector"),
    [
        ("AES_KEY_WRAP", RFC_3394),
        ("NSS_AES_KEY_WRAP", RFC_3394),
        ("AES_KEY_WRAP_KWP", RFC_5649),
        ("AES_KEY_WRAP_KWP", RFC_5649_SHORT),
        ("AES_KEY_WRAP_PAD", RFC_5649),
    ],
)
def test_key_wrap(session, how, vector):
    wrapping, value, wrapped = map(bytes.fromhex, vector)
    key, inner = secret(session, wrapping), secret(session, value, ck.CKK_GENERIC_SECRET)
    assert session.output("WrapKey", mechanism(how), key, inner) == wrapped
    assert session.get(unwrap(session, how, key, wrapped), "VALUE") == value
    assert session.encrypt(key, value, how) == wrapped
    assert session.decrypt(key, wrapped, how) == value
    with fails("WRAPPED_KEY_INVALID"):
        unwrap(session, how, key, wrapped[::-1])
    with fails("WRAPPED_KEY_INVALID"):
        unwrap(session, how, key, wrapped, KEY_TYPE=ck.CKK_DES3)
    for cut in (b"", wrapped[:8], wrapped[:-1]):
        with fails("WRAPPED_KEY_LEN_RANGE"):
            unwrap(session, how, key, cut)
    with fails("MECHANISM_PARAM_INVALID"):
        unwrap(session, with_iv(how, bytes(8)), key, wrapped)


def test_key_wrap_padded_as_nss_pads(session):
    key, wrapped = secret(session), aes_key_wrap(KEY, IV + b"\x08" * 8)
    how = mechanism("NSS_AES_KEY_WRAP_PAD")
    assert session.output("WrapKey", how, key, secret(session, IV)) == wrapped
    for name in ("NSS_AES_KEY_WRAP_PAD", "AES_KEY_WRAP_PAD"):
        assert session.get(unwrap(session, name, key, wrapped), "VALUE") == IV


def test_wrapping_with_a_block_mode_or_a_public_key(session, state):
    key, inner, how = secret(session), secret(session, KEY[:24]), with_iv("AES_CBC", IV)
    wrapped = session.output("WrapKey", how, key, inner)
    assert session.decrypt(key, wrapped, how) == KEY[:24] + bytes(8)
    made = unwrap(session, how, key, wrapped, KEY_TYPE=ck.CKK_AES, VALUE_LEN=24)
    assert session.get(made, "VALUE") == KEY[:24]
    wrapped = session.output("WrapKey", mechanism("RSA_PKCS"), session.public("03"), key)
    assert cards.private_of(state, "9D").decrypt(wrapped, padding.PKCS1v15()) == KEY


def test_a_key_does_only_what_it_allows(session):
    key, how = secret(session), mechanism("AES_KEY_WRAP")
    assert session.output("WrapKey", how, key, secret(session, SENSITIVE=True, EXTRACTABLE=True))
    unwilling = secret(session, EXTRACTABLE=False), secret(session, SENSITIVE=True)
    for kept in (*unwilling, session.one("03")):
        with fails("KEY_UNEXTRACTABLE"):
            session.output("WrapKey", how, key, kept)
    with fails("KEY_NOT_WRAPPABLE"):
        session.output("WrapKey", how, key, secret(session, WRAP_WITH_TRUSTED=True))
    with fails("KEY_FUNCTION_NOT_PERMITTED"):
        session.DecryptInit(how, secret(session, DECRYPT=False))
    with fails("MECHANISM_INVALID"):
        session.DecryptInit(how, secret(session, ALLOWED_MECHANISMS=ck.CKM_AES_GCM))
    for other in (secret(session, KEY[:24], ck.CKK_DES3), session.one("03")):
        with fails("KEY_TYPE_INCONSISTENT"):
            session.DecryptInit(how, other)
    with fails("KEY_TYPE_INCONSISTENT"):
        session.DecryptInit(mechanism("RSA_PKCS"), key)


def test_generated_keys(session):
    def generate(name="AES_KEY_GEN", **values):
        return session.make("GenerateKey", mechanism(name), **values)

    values = [session.get(generate(VALUE_LEN=size), "VALUE") for size in (16, 24, 32, 32)]
    assert list(map(len, values)) == [16, 24, 32, 32] and len(set(values)) == 4
    parities = [byte.bit_count() % 2 for byte in session.get(generate("DES3_KEY_GEN"), "VALUE")]
    assert parities == [1] * 24
    hidden = generate(VALUE_LEN=16, SENSITIVE=True)
    assert session.flag(hidden, "LOCAL") and session.flag(hidden, "ALWAYS_SENSITIVE")
    assert session.decrypt(hidden, session.encrypt(hidden, b"data", gcm()), gcm()) == b"data"
    with fails("ATTRIBUTE_SENSITIVE"):
        session.get(hidden, "VALUE")
    for code, wrong in (
        ("TEMPLATE_INCOMPLETE", {}),
        ("KEY_SIZE_RANGE", {"VALUE_LEN": 17}),
        ("TEMPLATE_INCONSISTENT", {"KEY_TYPE": ck.CKK_DES3}),
        ("TEMPLATE_INCONSISTENT", {"VALUE_LEN": 16, "TOKEN": True}),
    ):
        with fails(code):
            generate(**wrong)


def test_no_handle_reaches_the_stand_in_for_a_badly_padded_key(session, state):
    key, before = session.one("03"), secret(session, KEY)
    with fails("WRAPPED_KEY_INVALID"):
        unwrap(session, "RSA_PKCS", key, encrypted(state, "9D", KEY[:31]), KEY_TYPE=ck.CKK_AES)
    after = secret(session, KEY)
    assert after > before + 1
    for call in (
        lambda handle: session.get(handle, "CLASS"),
        lambda handle: session.make("CopyObject", handle),
        lambda handle: session.encrypt(handle, b"data", gcm()),
        lambda handle: session.output("WrapKey", mechanism("AES_KEY_WRAP"), after, handle),
        session.DestroyObject,
    ):
        for handle in range(before + 1, after):
            with fails("OBJECT_HANDLE_INVALID", "KEY_HANDLE_INVALID"):
                call(handle)


def test_bad_rsa_padding_leaves_nothing_behind(session, state):
    key, block = session.one("03"), encrypted(state, "9D", KEY[:31])
    with fails("WRAPPED_KEY_INVALID"):
        unwrap(session, "RSA_PKCS", key, block, KEY_TYPE=ck.CKK_AES)
    assert not session.find(CLASS=ck.CKO_SECRET_KEY)
    out, room = c.create_string_buffer(b"x" * 256), c.c_ulong(256)
    session.DecryptInit(mechanism("RSA_PKCS"), key)
    with fails("ENCRYPTED_DATA_INVALID"):
        session.Decrypt(bytes(256), 256, out, room)
    assert (out.value, room.value) == (b"x" * 256, 256)
    assert session.decrypt(key, block) == KEY[:31]
