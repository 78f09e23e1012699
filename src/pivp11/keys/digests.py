"""Hashes, and the two constructions over them that keys need.

Never hashlib: it shares the host's OpenSSL, whose engine or provider may be this module.
Short data goes to CPython's own hashes, since loading cryptography costs 10 ms and 7 MB.
"""

import sys
from typing import TYPE_CHECKING, Any

from pivp11.system.record import Record

if TYPE_CHECKING:
    from cryptography.hazmat.primitives import hashes

_SHORT = 1 << 16


class Digest(Record):
    name: str
    size: int
    oid: bytes

    @property
    def algorithm(self) -> "hashes.HashAlgorithm":
        from cryptography.hazmat.primitives import hashes

        algorithm: hashes.HashAlgorithm = getattr(hashes, self.name.upper())()
        return algorithm

    def start(self) -> "Hash":
        return Hash(self)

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


def _built_in(name: str) -> Any:
    """None in a Python that was built without it."""
    before_3_12 = {"sha224": "_sha256", "sha384": "_sha512"}.get(name, f"_{name}")
    module = "_sha2" if name != "sha1" and sys.version_info >= (3, 12) else before_3_12
    try:
        return getattr(__import__(module), name)
    except ImportError:
        return None


class Hash:
    def __init__(self, digest: Digest) -> None:
        self._digest, self._built_in = digest, _built_in(digest.name)
        self._held: list[bytes] = []
        self._size = 0
        self._long: hashes.Hash | None = None

    def update(self, data: bytes) -> None:
        self._size += len(data) + 1  # so that empty parts cannot pile up
        self._held.append(bytes(data))
        if self._size > _SHORT:
            self._pass_on()

    def _pass_on(self) -> "hashes.Hash":
        from cryptography.hazmat.primitives import hashes

        self._long = self._long or hashes.Hash(self._digest.algorithm)
        for part in self._held:
            self._long.update(part)
        self._held.clear()
        return self._long

    def finalize(self) -> bytes:
        """The hash of all that came since the last call."""
        is_short = self._built_in and self._long is None
        value: bytes = (
            self._built_in(b"".join(self._held)).digest()
            if is_short
            else self._pass_on().finalize()
        )
        self._held, self._size, self._long = [], 0, None
        return value


SHA1 = Digest("sha1", 20, bytes.fromhex("2B0E03021A"))
SHA224 = Digest("sha224", 28, bytes.fromhex("608648016503040204"))
SHA256 = Digest("sha256", 32, bytes.fromhex("608648016503040201"))
SHA384 = Digest("sha384", 48, bytes.fromhex("608648016503040202"))
SHA512 = Digest("sha512", 64, bytes.fromhex("608648016503040203"))
BY_NAME = {digest.name: digest for digest in (SHA1, SHA224, SHA256, SHA384, SHA512)}
