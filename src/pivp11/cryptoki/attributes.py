"""Attribute values as the bytes that a host sees, and the attributes of each object class."""

import struct
from collections.abc import Iterable, Mapping

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.return_codes import Refused, require
from pivp11.iso7816 import tlv
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.private import Usage
from pivp11.keys.public import CURVE_OIDS, KeyKind, PublicKey, unsigned

Attributes = dict[int, bytes]
Values = Mapping[int, bytes | str | int]
TRUE, FALSE = b"\1", b"\0"
_ULONG = struct.Struct("L")

KEY_TYPES = {
    KeyKind.RSA: ck.CKK_RSA,
    KeyKind.P256: ck.CKK_EC,
    KeyKind.P384: ck.CKK_EC,
    KeyKind.ED25519: ck.CKK_EC_EDWARDS,
    KeyKind.X25519: ck.CKK_EC_MONTGOMERY,
}
# PKCS#11 allows a name or an OID in CKA_EC_PARAMS. We take both, and give the OID, as NSS needs.
CURVES_BY_NAME = {
    tlv.encode(0x13, name): tlv.encode(0x06, CURVE_OIDS[kind])
    for name, kind in ((b"edwards25519", KeyKind.ED25519), (b"curve25519", KeyKind.X25519))
}
RSA_SECRETS = (
    ck.CKA_PRIVATE_EXPONENT,
    ck.CKA_PRIME_1,
    ck.CKA_PRIME_2,
    ck.CKA_EXPONENT_1,
    ck.CKA_EXPONENT_2,
    ck.CKA_COEFFICIENT,
)


def encode(values: Values) -> Attributes:
    return {kind: _encode(value) for kind, value in values.items()}


def _encode(value: bytes | str | int) -> bytes:
    if isinstance(value, bool):
        return TRUE if value else FALSE
    if isinstance(value, int):
        return _ULONG.pack(value)
    return value.encode() if isinstance(value, str) else value


def required(attributes: Attributes, kind: int) -> bytes:
    if kind not in attributes:
        raise Refused(ck.CKR_TEMPLATE_INCOMPLETE)
    return attributes[kind]


def number(attributes: Attributes, kind: int, default: int | None = None) -> int:
    if default is not None and kind not in attributes:
        return default
    value = required(attributes, kind)
    require(len(value) == _ULONG.size, ck.CKR_ATTRIBUTE_VALUE_INVALID)
    return int(_ULONG.unpack(value)[0])


def numbers(attributes: Attributes, kind: int) -> list[int]:
    value = required(attributes, kind)
    require(len(value) % _ULONG.size == 0, ck.CKR_ATTRIBUTE_VALUE_INVALID)
    return [each for (each,) in _ULONG.iter_unpack(value)]


def flag(attributes: Attributes, kind: int) -> bool:
    return any(attributes.get(kind, FALSE))


def storage(object_class: int, label: str = "", private: bool = False) -> Values:
    return {
        ck.CKA_CLASS: object_class,
        ck.CKA_TOKEN: True,
        ck.CKA_PRIVATE: private,
        ck.CKA_MODIFIABLE: False,
        ck.CKA_COPYABLE: False,
        ck.CKA_DESTROYABLE: False,
        ck.CKA_LABEL: label,
    }


def certificate(found: Certificate) -> Values:
    return {
        ck.CKA_CERTIFICATE_TYPE: ck.CKC_X_509,
        ck.CKA_CERTIFICATE_CATEGORY: ck.CK_CERTIFICATE_CATEGORY_TOKEN_USER,
        ck.CKA_TRUSTED: False,
        ck.CKA_ID: b"",
        ck.CKA_VALUE: found.der,
        ck.CKA_SUBJECT: found.subject,
        ck.CKA_ISSUER: found.issuer,
        ck.CKA_SERIAL_NUMBER: found.serial,
        ck.CKA_PUBLIC_KEY_INFO: found.spki,
        ck.CKA_START_DATE: found.not_before.replace("-", ""),
        ck.CKA_END_DATE: found.not_after.replace("-", ""),
        ck.CKA_URL: b"",
        ck.CKA_HASH_OF_SUBJECT_PUBLIC_KEY: b"",
        ck.CKA_HASH_OF_ISSUER_PUBLIC_KEY: b"",
        ck.CKA_NAME_HASH_ALGORITHM: ck.CKM_SHA_1,
        ck.CKA_JAVA_MIDP_SECURITY_DOMAIN: 0,
    }


def _any_key(key_type: int, mechanisms: Iterable[int]) -> Values:
    return {
        ck.CKA_KEY_TYPE: key_type,
        ck.CKA_ID: b"",
        ck.CKA_START_DATE: b"",
        ck.CKA_END_DATE: b"",
        ck.CKA_LOCAL: False,
        ck.CKA_DERIVE: False,
        ck.CKA_KEY_GEN_MECHANISM: ck.CK_UNAVAILABLE_INFORMATION,
        ck.CKA_ALLOWED_MECHANISMS: b"".join(map(_ULONG.pack, mechanisms)),
    }


def key_pair(key: PublicKey, usage: Usage, mechanisms: Iterable[int]) -> Values:
    values = {
        **_any_key(KEY_TYPES[key.kind], mechanisms),
        ck.CKA_SUBJECT: b"",
        ck.CKA_PUBLIC_KEY_INFO: key.spki,
        ck.CKA_DERIVE: Usage.DERIVE in usage,
    }
    if key.kind is KeyKind.RSA:
        values[ck.CKA_MODULUS] = key.value
        values[ck.CKA_MODULUS_BITS] = key.bits
        values[ck.CKA_PUBLIC_EXPONENT] = unsigned(key.exponent)
    else:
        values[ck.CKA_EC_PARAMS] = tlv.encode(0x06, CURVE_OIDS[key.kind])
        values[ck.CKA_EC_POINT] = tlv.encode(0x04, key.value)
    return values


def public_key(key: PublicKey, usage: Usage, mechanisms: Iterable[int]) -> Values:
    return {
        **key_pair(key, usage, mechanisms),
        ck.CKA_ENCRYPT: Usage.DECRYPT in usage,
        ck.CKA_VERIFY: Usage.SIGN in usage,
        ck.CKA_VERIFY_RECOVER: Usage.SIGN in usage and key.kind is KeyKind.RSA,
        ck.CKA_WRAP: Usage.DECRYPT in usage,
        ck.CKA_TRUSTED: False,
        ck.CKA_WRAP_TEMPLATE: b"",
    }


def private_key(key: PublicKey, usage: Usage, mechanisms: Iterable[int]) -> Values:
    return {
        **key_pair(key, usage, mechanisms),
        ck.CKA_DECRYPT: Usage.DECRYPT in usage,
        ck.CKA_UNWRAP: Usage.DECRYPT in usage,
        ck.CKA_SIGN: Usage.SIGN in usage,
        ck.CKA_SIGN_RECOVER: False,
        ck.CKA_SENSITIVE: True,
        ck.CKA_EXTRACTABLE: False,
        ck.CKA_WRAP_WITH_TRUSTED: False,
        ck.CKA_UNWRAP_TEMPLATE: b"",
        ck.CKA_DERIVE_TEMPLATE: b"",
    }


def secret_key(key_type: int, value: bytes, mechanisms: list[int]) -> Values:
    # NSS names one use in its template, and then relies on the others.
    uses = ck.CKA_ENCRYPT, ck.CKA_DECRYPT, ck.CKA_WRAP, ck.CKA_UNWRAP
    return {
        **_any_key(key_type, mechanisms),
        **dict.fromkeys(uses, bool(mechanisms)),
        ck.CKA_SIGN: False,
        ck.CKA_VERIFY: False,
        ck.CKA_VALUE: value,
        ck.CKA_VALUE_LEN: len(value),
        ck.CKA_SENSITIVE: False,
        ck.CKA_EXTRACTABLE: True,
        ck.CKA_ALWAYS_SENSITIVE: False,
        ck.CKA_NEVER_EXTRACTABLE: False,
        ck.CKA_WRAP_WITH_TRUSTED: False,
        ck.CKA_TRUSTED: False,
        **dict.fromkeys(
            (ck.CKA_WRAP_TEMPLATE, ck.CKA_UNWRAP_TEMPLATE, ck.CKA_DERIVE_TEMPLATE), b""
        ),
    }
