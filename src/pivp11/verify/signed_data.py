"""The CMS signatures on a card's containers (RFC 5652; SP 800-73-4 part 1, section 3.1.2.1)."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from asn1crypto import cms, x509

from pivp11.containers import oids
from pivp11.errors import BadSignature, Malformed
from pivp11.iso7816 import tlv
from pivp11.keys.asn1_guard import reading
from pivp11.keys.certificates import certificate
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.operations import signatures
from pivp11.keys.operations.signatures import Scheme
from pivp11.verify.results import Failed, require

_CONTENT_TYPE, _MESSAGE_DIGEST = "1.2.840.113549.1.9.3", "1.2.840.113549.1.9.4"


@dataclass(frozen=True, slots=True)
class SignedData:
    content_type: str
    content: bytes | None
    certificates: tuple[Certificate, ...]
    signer_id: Any
    scheme: Scheme
    attributes: dict[str, bytes]  # the first value of each, as DER
    signed_bytes: bytes
    signature: bytes

    def octets(self, oid: str) -> bytes | None:
        return tlv.find(self.attributes[oid], 0x04) if oid in self.attributes else None

    def is_by(self, signer: Certificate) -> bool:
        with reading("the signer's name"):
            chosen = self.signer_id.chosen
            if self.signer_id.name == "subject_key_identifier":
                return bool(chosen.native == signer.key_id)
            same_serial = chosen["serial_number"].native == signer.serial_number
            return bool(same_serial and chosen["issuer"] == x509.Name.load(signer.issuer))


def parse(data: bytes) -> SignedData:
    with reading("the signature"):
        signed = cms.ContentInfo.load(data)["content"]
        if len(signed["signer_infos"]) != 1:
            raise Malformed("the signature must have exactly one signer")
        signer, inside = signed["signer_infos"][0], signed["encap_content_info"]
        raw = signer["signed_attrs"].contents or b""
        pairs = (list(tlv.each(attribute.value)) for attribute in tlv.each(raw))
        return SignedData(
            content_type=inside["content_type"].dotted,
            content=bytes(inside["content"]) if inside["content"].contents else None,
            certificates=tuple(certificate.parse(c.chosen.dump()) for c in signed["certificates"]),
            signer_id=signer["sid"],
            scheme=signatures.scheme_of(
                signer["signature_algorithm"], signer["digest_algorithm"]["algorithm"].native
            ),
            attributes={
                cms.ContentType.load(kind.raw).dotted: values.value for kind, values in pairs
            },
            signed_bytes=tlv.encode(0x31, raw),
            signature=signer["signature"].native,
        )


def check(
    signed: SignedData, signer: Certificate, contents: Iterable[bytes], kinds: Iterable[str]
) -> None:
    """That `signer` signed one of `contents`, as one of these kinds of content."""
    require(signed.is_by(signer), "it names another signer")
    try:
        signatures.check(signer.public_key, signed.scheme, signed.signed_bytes, signed.signature)
    except BadSignature:
        raise Failed("the signature is not the signer's") from None
    with reading("the signature"):
        kind = cms.ContentType.load(signed.attributes[_CONTENT_TYPE]).dotted
        named = signed.attributes.get(oids.SIGNER_NAME)
        same_name = named is None or x509.Name.load(named) == x509.Name.load(signer.subject)
    require(kind == signed.content_type and kind in kinds, "it signs another kind of content")
    require(same_name, "its signed name is not the signer's")
    intact = (signed.octets(_MESSAGE_DIGEST) or b"") in map(signed.scheme.digest, contents)
    require(intact, "it was altered after it was signed")
