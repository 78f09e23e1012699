"""A certificate request (PKCS#10), signed on the card."""

from cryptography import x509

from pivp11.errors import BadInput, Unsupported
from pivp11.iso7816.tlv import encode
from pivp11.keys import operations, padding
from pivp11.keys.digests import SHA256, SHA384
from pivp11.keys.private import PrivateKey
from pivp11.keys.public import CURVE_OIDS, KeyKind

_EXTENSION_REQUEST = bytes.fromhex("2A864886F70D01090E")
_ALTERNATIVE_NAME = bytes.fromhex("551D11")
_SIGNATURE_ALGORITHMS = {
    KeyKind.RSA: encode(0x06, bytes.fromhex("2A864886F70D01010B")) + encode(0x05),
    KeyKind.P256: encode(0x06, bytes.fromhex("2A8648CE3D040302")),
    KeyKind.P384: encode(0x06, bytes.fromhex("2A8648CE3D040303")),
    KeyKind.ED25519: encode(0x06, CURVE_OIDS[KeyKind.ED25519]),
}


def names(subject: str, emails: list[str]) -> tuple[bytes, bytes]:
    """The subject, and the request's attributes."""
    try:
        name = x509.Name.from_rfc4514_string(subject).public_bytes()
        addresses = x509.SubjectAlternativeName(map(x509.RFC822Name, emails)).public_bytes()
    except ValueError:
        raise BadInput("Write the subject as CN=Name,O=Agency, and addresses in ASCII.") from None
    extension = encode(0x30, encode(0x06, _ALTERNATIVE_NAME), encode(0x04, addresses))
    attribute = encode(
        0x30, encode(0x06, _EXTENSION_REQUEST), encode(0x31, encode(0x30, extension))
    )
    return name, encode(0xA0, attribute if emails else b"")


def _signature(key: PrivateKey, data: bytes) -> bytes:
    kind = key.public_key.kind
    if kind is KeyKind.RSA:
        return operations.sign(
            key, padding.digest_info(SHA256, SHA256(data)), padding.Pkcs1Signing()
        )
    if kind is KeyKind.ED25519:
        return operations.sign(key, data)
    digest = SHA256 if kind is KeyKind.P256 else SHA384
    return operations.der_signature(operations.sign(key, digest(data)))


def sign(key: PrivateKey, subject: bytes, attributes: bytes) -> bytes:
    """cryptography's builder signs only with a key of its own, so the DER is put together here."""
    algorithm = _SIGNATURE_ALGORITHMS.get(key.public_key.kind)
    if algorithm is None:
        raise Unsupported("An X25519 key cannot sign a request; give the issuer its public key.")
    info = encode(0x30, b"\2\1\0", subject, key.public_key.spki, attributes)
    return encode(0x30, info, encode(0x30, algorithm), encode(0x03, b"\0", _signature(key, info)))
