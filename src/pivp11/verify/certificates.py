"""What a certificate says about its own validity, its purpose and its card."""

from dataclasses import dataclass
from datetime import datetime
from uuid import UUID

from asn1crypto import x509

from pivp11.containers import oids
from pivp11.iso7816 import tlv
from pivp11.keys import digests
from pivp11.keys.asn1_guard import reading
from pivp11.keys.certificates.certificate import Certificate
from pivp11.verify.results import require, require_period


@dataclass(frozen=True, slots=True)
class CardNames:
    fascns: set[bytes]
    uuids: set[bytes]


def check_period(certificate: Certificate, what: str, moment: datetime) -> None:
    with reading("the certificate"):
        parsed = x509.Certificate.load(certificate.der)
        require_period(what, parsed.not_valid_before, parsed.not_valid_after, moment)


def check_content_signer(certificate: Certificate, moment: datetime) -> None:
    with reading("the signer's certificate"):
        listed = x509.Certificate.load(certificate.der).extended_key_usage_value or ()
        purposes = {purpose.dotted for purpose in listed}
    allowed = purposes & {oids.PIV_CONTENT_SIGNING, oids.PIVI_CONTENT_SIGNING}
    signs = certificate.key_usage is None or "digital_signature" in certificate.key_usage
    require(allowed and signs, "the signer's certificate is not for signing card content")
    check_period(certificate, "the signer's certificate", moment)


def key_id_fits(certificate: Certificate) -> bool:
    """Whether a full-length identifier is a hash of the key (RFC 5280, RFC 7093)."""
    forms = certificate.key_bits, certificate.spki
    made = (digest(form)[:20] for digest in digests.BY_NAME.values() for form in forms)
    return len(certificate.key_id) != 20 or certificate.key_id in made


def card_names(certificate: Certificate) -> CardNames:
    found = CardNames(set(), set())
    with reading("the certificate's alternative names"):
        for name in x509.Certificate.load(certificate.der).subject_alt_name_value or ():
            value = name.chosen.contents
            if name.name == "other_name" and name.chosen["type_id"].dotted == oids.FASCN:
                found.fascns.add(tlv.find(value, 0xA0, 0x04))
            elif name.name == "uniform_resource_identifier" and value[:9].lower() == b"urn:uuid:":
                found.uuids.add(UUID(value[9:].decode()).bytes)
    return found
