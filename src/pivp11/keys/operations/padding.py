"""RSA encodings (RFC 8017). A card does raw RSA, and no library offers these by themselves.

Encryption padding is removed in _constant_time.c. Python only passes it whole blocks.
"""

import os

from pivp11.errors import BadLength, BadPadding
from pivp11.iso7816 import tlv
from pivp11.keys.digests import Digest
from pivp11.keys.public import PublicKey
from pivp11.system.record import Record

_PKCS1_OVERHEAD = 11


def _xor(left: bytes, right: bytes) -> bytes:
    return bytes(a ^ b for a, b in zip(left, right, strict=True))


def _fit(data: bytes, most: int) -> int:
    """How many bytes are to spare."""
    if len(data) > most:
        raise BadLength(f"{len(data)} bytes do not fit this key and padding.")
    return most - len(data)


class Unpadded(Record, hidden=("buffer",)):
    """A decrypted message, or none, in one shape: a caller can treat both alike."""

    buffer: bytes  # the message, then zeros; its length tells nothing
    size: int
    good: int  # 1 or 0

    def checked(self) -> bytes:
        if not self.good:
            raise BadPadding
        return self.buffer[: self.size]


def digest_info(digest: Digest, value: bytes) -> bytes:
    algorithm = tlv.encode(0x30, tlv.encode(0x06, digest.oid), tlv.encode(0x05))
    return tlv.encode(0x30, algorithm, tlv.encode(0x04, value))


class Raw:
    """No padding, for signing and for encryption."""

    def encode(self, key: PublicKey, data: bytes) -> bytes:
        return bytes(_fit(data, key.size)) + data

    def decode(self, block: bytes) -> bytes:
        return block

    def remove(self, block: bytes) -> Unpadded:
        return Unpadded(block, len(block), 1)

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


class Pss(Record):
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

    def remove(self, block: bytes) -> Unpadded:
        from pivp11.keys.operations._constant_time import unpad_pkcs1

        return Unpadded(*unpad_pkcs1(block))


class Oaep(Record):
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

    def remove(self, block: bytes) -> Unpadded:
        from pivp11.keys.operations._constant_time import unpad_oaep, xor

        size = self.digest.size
        if len(block) < 2 * size + 2:
            raise BadPadding  # the key is too short for this hash, whatever the block holds
        seed, body = block[1 : 1 + size], block[1 + size :]
        seed = xor(seed, self.mask.mgf1(body, size))
        body = xor(body, self.mask.mgf1(seed, len(body)))
        return Unpadded(*unpad_oaep(block, body, self.digest(self.label)))


SignaturePadding = Raw | Pss
EncryptionPadding = Raw | Pkcs1Encryption | Oaep
