"""A certificate request (PKCS#10), signed on the card."""

from cryptography import x509

from pivp11.errors import BadInput
from pivp11.iso7816.tlv import encode
from pivp11.keys import signatures
from pivp11.keys.private import PrivateKey

_EXTENSION_REQUEST = bytes.fromhex("2A864886F70D01090E")
_ALTERNATIVE_NAME = bytes.fromhex("551D11")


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


def sign(key: PrivateKey, subject: bytes, attributes: bytes) -> bytes:
    """cryptography's builder signs only with a key of its own, so the DER is put together here."""
    info = encode(0x30, b"\2\1\0", subject, key.public_key.spki, attributes)
    return encode(0x30, info, signatures.sign(key, info))
