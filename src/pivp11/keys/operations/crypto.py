"""Signing, decryption and key agreement over a raw key, for every card and every caller."""

import os
from contextlib import suppress
from typing import NoReturn

from pivp11.errors import BadInput, BadLength, BadPadding, BadSignature, KeyMismatch, Malformed
from pivp11.keys.operations.padding import EncryptionPadding, Raw, SignaturePadding, Unpadded
from pivp11.keys.private import PrivateKey, Usage
from pivp11.keys.public import EC_KINDS, KeyKind, PublicKey

RAW = Raw()
_BLINDING_ATTEMPTS = 128  # each succeeds at least half the time


def _rsa_public(key: PublicKey, block: bytes) -> bytes:
    return pow(int.from_bytes(block), key.exponent, int.from_bytes(key.value)).to_bytes(key.size)


def _mismatch(key: PrivateKey) -> NoReturn:
    key.mismatched()
    raise KeyMismatch


def _rsa_private(key: PrivateKey, usage: Usage, block: bytes) -> bytes:
    public = key.public_key
    result = key.compute(usage, block).rjust(public.size, b"\0")  # some cards drop leading zeros
    # A faulty RSA result gives away the key, so none leaves unchecked.
    if len(result) != public.size or _rsa_public(public, result) != block:
        _mismatch(key)
    return result


def _encode(key: PublicKey, data: bytes, padding: SignaturePadding | EncryptionPadding) -> bytes:
    block = padding.encode(key, data)
    if block >= key.value:
        raise BadInput("The data is not smaller than the key's modulus.")
    return block


def sign(key: PrivateKey, data: bytes, padding: SignaturePadding = RAW) -> bytes:
    """A checked signature. ECDSA takes a hash and gives r and s at full width."""
    public = key.public_key
    if public.kind is KeyKind.RSA:
        return _rsa_private(key, Usage.SIGN, _encode(public, data, padding))
    from pivp11.keys.operations import elliptic

    try:
        if public.kind in EC_KINDS:
            der = key.compute(Usage.SIGN, elliptic.fit_hash(public, data))
            signature = elliptic.of_usual_length(public, elliptic.plain_signature(public, der))
        else:
            signature = key.compute(Usage.SIGN, data)
        verify(public, data, signature)
    except (ValueError, OverflowError, BadSignature):
        _mismatch(key)
    return signature


def der_signature(signature: bytes) -> bytes:
    """An ECDSA signature as X.509 and CMS write it."""
    from pivp11.keys.operations import elliptic

    return elliptic.der_signature(signature)


def recover(key: PublicKey, signature: bytes) -> bytes:
    """The padded block inside an RSA signature."""
    if len(signature) != key.size or signature >= key.value:
        raise BadSignature
    return _rsa_public(key, signature)


def verify(key: PublicKey, data: bytes, signature: bytes, padding: SignaturePadding = RAW) -> None:
    if len(signature) != key.signature_size:
        raise BadSignature
    try:
        if key.kind in (*EC_KINDS, KeyKind.ED25519):
            from pivp11.keys.operations import elliptic

            elliptic.verify(key, data, signature)
        elif not padding.matches(key, data, recover(key, signature)):
            raise BadSignature
    except ValueError:
        raise BadSignature from None


def encrypt(key: PublicKey, data: bytes, padding: EncryptionPadding) -> bytes:
    return _rsa_public(key, _encode(key, data, padding))


def _blind(key: PublicKey, ciphertext: bytes) -> tuple[bytes, bytes]:
    """A ciphertext of the message times a random number, and the factor that undoes that."""
    modulus, radix = int.from_bytes(key.value), 1 << 32 * -(-key.size // 4)
    for _ in range(_BLINDING_ATTEMPTS):
        chosen = int.from_bytes(os.urandom(key.size + 16)) % modulus
        blinded = int.from_bytes(ciphertext) * pow(chosen, key.exponent, modulus) % modulus
        # Below every modulus of this size, so that a replaced key answers, and is found out.
        if blinded.bit_length() < key.bits:
            with suppress(ValueError):  # no inverse
                factor = pow(chosen, -1, modulus) * radix % modulus
                return blinded.to_bytes(key.size), factor.to_bytes(key.size)
    raise Malformed("the RSA public key is invalid")


def decrypt_evenly(key: PrivateKey, data: bytes, padding: EncryptionPadding) -> Unpadded:
    """Takes the same time for every plaintext, well padded or not.

    The card, the reader and the check of the result all see the message blinded.
    """
    from pivp11.keys.operations._constant_time import unblind

    public = key.public_key
    if len(data) != public.size:
        raise BadLength(f"A ciphertext for this key has {public.size} bytes, not {len(data)}.")
    if data >= public.value:
        raise BadPadding
    blinded, factor = _blind(public, data)
    return padding.remove(unblind(_rsa_private(key, Usage.DECRYPT, blinded), factor, public.value))


def decrypt(key: PrivateKey, data: bytes, padding: EncryptionPadding) -> bytes:
    return decrypt_evenly(key, data, padding).checked()


def agree(key: PrivateKey, peer: bytes) -> bytes:
    """The shared secret. The peer's point is checked here, since a card may not."""
    public = key.public_key
    if public.kind in EC_KINDS:
        from pivp11.keys.operations import elliptic

        peer = elliptic.checked_point(public, peer)
    elif len(peer) != public.size:
        raise BadInput("The peer's key is not an X25519 key.")
    secret = key.compute(Usage.DERIVE, peer)
    if not 0 < len(secret) <= public.size:
        raise Malformed("the card's shared secret has the wrong length")
    if not any(secret):
        raise BadInput("The peer's key has low order.")
    return secret.rjust(public.size, b"\0")
