"""Signatures as X.509, CMS and card verifiable certificates write them."""

from dataclasses import dataclass
from typing import Any

from cryptography.hazmat.primitives.asymmetric import utils

from pivp11.errors import BadInput, BadSignature, Malformed, Unsupported
from pivp11.iso7816.tlv import encode
from pivp11.keys import digests
from pivp11.keys.digests import SHA256, SHA384, Digest
from pivp11.keys.operations import crypto, padding
from pivp11.keys.private import PrivateKey
from pivp11.keys.public import CURVE_OIDS, KeyKind, PublicKey

_SIGNATURE_ALGORITHMS = {
    KeyKind.RSA: encode(0x06, bytes.fromhex("2A864886F70D01010B")) + encode(0x05),
    KeyKind.P256: encode(0x06, bytes.fromhex("2A8648CE3D040302")),
    KeyKind.P384: encode(0x06, bytes.fromhex("2A8648CE3D040303")),
    KeyKind.ED25519: encode(0x06, CURVE_OIDS[KeyKind.ED25519]),
}


@dataclass(frozen=True, slots=True)
class Scheme:
    digest: Digest
    pss: padding.Pss | None = None


def _digest(name: object) -> Digest:
    if name not in digests.BY_NAME:
        raise Malformed(f"its hash, {str(name)[:40]}, is not SHA-1 or SHA-2")
    return digests.BY_NAME[str(name)]


def scheme_of(algorithm: Any, digest_name: str | None = None) -> Scheme:
    """From an asn1crypto SignedDigestAlgorithm, and the hash if that is named beside it."""
    digest = _digest(digest_name or algorithm.hash_algo)
    if algorithm.signature_algo != "rsassa_pss":
        return Scheme(digest)
    given = algorithm["parameters"]
    mask = _digest(given["mask_gen_algorithm"]["parameters"]["algorithm"].native)
    return Scheme(digest, padding.Pss(digest, mask, max(0, given["salt_length"].native)))


def check(key: PublicKey, scheme: Scheme, data: bytes, signature: bytes) -> None:
    """Raises BadSignature. An ECDSA signature is DER here."""
    value = scheme.digest(data)
    try:
        if key.kind is not KeyKind.RSA:
            pair = utils.decode_dss_signature(signature)
            crypto.verify(key, value, b"".join(number.to_bytes(key.size) for number in pair))
        elif scheme.pss:
            crypto.verify(key, value, signature, scheme.pss)
        else:
            info = padding.digest_info(scheme.digest, value)
            crypto.verify(key, info, signature, padding.Pkcs1Signing())
    except (ValueError, OverflowError, BadInput):
        raise BadSignature from None


def _signature(key: PrivateKey, data: bytes) -> bytes:
    kind = key.public_key.kind
    if kind is KeyKind.RSA:
        return crypto.sign(key, padding.digest_info(SHA256, SHA256(data)), padding.Pkcs1Signing())
    if kind is KeyKind.ED25519:
        return crypto.sign(key, data)
    digest = SHA256 if kind is KeyKind.P256 else SHA384
    return crypto.der_signature(crypto.sign(key, digest(data)))


def algorithm_of(key: PublicKey) -> bytes:
    """The AlgorithmIdentifier that `sign` uses."""
    algorithm = _SIGNATURE_ALGORITHMS.get(key.kind)
    if algorithm is None:
        raise Unsupported("An X25519 key cannot sign; give the issuer its public key instead.")
    return encode(0x30, algorithm)


def sign(key: PrivateKey, data: bytes) -> bytes:
    """The AlgorithmIdentifier and the BIT STRING that follow signed data."""
    return algorithm_of(key.public_key) + encode(0x03, b"\0", _signature(key, data))
