"""The content ciphers and key wraps that mail clients have used."""

from collections.abc import Iterator
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives import keywrap
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7

from pivp11.errors import BadPadding, Unsupported
from pivp11.keys.asn1_guard import reading
from pivp11.keys.digests import SHA1
from pivp11.mail.buffers import Rope, in_multiples, overwrite, windows
from pivp11.mail.cms import ber
from pivp11.mail.cms.envelope import Envelope

_AES = "2.16.840.1.101.3.4.1."
AES256_CBC, AES256_WRAP = _AES + "42", _AES + "45"
_AES_CBC = (_AES + "2", _AES + "22", AES256_CBC)
_AES_GCM = (_AES + "6", _AES + "26", _AES + "46")
_TRIPLE_DES, _DES, _RC2 = "1.2.840.113549.3.7", "1.3.14.3.2.7", "1.2.840.113549.3.2"
_TRIPLE_DES_WRAP = "1.2.840.113549.1.9.16.3.6"
WRAP_KEY_SIZES = {_AES + "5": 16, _AES + "25": 24, AES256_WRAP: 32, _TRIPLE_DES_WRAP: 24}
_RC2_BITS = {160: 40, 120: 64, 58: 128}  # by parameter version, RFC 3370 section 5.2
_SHORTEST_TAG = 12  # RFC 5084


def check_supported(envelope: Envelope) -> None:
    oid = envelope.cipher.oid
    if oid not in (*_AES_CBC, *_AES_GCM, _TRIPLE_DES, _DES, _RC2):
        raise Unsupported(f"Its cipher, {oid[:40]}, is not supported.")
    if (oid in _AES_GCM) != (envelope.tag is not None):
        raise Unsupported("Its cipher and its kind of envelope do not go together.")


def _triple_des(key: bytes, iv: bytes, data: bytes) -> bytes:
    cipher = Cipher(TripleDES((key * 3)[:24]), modes.CBC(iv)).decryptor()
    return cipher.update(data) + cipher.finalize()


def _cbc(oid: str, key: bytes, iv: bytes, version: int, data: Iterator[bytes]) -> Iterator[bytes]:
    if oid not in (_RC2, _DES):
        algorithm = TripleDES((key * 3)[:24]) if oid == _TRIPLE_DES else algorithms.AES(key)
        return _through(Cipher(algorithm, modes.CBC(iv)).decryptor(), data)
    from Cryptodome.Cipher import ARC2, DES  # here, since that takes 50 ms

    blocks = in_multiples(data, 8)
    if oid == _DES:
        return map(DES.new(key, DES.MODE_CBC, iv=iv).decrypt, blocks)
    # cryptography has only the 128-bit form of RC2.
    options: dict[str, Any] = {"iv": iv, "effective_keylen": _RC2_BITS.get(version, version)}
    return map(ARC2.new(key, ARC2.MODE_CBC, **options).decrypt, blocks)


def _through(context: Any, data: Iterator[bytes]) -> Iterator[bytes]:
    yield from map(context.update, data)
    yield context.finalize()


def decrypt(envelope: Envelope, key: bytes) -> memoryview:
    """In place, so the envelope is spent.

    Whatever went wrong, the error is the one that a bad RSA block gives.
    """
    oid, place = envelope.cipher.oid, envelope.ciphertext.value
    data = windows(envelope.ciphertext.pieces())
    with reading("the cipher's parameters"):
        parameters = ber.parse(envelope.cipher.parameters)
        iv = (parameters.child(0x04) or parameters).octets()
        version = parameters.child(0x02)
    try:
        if envelope.tag is not None:
            mode = modes.GCM(iv, envelope.tag, min_tag_length=_SHORTEST_TAG)
            cipher = Cipher(algorithms.AES(key), mode).decryptor()
            cipher.authenticate_additional_data(envelope.associated)
            return overwrite(place, _through(cipher, data))
        number = int.from_bytes(version.octets()[:2]) if version else 0
        padded = _cbc(oid, key, iv, number, data)
        return overwrite(place, _through(PKCS7(8 * len(iv)).unpadder(), padded))
    except (ValueError, InvalidTag):
        raise BadPadding from None


def unwrap_key(oid: str, key: bytes, wrapped: bytes) -> bytes:
    try:
        if oid != _TRIPLE_DES_WRAP:
            return keywrap.aes_key_unwrap(key, wrapped)
        outer = _triple_des(key, bytes.fromhex("4ADDA22C79E82105"), wrapped)[::-1]  # RFC 3217
        inner = _triple_des(key, outer[:8], outer[8:])
    except (ValueError, keywrap.InvalidUnwrap):
        raise BadPadding from None
    if SHA1(inner[:-8])[:8] != inner[-8:]:
        raise BadPadding
    return inner[:-8]


def encrypt(key: bytes, iv: bytes, data: Rope) -> Iterator[bytes]:
    """AES-CBC, which every client reads. NSS cannot read AES-GCM."""
    cipher = Cipher(algorithms.AES(key), modes.CBC(iv)).encryptor()
    return _through(cipher, _through(PKCS7(128).padder(), windows(data)))
