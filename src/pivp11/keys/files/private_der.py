"""One unencrypted private key, as PKCS#8, PKCS#1 or SEC 1, with the faults that exporters make."""

import warnings
from contextlib import suppress

from cryptography.exceptions import InternalError, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization

from pivp11.errors import BadInput, Malformed, Unsupported
from pivp11.iso7816 import tlv
from pivp11.keys.asn1_guard import reading
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.keys.public import parse_curve

_INTEGER, _OCTETS, _SEQUENCE, _PARAMETERS = 0x02, 0x04, 0x30, 0xA0
_RSA_FAMILY, _EC = bytes.fromhex("2A864886F70D0101"), bytes.fromhex("2A8648CE3D0201")


def _tags(der: bytes) -> list[int]:
    with suppress(Malformed):
        return [part.tag for part in tlv.each(tlv.find(der, _SEQUENCE))]
    return []


def is_plain(der: bytes) -> bool:
    return _tags(der)[:1] == [_INTEGER]


def is_encrypted(der: bytes) -> bool:
    return _tags(der) == [_SEQUENCE, _OCTETS]


def _rebuilt(der: bytes, curve: bytes = b"") -> SoftwareKey:
    """From the numbers that define the key. OpenSSL too gets by when the others are wrong."""
    parts = list(tlv.each(tlv.find(der, _SEQUENCE)))
    if parts[1].tag == _SEQUENCE:
        oid, *parameters = tlv.each(parts[1].value)
        if oid.value != _EC and not oid.value.startswith(_RSA_FAMILY):
            raise Unsupported("Keys of its algorithm are not supported.")
        return _rebuilt(parts[2].value, parameters[0].raw if parameters else b"")
    if parts[1].tag == _OCTETS:
        curve = next((part.value for part in parts if part.tag == _PARAMETERS), curve)
        return SoftwareKey.from_secret(parse_curve(curve), parts[1].value)
    modulus, exponent, _, p, q = (int.from_bytes(part.value) for part in parts[1:6])
    if p * q != modulus or modulus.bit_length() > 1 << 14:
        raise Malformed("its RSA numbers do not agree")
    return SoftwareKey.from_primes(p, q, exponent)


def parse(der: bytes) -> SoftwareKey:
    refusals = ValueError, TypeError, UnsupportedAlgorithm, InternalError, Unsupported
    with suppress(*refusals), warnings.catch_warnings(action="ignore"):  # of DSA's end
        return SoftwareKey(serialization.load_der_private_key(der, None))
    try:
        with reading("a private key"):
            return _rebuilt(der)
    except BadInput:
        raise Malformed("its numbers are not a key") from None
