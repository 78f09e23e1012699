"""Hashes, and the two constructions over them that keys need.

Never hashlib: it shares the host's OpenSSL, whose engine or provider may be this module.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cryptography.hazmat.primitives import hashes


@dataclass(frozen=True, slots=True)
class Digest:
    name: str
    size: int
    oid: bytes

    @property
    def algorithm(self) -> "hashes.HashAlgorithm":
        from cryptography.hazmat.primitives import hashes

        algorithm: hashes.HashAlgorithm = getattr(hashes, self.name.upper())()
        return algorithm

    def start(self) -> "hashes.Hash":
        from cryptography.hazmat.primitives import hashes

        return hashes.Hash(self.algorithm)

    def __call__(self, data: bytes) -> bytes:
        state = self.start()
        state.update(data)
        return state.finalize()

    def mgf1(self, seed: bytes, size: int) -> bytes:
        """RFC 8017, appendix B.2.1. cryptography has it only inside its own RSA."""
        blocks = range(-(-size // self.size))
        return b"".join(self(seed + counter.to_bytes(4)) for counter in blocks)[:size]

    def x963_kdf(self, secret: bytes, shared_info: bytes, size: int) -> bytes:
        from cryptography.hazmat.primitives.kdf.x963kdf import X963KDF

        return X963KDF(self.algorithm, size, shared_info).derive(secret)


SHA1 = Digest("sha1", 20, bytes.fromhex("2B0E03021A"))
SHA224 = Digest("sha224", 28, bytes.fromhex("608648016503040204"))
SHA256 = Digest("sha256", 32, bytes.fromhex("608648016503040201"))
SHA384 = Digest("sha384", 48, bytes.fromhex("608648016503040202"))
SHA512 = Digest("sha512", 64, bytes.fromhex("608648016503040203"))
BY_NAME = {digest.name: digest for digest in (SHA1, SHA224, SHA256, SHA384, SHA512)}
