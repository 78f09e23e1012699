"""A throwaway certificate authority for virtual cards."""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID

from pivp11.keys.public import PublicKey

YEAR = timedelta(days=365)
ORGANIZATION = "pivp11 test cards, not for real use"
_USAGE_BITS = (
    "digital_signature",
    "content_commitment",
    "key_encipherment",
    "data_encipherment",
    "key_agreement",
    "key_cert_sign",
    "crl_sign",
    "encipher_only",
    "decipher_only",
)


def today() -> datetime:
    return datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)


def name(common_name: str) -> x509.Name:
    parts = ((NameOID.ORGANIZATION_NAME, ORGANIZATION), (NameOID.COMMON_NAME, common_name))
    return x509.Name([x509.NameAttribute(oid, value) for oid, value in parts])


def key_usage(*bits: str) -> x509.KeyUsage:
    return x509.KeyUsage(*(bit in bits for bit in _USAGE_BITS))


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


class Authority:
    def __init__(self, common_name: str = "pivp11 Test CA") -> None:
        self.key = ec.generate_private_key(ec.SECP256R1())
        self.name = name(common_name)
        spki = self.key.public_key().public_bytes(
            serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        self.root = self.certify(
            spki,
            common_name,
            [x509.BasicConstraints(True, None), key_usage("key_cert_sign", "crl_sign")],
            start=today() - 30 * YEAR,
            years=50,
        )

    def crl(self, revoked: Iterable[int] = ()) -> bytes:
        """A DER list of these serial numbers, good for as long as a card."""
        start = today().replace(tzinfo=None) - timedelta(days=1)
        entries = [x509.RevokedCertificateBuilder(serial, start).build() for serial in revoked]
        builder = x509.CertificateRevocationListBuilder(
            self.name, start, start + 4 * YEAR, [], entries
        )
        return builder.sign(self.key, hashes.SHA256()).public_bytes(serialization.Encoding.DER)

    def certify(
        self,
        key: PublicKey | bytes,
        common_name: str,
        extensions: Iterable[x509.ExtensionType] = (),
        start: datetime | None = None,
        years: float = 3,
    ) -> x509.Certificate:
        public = serialization.load_der_public_key(key if isinstance(key, bytes) else key.spki)
        start = start or today() - timedelta(days=1)
        builder = x509.CertificateBuilder(
            issuer_name=self.name,
            subject_name=name(common_name),
            public_key=public,  # type: ignore[arg-type]  # never Diffie-Hellman
            serial_number=x509.random_serial_number(),
            not_valid_before=start.replace(tzinfo=None),
            not_valid_after=(start + years * YEAR).replace(tzinfo=None),
        )
        identifiers = (
            x509.SubjectKeyIdentifier.from_public_key(public),  # type: ignore[arg-type]
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key()),
        )
        for extension in (*extensions, *identifiers):
            critical = isinstance(extension, x509.KeyUsage | x509.BasicConstraints)
            builder = builder.add_extension(extension, critical)
        return builder.sign(self.key, hashes.SHA256())
