"""What operations on curves need from cryptography. An RSA key never loads this."""

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, utils

from pivp11.errors import BadInput, BadSignature, Malformed
from pivp11.keys import curve_spellings
from pivp11.keys.public import KeyKind, PublicKey

CURVES: dict[KeyKind, ec.EllipticCurve] = {
    KeyKind.P256: ec.SECP256R1(),
    KeyKind.P384: ec.SECP384R1(),
}


def ecdsa(size: int) -> ec.ECDSA:
    """ECDSA over a ready hash as long as a coordinate."""
    return ec.ECDSA(utils.Prehashed(hashes.SHA256() if size == 32 else hashes.SHA384()))


def fit_hash(key: PublicKey, value: bytes) -> bytes:
    # Cards take exactly one coordinate's worth. Both changes keep the number that ECDSA uses.
    return value[: key.size].rjust(key.size, b"\0")


def der_signature(signature: bytes) -> bytes:
    """An ECDSA signature as X.509 and CMS write it."""
    half = len(signature) // 2
    r, s = int.from_bytes(signature[:half]), int.from_bytes(signature[half:])
    return utils.encode_dss_signature(r, s)


def plain_signature(key: PublicKey, der: bytes) -> bytes:
    """r and s at full width. Raises ValueError or OverflowError."""
    return b"".join(number.to_bytes(key.size) for number in utils.decode_dss_signature(der))


def of_usual_length(key: PublicKey, signature: bytes) -> bytes:
    """Of the two forms of an ECDSA signature, that in which one number has its top bit set.

    Nearly all then have one length in DER. poppler 22.12 signs twice, and fails if they differ.
    """
    r, s = signature[: key.size], signature[key.size :]
    if (r[0] ^ s[0]) & 0x80:
        return signature
    return r + (curve_spellings.order(key.algorithm) - int.from_bytes(s)).to_bytes(key.size)


def verify(key: PublicKey, data: bytes, signature: bytes) -> None:
    try:
        if key.kind is KeyKind.ED25519:
            ed25519.Ed25519PublicKey.from_public_bytes(key.value).verify(signature, data)
        else:
            point = ec.EllipticCurvePublicKey.from_encoded_point(CURVES[key.kind], key.value)
            point.verify(der_signature(signature), fit_hash(key, data), ecdsa(key.size))
    except InvalidSignature:
        raise BadSignature from None


def checked_point(key: PublicKey, peer: bytes) -> bytes:
    """The peer's point, uncompressed."""
    try:
        return curve_spellings.uncompressed(key.algorithm, peer)
    except Malformed:
        raise BadInput(f"The peer's key is not a point on {key.algorithm}.") from None
