"""Password-based encryption as key files use it (RFC 8018, RFC 7292, RFC 7914).

The PKCS#8 readers of cryptography and pycryptodomex both refuse PBES2 with DES or Camellia, and
PKCS#12's two-key 3DES, 128-bit RC2 and 40-bit RC4. oscrypto 1.3 does not load with OpenSSL 3.0.22.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from unicodedata import normalize

from asn1crypto import algos, core
from Cryptodome.Cipher import AES, ARC2, ARC4, DES, DES3
from Cryptodome.Hash import MD5, SHA1
from Cryptodome.Protocol.KDF import PBKDF1
from Cryptodome.Util.Padding import unpad
from cryptography.hazmat.decrepit.ciphers import algorithms as old_ciphers
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.pbkdf2 import PBKDF2HMAC
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from pivp11.errors import Unsupported

Camellia: Any = vars(old_ciphers).get("Camellia") or vars(algorithms)["Camellia"]  # it has moved
KEY, IV, MAC = 1, 2, 3  # what a PKCS#12 derivation is for
_MAX_ITERATIONS = 10_000_000
_MAX_SCRYPT_BYTES = 1 << 28
_PBES2, _SCRYPT = "1.2.840.113549.1.5.13", "1.3.6.1.4.1.11591.4.11"
_PKCS12, _PBES1 = "1.2.840.113549.1.12.1.", "1.2.840.113549.1.5."
_CIPHERS: dict[str, tuple[Any, int]] = {
    **{f"2.16.840.1.101.3.4.1.{2 + 20 * n}": (AES, 16 + 8 * n) for n in range(3)},
    **{f"1.2.392.200011.61.1.1.1.{2 + n}": (Camellia, 16 + 8 * n) for n in range(3)},
    "1.2.840.113549.3.7": (DES3, 24),
    "1.3.14.3.2.7": (DES, 8),
}
_PKCS12_SCHEMES: dict[str, tuple[Any, int]] = {
    _PKCS12 + "1": (ARC4, 16),
    _PKCS12 + "2": (ARC4, 5),
    _PKCS12 + "3": (DES3, 24),
    _PKCS12 + "4": (DES3, 16),
    _PKCS12 + "5": (ARC2, 16),
    _PKCS12 + "6": (ARC2, 5),
}
_PBES1_SCHEMES: dict[str, tuple[Any, Any]] = {
    _PBES1 + "3": (DES, MD5),
    _PBES1 + "6": (ARC2, MD5),
    _PBES1 + "10": (DES, SHA1),
    _PBES1 + "11": (ARC2, SHA1),
}


@dataclass(frozen=True, slots=True)
class Password:
    raw: bytes = field(repr=False)
    wide: bytes = field(repr=False)  # as PKCS#12's own schemes take it


def spellings(typed: bytes) -> Iterator[Password]:
    """The ways in which programs and editors have turned one password into bytes."""
    text = typed.decode(errors="replace")
    forms = [text, text.strip(), normalize("NFC", text), normalize("NFD", text)]
    for form in dict.fromkeys(forms):
        yield Password(typed if form == text else form.encode(), (form + "\0").encode("utf-16-be"))
    if not typed:
        yield Password(b"", b"")
    elif not typed.isascii():  # OpenSSL before 1.1 widened each byte
        yield Password(typed, (typed.decode("latin-1") + "\0").encode("utf-16-be"))


def hash_named(name: str) -> hashes.HashAlgorithm:
    if name not in ("md5", "sha1", "sha224", "sha256", "sha384", "sha512"):
        raise Unsupported(f"its hash, {name[:40]}, is not supported")
    algorithm: hashes.HashAlgorithm = getattr(hashes, name.upper())()
    return algorithm


def _bounded(iterations: int) -> int:
    if not 0 < iterations <= _MAX_ITERATIONS:
        raise Unsupported(f"it does not ask for 1 to {_MAX_ITERATIONS} iterations")
    return iterations


def pkcs12_key(
    digest: hashes.HashAlgorithm, password: Password, salt: bytes, rounds: int, use: int, size: int
) -> bytes:
    """RFC 7292, appendix B. cryptography has it only inside its reader of one key."""
    width, fresh, result = digest.block_size or 64, hashes.Hash(digest), b""

    def blocks(data: bytes) -> list[int]:
        repeated = data * (width // max(len(data), 1) + 2)
        return [int.from_bytes(repeated[at : at + width]) for at in range(0, len(data), width)]

    state = blocks(salt) + blocks(password.wide)
    while len(result) < size:
        value = bytes([use]) * width + b"".join(each.to_bytes(width) for each in state)
        for _ in range(_bounded(rounds)):
            step = fresh.copy()
            step.update(value)
            value = step.finalize()
        result += value
        state = [(each + blocks(value)[0] + 1) % (1 << 8 * width) for each in state]
    return result[:size]


def _pbes2(parameters: Any, password: Password) -> tuple[Any, bytes, bytes]:
    kdf, scheme = parameters["key_derivation_func"], parameters["encryption_scheme"]
    oid = scheme["algorithm"].dotted
    if oid in _CIPHERS:
        (cipher, size), iv = _CIPHERS[oid], scheme["parameters"].native
    elif scheme["algorithm"].native == "rc2":
        cipher, size, iv = ARC2, scheme.key_length, scheme.encryption_iv
    else:
        raise Unsupported(f"its cipher, {oid[:40]}, is not supported")
    if kdf["algorithm"].dotted == _SCRYPT:
        salt, cost, block, lanes = list(core.load(kdf["parameters"].dump()).native.values())[:4]
        if 128 * cost * block * lanes > _MAX_SCRYPT_BYTES:
            raise Unsupported("its scrypt parameters are too large")
        return cipher, Scrypt(salt, size, cost, block, lanes).derive(password.raw), iv
    given = kdf["parameters"]
    digest, rounds = hash_named(given["prf"]["algorithm"].native), given["iteration_count"].native
    derivation = PBKDF2HMAC(digest, size, given["salt"].native, _bounded(rounds))
    return cipher, derivation.derive(password.raw), iv


def decrypt(algorithm: Any, data: bytes, password: Password) -> bytes | None:
    """The ASN.1 sequence inside, or None if this password does not give one."""
    oid = algorithm["algorithm"].dotted
    if oid == _PBES2:
        cipher, key, iv = _pbes2(algorithm["parameters"], password)
    elif oid in _PKCS12_SCHEMES or oid in _PBES1_SCHEMES:
        given = algos.Pbes1Params.load(algorithm["parameters"].dump())
        salt, rounds = given["salt"].native, _bounded(given["iterations"].native)
        if oid in _PBES1_SCHEMES:
            cipher, digest = _PBES1_SCHEMES[oid]
            both = PBKDF1(password.raw, salt, 16, rounds, digest)  # type: ignore[arg-type]
            key, iv = both[:8], both[8:]
        else:
            cipher, size = _PKCS12_SCHEMES[oid]
            key = pkcs12_key(hashes.SHA1(), password, salt, rounds, KEY, size)
            iv = pkcs12_key(hashes.SHA1(), password, salt, rounds, IV, 8)
    else:
        raise Unsupported(f"its encryption, {oid[:40]}, is not supported")
    with suppress(ValueError):
        if cipher is ARC4:
            return sequence(ARC4.new(key).decrypt(data))
        if cipher is Camellia:
            state = Cipher(Camellia(key), modes.CBC(iv)).decryptor()
            return sequence(unpad(state.update(data) + state.finalize(), 16))
        options = {"effective_keylen": 8 * len(key)} if cipher is ARC2 else {}
        padded = cipher.new(key, cipher.MODE_CBC, iv=iv, **options).decrypt(data)
        return sequence(unpad(padded, cipher.block_size))
    return None


def sequence(data: bytes) -> bytes:
    """Raises ValueError for noise, which one wrong password in 256 pads rightly."""
    core.Sequence.load(data, strict=True)
    return data
