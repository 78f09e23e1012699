"""A certificate request (PKCS#10), signed on the card."""

import re

from cryptography import x509

from pivp11.errors import BadInput
from pivp11.iso7816.tlv import encode
from pivp11.keys.operations import signatures
from pivp11.keys.private import PrivateKey

_EXTENSION_REQUEST = bytes.fromhex("2A864886F70D01090E")
_ALTERNATIVE_NAME = bytes.fromhex("551D11")


def _attributes(emails: list[str]) -> bytes:
    try:
        addresses = x509.SubjectAlternativeName(map(x509.RFC822Name, emails)).public_bytes()
    except ValueError:
        raise BadInput("An address must be ASCII, as name@example.org; correct --email.") from None
    extension = encode(0x30, encode(0x06, _ALTERNATIVE_NAME), encode(0x04, addresses))
    return encode(0x30, encode(0x06, _EXTENSION_REQUEST), encode(0x31, encode(0x30, extension)))


def names(subject: str, emails: list[str]) -> tuple[bytes, bytes]:
    """The subject, and the request's attributes."""
    try:
        name = x509.Name.from_rfc4514_string(re.sub(r"(?<!\\), +", ",", subject.strip()))
    except ValueError as problem:
        cause = f" ({problem})" if str(problem) else ""
        raise BadInput(
            f"The subject cannot be read{cause}; write it as CN=Name,O=Agency."
        ) from None
    return name.public_bytes(), encode(0xA0, _attributes(emails) if emails else b"")


def own_name(text: str) -> bytes:
    """The subject of a self-signed certificate. Plain words stand for a common name."""
    if not text.strip():
        raise BadInput("The subject is empty; write it as CN=Name,O=Agency.")
    return names(text if "=" in text else "CN=" + text.replace(",", "\\,"), [])[0]


def sign(key: PrivateKey, subject: bytes, attributes: bytes) -> bytes:
    """cryptography's builder signs only with a key of its own, so the DER is put together here."""
    info = encode(0x30, b"\2\1\0", subject, key.public_key.spki, attributes)
    return encode(0x30, info, signatures.sign(key, info))
