"""A certificate that only records a public key, for a key that has no real one yet.

Standard PIV cannot read a public key back, and most software sees no key without a certificate.
A throwaway key signs it, so that writing it takes no PIN. We show the key, and hide this.
"""

from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.public import PublicKey

ISSUER = "pivp11 placeholder"


def is_placeholder(certificate: Certificate) -> bool:
    return certificate.issuer_name == ISSUER


def make(key: PublicKey, holder: str) -> bytes:
    from datetime import datetime

    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    def name(text: str) -> x509.Name:
        short = text.encode()[:64].decode(errors="ignore")
        return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, short)])

    builder = x509.CertificateBuilder(
        issuer_name=name(ISSUER),
        subject_name=name(holder),  # which keeps the token's label as it is
        public_key=serialization.load_der_public_key(key.spki),  # type: ignore[arg-type]
        serial_number=x509.random_serial_number(),
        not_valid_before=datetime(2000, 1, 1),
        not_valid_after=datetime(9999, 12, 31, 23, 59, 59),  # RFC 5280's "no expiry"
    )
    signed = builder.sign(ec.generate_private_key(ec.SECP256R1()), hashes.SHA256())
    return signed.public_bytes(serialization.Encoding.DER)
