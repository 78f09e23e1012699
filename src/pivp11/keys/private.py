"""The one raw operation that a private key offers, wherever the key is."""

from enum import Flag, auto
from typing import Protocol

from pivp11.keys.public import KeyKind, PublicKey


class Usage(Flag):
    SIGN = auto()
    DECRYPT = auto()
    DERIVE = auto()


CAPABILITIES = {
    KeyKind.RSA: Usage.SIGN | Usage.DECRYPT,
    KeyKind.P256: Usage.SIGN | Usage.DERIVE,
    KeyKind.P384: Usage.SIGN | Usage.DERIVE,
    KeyKind.ED25519: Usage.SIGN,
    KeyKind.X25519: Usage.DERIVE,
}


class PrivateKey(Protocol):
    @property
    def public_key(self) -> PublicKey: ...

    def compute(self, usage: Usage, data: bytes) -> bytes:
        """RSA: a block. ECDSA: hash to DER. EdDSA: message to signature. ECDH: point to x."""

    def mismatched(self) -> None:
        """Told when a result does not fit `public_key`."""
