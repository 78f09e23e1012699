"""RSA encodings (RFC 8017). A card does raw RSA, and no library offers these by themselves.

Each decoder looks at every byte and fails in one place. Python cannot promise constant time.
"""

import os
from _operator import _compare_digest as same_bytes  # hmac's, without the host's OpenSSL
from dataclasses import dataclass

from pivp11.errors import BadLength, BadPadding
from pivp11.iso7816 import tlv
from pivp11.keys.digests import Digest
from pivp11.keys.public import PublicKey

_PKCS1_OVERHEAD = 11


def _xor(left: bytes, right: bytes) -> bytes:
    return bytes(a ^ b for a, b in zip(left, right, strict=True))


def _fit(data: bytes, most: int) -> int:
    """How many bytes are to spare."""
    if len(data) > most:
        raise BadLength(f"{len(data)} bytes do not fit this key and padding.")
    return most - len(data)


def _first(matches: list[bool]) -> int:
    """The index of the first match, or the length, found with no early exit."""
    index, looking = 0, 1
    for match in matches:
        looking &= not match
        index += looking
    return index


def digest_info(digest: Digest, value: bytes) -> bytes:
    algorithm = tlv.encode(0x30, tlv.encode(0x06, digest.oid), tlv.encode(0x05))
    return tlv.encode(0x30, algorithm, tlv.encode(0x04, value))


class Raw:
    """No padding, for signing and for encryption."""

    def encode(self, key: PublicKey, data: bytes) -> bytes:
        return bytes(_fit(data, key.size)) + data

    def decode(self, block: bytes) -> bytes:
        return block

    def matches(self, key: PublicKey, data: bytes, block: bytes) -> bool:
        return block == self.encode(key, data)


class Pkcs1Signing(Raw):
    def encode(self, key: PublicKey, data: bytes) -> bytes:
        spare = _fit(data, key.size - _PKCS1_OVERHEAD)
        return b"\0\1" + b"\xff" * (8 + spare) + b"\0" + data

    def decode(self, block: bytes) -> bytes:
        filler, zero, data = block[2:].partition(b"\0")
        if block[:2] != b"\0\1" or not zero or len(filler) < 8 or filler.strip(b"\xff"):
            raise BadPadding
        return data


@dataclass(frozen=True, slots=True)
class Pss:
    digest: Digest
    mask: Digest
    salt_size: int

    def room(self, key: PublicKey) -> int:
        """The longest salt."""
        return (key.bits + 6) // 8 - self.digest.size - 2

    def encode(self, key: PublicKey, data: bytes, salt: bytes | None = None) -> bytes:
        if len(data) != self.digest.size:
            raise BadLength(f"A {self.digest.name} hash has {self.digest.size} bytes.")
        salt = os.urandom(self.salt_size) if salt is None else salt
        seed = self.digest(bytes(8) + data + salt)
        body = bytes(_fit(salt, self.room(key))) + b"\1" + salt
        block = _xor(body, self.mask.mgf1(seed, len(body))) + seed + b"\xbc"
        return (int.from_bytes(block) % (1 << key.bits - 1)).to_bytes(key.size)

    def matches(self, key: PublicKey, data: bytes, block: bytes) -> bool:
        """Recovers the salt and encodes again, which checks every other bit."""
        seed = block[-1 - self.digest.size : -1]
        masked = block[: -1 - self.digest.size][-1 - self.room(key) :]
        body = _xor(masked, self.mask.mgf1(seed, len(masked)))
        return block == self.encode(key, data, body[len(body) - self.salt_size :])


class Pkcs1Encryption:
    def encode(self, key: PublicKey, data: bytes) -> bytes:
        size = 8 + _fit(data, key.size - _PKCS1_OVERHEAD)
        filler = b""
        while len(filler) < size:
            filler += os.urandom(size).replace(b"\0", b"")
        return b"\0\2" + filler[:size] + b"\0" + data

    def decode(self, block: bytes) -> bytes:
        end = 2 + _first([byte == 0 for byte in block[2:]])
        if not (block[0] == 0) & (block[1] == 2) & (end >= 10) & (end < len(block)):
            raise BadPadding
        return block[end + 1 :]


@dataclass(frozen=True, slots=True)
class Oaep:
    digest: Digest
    mask: Digest
    label: bytes = b""

    def room(self, key: PublicKey) -> int:
        """The longest message."""
        return key.size - 2 * self.digest.size - 2

    def encode(self, key: PublicKey, data: bytes) -> bytes:
        body = self.digest(self.label) + bytes(_fit(data, self.room(key))) + b"\1" + data
        seed = os.urandom(self.digest.size)
        body = _xor(body, self.mask.mgf1(seed, len(body)))
        return b"\0" + _xor(seed, self.mask.mgf1(body, len(seed))) + body

    def decode(self, block: bytes) -> bytes:
        size = self.digest.size
        seed, body = block[1 : 1 + size], block[1 + size :]
        seed = _xor(seed, self.mask.mgf1(body, size))
        body = _xor(body, self.mask.mgf1(seed, len(body)))
        rest = body[size:] + b"\0"
        start = _first([byte != 0 for byte in body[size:]])
        if (
            not (block[0] == 0)
            & same_bytes(body[:size], self.digest(self.label))
            & (rest[start] == 1)
        ):
            raise BadPadding
        return rest[start + 1 : -1]


SignaturePadding = Raw | Pss
EncryptionPadding = Raw | Pkcs1Encryption | Oaep
