"""The ciphers of the administration key, 9B (SP 800-78-5, table 9)."""

from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers import BlockCipherAlgorithm, Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.pbkdf2 import PBKDF2HMAC

from pivp11.errors import BadPinFormat

TDES, AES128, AES192, AES256 = 0x03, 0x08, 0x0A, 0x0C
KEY_SIZES = {TDES: 24, AES128: 16, AES192: 24, AES256: 32}
NAMES = {TDES: "TDES", AES128: "AES-128", AES192: "AES-192", AES256: "AES-256"}
DEFAULT = bytes(range(1, 9)) * 3  # a new YubiKey's


def from_hex(text: bytes | bytearray) -> bytes:
    try:
        key = bytes.fromhex(text.decode().replace(":", " "))
    except ValueError:
        key = b""
    if len(key) not in KEY_SIZES.values():
        raise BadPinFormat("An administration key is 32, 48 or 64 hex digits; check it.")
    return key


def derive(pin: bytes | bytearray, salt: bytes) -> bytes:
    """As YubiKey PIV Manager did it."""
    return PBKDF2HMAC(hashes.SHA1(), KEY_SIZES[TDES], salt, 10_000).derive(bytes(pin))


def block_size(algorithm: int) -> int:
    return 8 if algorithm == TDES else 16


def _cipher(algorithm: int, key: bytes) -> Cipher[modes.ECB]:
    block: BlockCipherAlgorithm = TripleDES(key) if algorithm == TDES else algorithms.AES(key)
    return Cipher(block, modes.ECB())


def encrypt(algorithm: int, key: bytes, block: bytes) -> bytes:
    return _cipher(algorithm, key).encryptor().update(block)


def decrypt(algorithm: int, key: bytes, block: bytes) -> bytes:
    return _cipher(algorithm, key).decryptor().update(block)
