"""Card verifiable certificates, and the chain from the card's X.509 signer down to them."""

from dataclasses import dataclass

from asn1crypto import algos

from pivp11.containers import stored_certificate
from pivp11.containers.content import Content
from pivp11.errors import BadSignature, Malformed
from pivp11.iso7816 import tlv
from pivp11.keys.asn1_guard import reading
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.operations import signatures
from pivp11.keys.operations.signatures import Scheme
from pivp11.keys.public import PublicKey, curve_kind

TAG = 0x7F21
SIGNATURE = 0x5F37
FIELDS = 0x5F29, 0x42, 0x5F20, 0x7F49, 0x5F4C, SIGNATURE  # profile, issuer, subject, key, role
CARD_ROLE, INTERMEDIATE_ROLE = b"\x00", b"\x12"


@dataclass(frozen=True, slots=True)
class Cvc:
    raw: bytes
    issuer: bytes
    subject: bytes  # on the card's own, the card UUID
    key: PublicKey
    role: bytes
    signed_bytes: bytes
    scheme: Scheme
    signature: bytes


@dataclass(frozen=True, slots=True)
class Signer:
    certificate: Certificate
    intermediate: Cvc | None


def parse(raw: bytes) -> Cvc:
    parts = list(tlv.each(tlv.find(raw, TAG)))
    if tuple(part.tag for part in parts) != FIELDS or parts[0].value != b"\x80":
        raise Malformed("the card verifiable certificate has an unknown profile")
    _, issuer, subject, key, role, signature = (part.value for part in parts)
    with reading("the card verifiable certificate"):
        algorithm, bits = tlv.each(tlv.find(signature, 0x30))
        scheme = signatures.scheme_of(algos.SignedDigestAlgorithm.load(algorithm.raw))
    public = PublicKey(curve_kind(tlv.find(key, 0x06)), tlv.find(key, 0x86))
    signed = b"".join(part.raw for part in parts[:-1])
    return Cvc(raw, issuer, subject, public, role, signed, scheme, bits.value[1:])


def parse_signer(content: Content) -> Signer:
    stored = content.require(stored_certificate.CERTIFICATE_TAG, "the signer's certificate")
    intermediate = next((each.raw for each in content if each.tag == TAG and each.value), None)
    return Signer(stored_certificate.parse(stored), parse(intermediate) if intermediate else None)


def _check_link(cvc: Cvc, role: bytes, issuer: bytes, key: PublicKey) -> None:
    if cvc.role != role or cvc.issuer != issuer:
        raise Malformed("the card verifiable certificate has another role or issuer than it must")
    try:
        signatures.check(key, cvc.scheme, cvc.signed_bytes, cvc.signature)
    except BadSignature:
        raise Malformed("the card verifiable certificate's signature does not match") from None


def check_chain(card: Cvc, signer: Signer) -> None:
    """The signer's certificate comes from the card too. Only `pivp11 verify` takes it to a root."""
    issuer, key = signer.certificate.key_id[:8], signer.certificate.public_key
    if signer.intermediate and card.issuer != issuer:
        _check_link(signer.intermediate, INTERMEDIATE_ROLE, issuer, key)
        issuer, key = signer.intermediate.subject, signer.intermediate.key
    _check_link(card, CARD_ROLE, issuer, key)
