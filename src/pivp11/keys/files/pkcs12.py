"""Every key and certificate in a PKCS#12 file (RFC 7292).

cryptography gives only one key, and refuses a file with a wrong CRT value or a certificate that
is not strict DER. pyOpenSSL 26 has no reader, and oscrypto 1.3 does not load with OpenSSL 3.0.22.
"""

from dataclasses import dataclass, field
from typing import Any

from asn1crypto import core, pkcs12
from cryptography.hazmat.primitives import hmac

from pivp11.errors import Malformed, Unsupported
from pivp11.keys.asn1_guard import reading
from pivp11.keys.files import password_schemes
from pivp11.keys.files.password_schemes import MAC, Password

_MAX_DEPTH = 8


@dataclass
class Contents:
    keys: list[bytes] = field(default_factory=list, repr=False)  # DER
    certificates: list[bytes] = field(default_factory=list)
    unlocked: int = 0  # parts that the password opened
    locked: int = 0


def is_pkcs12(data: bytes) -> bool:
    return data[:1] == b"\x30" and b"\x02\x01\x03\x30" in data[2:10]


def _mac_matches(pfx: Any, password: Password) -> bool | None:
    """None if there is no MAC, or one of a kind that cannot be checked."""
    given = pfx["mac_data"]
    if isinstance(given, core.Void):
        return None
    try:
        digest = password_schemes.hash_named(given["mac"]["digest_algorithm"]["algorithm"].native)
    except Unsupported:
        return None
    salt, rounds = given["mac_salt"].native, given["iterations"].native
    key = password_schemes.pkcs12_key(digest, password, salt, rounds, MAC, digest.digest_size)
    mac = hmac.HMAC(key, digest)
    mac.update(pfx["auth_safe"]["content"].native)
    return bool(mac.finalize() == given["mac"]["digest"].native)


def _unlock(found: Contents, algorithm: Any, data: Any, password: Password) -> bytes | None:
    plain = password_schemes.decrypt(algorithm, data.native, password)
    found.locked += plain is None
    found.unlocked += plain is not None
    return plain


def _bags(found: Contents, der: bytes, password: Password, depth: int = 0) -> None:
    if depth > _MAX_DEPTH:
        raise Malformed("its bags are nested too deeply")
    for bag in pkcs12.SafeContents.load(der):
        kind = bag["bag_id"].native
        if kind == "cert_bag" and bag["bag_value"]["cert_id"].native == "x509":
            found.certificates.append(bytes(bag["bag_value"]["cert_value"]))
        elif kind == "key_bag":
            found.keys.append(bag["bag_value"].untag().dump())
        elif kind == "safe_contents":
            _bags(found, bag["bag_value"].untag().dump(), password, depth + 1)
        elif kind == "pkcs8_shrouded_key_bag":
            value = bag["bag_value"]
            key = _unlock(found, value["encryption_algorithm"], value["encrypted_data"], password)
            found.keys += [key] if key else []


def read(data: bytes, password: Password) -> Contents | None:
    """None if the password is wrong: it fits neither the MAC nor any part."""
    found = Contents()
    with reading("the PKCS#12 structure"):
        pfx = pkcs12.Pfx.load(data)
        matches = _mac_matches(pfx, password)
        for part in pfx.authenticated_safe:
            if part["content_type"].native == "data":
                _bags(found, part["content"].native, password)
            elif part["content_type"].native == "encrypted_data":
                info = part["content"]["encrypted_content_info"]
                sealed = info["content_encryption_algorithm"], info["encrypted_content"]
                if plain := _unlock(found, *sealed, password):
                    _bags(found, plain, password)
            else:
                raise Unsupported("a part of it is encrypted to a key, and not with a password")
    if matches is False and found.unlocked and not found.locked:
        raise Malformed("the password opens it, but its integrity check fails")
    fits = matches or found.unlocked or (matches is None and not found.locked)
    return found if fits else None
