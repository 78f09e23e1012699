"""Each use of a key through python-pkcs11, and whether cryptography finds its result right."""

import os
from collections.abc import Callable
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding
from pkcs11 import KDF, Attribute, KeyType, Mechanism
from pkcs11.util.ec import encode_ecdsa_signature

from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.keys.private import Usage
from pivp11.keys.public import KeyKind, PublicKey


def _loaded(public: PublicKey) -> Any:
    return serialization.load_der_public_key(public.spki)


def _signs(handle: Any, public: PublicKey) -> bool:
    # It says what it is, so that the signature can pass for nothing else.
    data, how = b"pivp11 self-test " + os.urandom(16), list[object]()
    if public.kind is KeyKind.RSA:
        signature = handle.sign(data, mechanism=Mechanism.SHA256_RSA_PKCS)
        how = [padding.PKCS1v15(), hashes.SHA256()]
    elif public.kind is KeyKind.ED25519:
        signature = handle.sign(data, mechanism=Mechanism.EDDSA)
    else:
        signature = encode_ecdsa_signature(handle.sign(data, mechanism=Mechanism.ECDSA_SHA256))
        how = [ec.ECDSA(hashes.SHA256())]
    try:
        _loaded(public).verify(signature, data, *how)
    except InvalidSignature:
        return False
    return True


def _decrypts(handle: Any, public: PublicKey) -> bool:
    secret = os.urandom(32)
    block = _loaded(public).encrypt(secret, padding.PKCS1v15())
    return bool(handle.decrypt(block, mechanism=Mechanism.RSA_PKCS) == secret)


def _derives(handle: Any, public: PublicKey) -> bool:
    ours = SoftwareKey.generate(public.algorithm)
    secret = ours.compute(Usage.DERIVE, public.value)
    derived = handle.derive_key(
        KeyType.GENERIC_SECRET,
        8 * len(secret),
        mechanism=Mechanism.ECDH1_DERIVE,
        mechanism_param=(KDF.NULL, None, ours.public_key.value),
        capabilities=0,
        template={
            Attribute.SENSITIVE: False,
            Attribute.EXTRACTABLE: True,
            Attribute.PRIVATE: False,
        },
    )
    return bool(derived[Attribute.VALUE] == secret)


CHECKS: dict[Usage, Callable[[Any, PublicKey], bool]] = {
    Usage.SIGN: _signs,
    Usage.DECRYPT: _decrypts,
    Usage.DERIVE: _derives,
}
