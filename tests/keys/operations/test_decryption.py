"""Blinding and the compiled unpadding. benchmarks/timing.py measures their timing."""

import os

import pytest
from cryptography.hazmat.primitives.asymmetric import padding as theirs
from hypothesis import given
from hypothesis import strategies as st

from pivp11.errors import BadPadding, KeyMismatch
from pivp11.keys.digests import SHA256, SHA512
from pivp11.keys.operations import _constant_time as compiled
from pivp11.keys.operations import crypto
from pivp11.keys.operations.padding import Oaep, Pkcs1Encryption
from support import cards


class Watched:
    """A key that records what passes, and drops leading zeros as some cards do."""

    def __init__(self, key, public_key=None):
        self.key, self.public_key = key, public_key or key.public_key
        self.asked, self.answered, self.mismatches = [], [], 0

    def compute(self, usage, data):
        assert data < self.key.public_key.value
        self.asked.append(data)
        self.answered.append(self.key.compute(usage, data))
        return self.answered[-1].lstrip(b"\0")

    def mismatched(self):
        self.mismatches += 1


def test_the_card_never_sees_the_ciphertext_or_the_message():
    key = Watched(cards.pooled_key("RSA-2048", 1))
    block = key.key.key.public_key().encrypt(b"the message", theirs.PKCS1v15())
    for _ in range(5):
        assert crypto.decrypt(key, block, Pkcs1Encryption()) == b"the message"
    assert len({block, *key.asked}) == 6
    assert not any(b"the message" in answer for answer in key.answered)


def test_a_replaced_key_is_found_out_even_if_its_modulus_is_smaller():
    pair = (cards.pooled_key("RSA-1024", number) for number in (1, 2))
    real, believed = sorted(pair, key=lambda key: key.public_key.value)
    key = Watched(real, believed.public_key)
    for _ in range(100):
        with pytest.raises(KeyMismatch):
            crypto.decrypt(key, b"\1" * 128, Pkcs1Encryption())
    assert key.mismatches == 100


@pytest.mark.parametrize("bits", [1025, 1032, 1050])
def test_moduli_that_end_inside_a_word(bits):
    key = cards.pooled_key(f"RSA-{bits}", 1)
    block = key.key.public_key().encrypt(b"odd", theirs.PKCS1v15())
    assert crypto.decrypt(key, block, Pkcs1Encryption()) == b"odd"


def test_oaep_with_a_hash_too_long_for_the_key():
    with pytest.raises(BadPadding):
        crypto.decrypt(cards.pooled_key("RSA-1024", 1), b"\1" * 128, Oaep(SHA512, SHA512))


@pytest.mark.parametrize("size", [1, 4, 128, 129, 255, 256, 384, 511, 512])
def test_unblinding_agrees_with_integers(size):
    top, radix = 1 << 8 * size, 1 << 32 * -(-size // 4)
    for modulus in (top - 1, top // 2 + 1, int.from_bytes(os.urandom(size)) | top // 256 | 3):
        inverse = pow(radix, -1, modulus)
        values = [
            0,
            1,
            modulus - 1,
            *(int.from_bytes(os.urandom(size)) % modulus for _ in "abcdef"),
        ]
        for left in values:
            for right in values:
                result = compiled.unblind(*(n.to_bytes(size) for n in (left, right, modulus)))
                assert int.from_bytes(result) == left * right * inverse % modulus


def shaped(message, size):
    return (bytes(size), 0, 0) if message is None else (message.ljust(size, b"\0"), len(message), 1)


@pytest.mark.parametrize("size", [11, 128, 256, 512])
def test_pkcs1_with_the_separator_in_every_place(size):
    for place in range(2, size + 1):
        message = os.urandom(max(0, size - place - 1))
        body = (b"\x80" * (place - 2) + b"\0" + message)[: size - 2]
        expected = message if 10 <= place < size else None
        assert compiled.unpad_pkcs1(b"\0\2" + body) == shaped(expected, size)
        for start in (b"\0\0", b"\0\1", b"\0\3", b"\1\2", b"\x80\2"):
            assert compiled.unpad_pkcs1(start + body) == shaped(None, size)


@given(st.sampled_from([0, 0, 1, 128]), st.booleans(), st.integers(0, 200), st.binary(min_size=1))
def test_oaep_agrees_with_the_standard(first, same_label, zeros, tail):
    label, rest = SHA256(b""), (bytes(zeros) + tail)[:400]
    for ending in (rest, bytes(zeros) + b"\1" + tail[1:200]):
        body, marked = (label if same_label else label[:-1] + b"?") + ending, ending.lstrip(b"\0")
        expected = marked[1:] if first == 0 and same_label and marked[:1] == b"\1" else None
        assert compiled.unpad_oaep(bytes([first]), body, label) == shaped(expected, len(body))


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("unblind", (513, 513, 513)),
        ("unblind", (0, 0, 0)),
        ("unblind", (128, 127, 128)),
        ("xor", (1, 2)),
        ("unpad_pkcs1", (1,)),
        ("unpad_pkcs1", (513,)),
        ("unpad_oaep", (0, 100, 32)),
        ("unpad_oaep", (128, 32, 32)),
        ("unpad_oaep", (128, 513, 32)),
    ],
)
def test_lengths_are_checked(name, sizes):
    with pytest.raises(ValueError, match="wrong length"):
        getattr(compiled, name)(*map(bytes, sizes))
