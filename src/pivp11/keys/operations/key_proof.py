"""Proves that a private key is the one that a public key names, with a fresh challenge."""

import os

from pivp11.errors import KeyMismatch
from pivp11.keys.digests import SHA256
from pivp11.keys.operations import crypto
from pivp11.keys.operations.padding import Pkcs1Signing, digest_info
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.keys.private import CAPABILITIES, PrivateKey, Usage
from pivp11.keys.public import KeyKind


def prove(key: PrivateKey, by_agreement: bool = False) -> None:
    """Raises KeyMismatch. `by_agreement` is for slots in which an EC key may not sign."""
    public = key.public_key
    able = CAPABILITIES[public.kind]
    if Usage.DERIVE in able and (by_agreement or Usage.SIGN not in able):
        ours = SoftwareKey.generate(public.algorithm)
        if crypto.agree(key, ours.public_key.value) != crypto.agree(ours, public.value):
            raise KeyMismatch
    elif public.kind is KeyKind.RSA:
        crypto.sign(key, digest_info(SHA256, os.urandom(32)), Pkcs1Signing())
    else:
        crypto.sign(key, os.urandom(32))
