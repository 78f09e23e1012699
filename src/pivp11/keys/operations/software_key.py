"""A private key in memory, offering the same raw operation as a key on a card."""

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa, x25519
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes, PublicKeyTypes

from pivp11.errors import BadInput, Malformed, Unsupported
from pivp11.keys.operations.elliptic import CURVES, ecdsa
from pivp11.keys.private import Usage
from pivp11.keys.public import KeyKind, PublicKey, parse_spki

ALGORITHMS = (
    "RSA-1024",
    "RSA-2048",
    "RSA-3072",
    "RSA-4096",
    "P-256",
    "P-384",
    "Ed25519",
    "X25519",
)


def public_key_of(key: PublicKeyTypes) -> PublicKey:
    form = serialization.PublicFormat.SubjectPublicKeyInfo
    return parse_spki(key.public_bytes(serialization.Encoding.DER, form))


class SoftwareKey:
    def __init__(self, key: PrivateKeyTypes) -> None:
        self.key = key
        self.public_key = public_key_of(key.public_key())

    @classmethod
    def generate(cls, algorithm: str) -> "SoftwareKey":
        if algorithm.startswith("RSA-"):
            return cls(rsa.generate_private_key(65537, int(algorithm.removeprefix("RSA-"))))
        kind = KeyKind(algorithm)
        if kind is KeyKind.ED25519:
            return cls(ed25519.Ed25519PrivateKey.generate())
        if kind is KeyKind.X25519:
            return cls(x25519.X25519PrivateKey.generate())
        return cls(ec.generate_private_key(CURVES[kind]))

    @classmethod
    def from_pkcs8(cls, der: bytes) -> "SoftwareKey":
        """For the virtual card, which holds no real secret: RSA keys skip the slow checks."""
        try:
            return cls(
                serialization.load_der_private_key(der, None, unsafe_skip_rsa_key_validation=True)
            )
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise Malformed("a private key is not PKCS#8") from None

    @classmethod
    def from_primes(cls, p: int, q: int, exponent: int = 65537) -> "SoftwareKey":
        try:
            d = rsa.rsa_recover_private_exponent(exponent, p, q)
            crt = rsa.rsa_crt_dmp1(d, p), rsa.rsa_crt_dmq1(d, q), rsa.rsa_crt_iqmp(p, q)
            public = rsa.RSAPublicNumbers(exponent, p * q)
            return cls(rsa.RSAPrivateNumbers(p, q, d, *crt, public).private_key())
        except (ValueError, ArithmeticError):
            raise BadInput("These numbers are not an RSA key.") from None

    @classmethod
    def from_secret(cls, kind: KeyKind, secret: bytes) -> "SoftwareKey":
        try:
            if kind is KeyKind.ED25519:
                return cls(ed25519.Ed25519PrivateKey.from_private_bytes(secret))
            if kind is KeyKind.X25519:
                return cls(x25519.X25519PrivateKey.from_private_bytes(secret))
            return cls(ec.derive_private_key(int.from_bytes(secret), CURVES[kind]))
        except ValueError:
            raise BadInput(f"This value is not a {kind.value} private key.") from None

    @property
    def pkcs8(self) -> bytes:
        return self.key.private_bytes(
            serialization.Encoding.DER,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )

    def compute(self, usage: Usage, data: bytes) -> bytes:
        try:
            return self._compute(usage, data)
        except ValueError:
            raise BadInput("The data does not suit the key.") from None

    def _compute(self, usage: Usage, data: bytes) -> bytes:
        key, public = self.key, self.public_key
        if isinstance(key, rsa.RSAPrivateKey) and usage is not Usage.DERIVE:
            if len(data) != public.size:
                raise ValueError
            # cryptography has no raw RSA. This is not constant-time: it is for the virtual card.
            n, value = key.private_numbers(), int.from_bytes(data)
            low, high = pow(value, n.dmq1, n.q), pow(value, n.dmp1, n.p)
            return (low + n.q * (n.iqmp * (high - low) % n.p)).to_bytes(public.size)
        if isinstance(key, ec.EllipticCurvePrivateKey):
            if usage is Usage.SIGN:
                return key.sign(data, ecdsa(public.size))
            peer = ec.EllipticCurvePublicKey.from_encoded_point(key.curve, data)
            return key.exchange(ec.ECDH(), peer)
        if isinstance(key, ed25519.Ed25519PrivateKey) and usage is Usage.SIGN:
            return key.sign(data)
        if isinstance(key, x25519.X25519PrivateKey) and usage is Usage.DERIVE:
            return key.exchange(x25519.X25519PublicKey.from_public_bytes(data))
        raise Unsupported(f"A {public.algorithm} key cannot do that.")

    def mismatched(self) -> None:
        """Nothing is remembered that could be stale."""
