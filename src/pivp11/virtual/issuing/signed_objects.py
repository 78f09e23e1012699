"""The issuer-signed containers of a virtual card: CHUID, biometrics and Security Object."""

import struct
from collections.abc import Callable, Iterable, Mapping
from datetime import date

from asn1crypto import cms, core
from asn1crypto import x509 as asn1_x509
from cryptography import x509

from pivp11 import containers
from pivp11.containers import Container, chuid, oids
from pivp11.iso7816 import tlv
from pivp11.keys.digests import SHA256
from pivp11.keys.operations import crypto
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.virtual.issuing import authority
from pivp11.virtual.issuing.authority import Authority, key_usage, today

Encode = Callable[[int, bytes], bytes]  # one element, in the card's TLV form


def _grey_jpeg() -> bytes:
    """Eight pixels square: one block, with no coefficient but a zero."""

    def segment(marker: int, body: bytes) -> bytes:
        return bytes([0xFF, marker]) + (2 + len(body)).to_bytes(2) + body

    one_code = b"\1" + bytes(16)
    quantisation = segment(0xDB, b"\0" + b"\1" * 64)
    huffman = segment(0xC4, b"\0" + one_code + b"\x10" + one_code)
    frame = segment(0xC0, bytes([8, 0, 8, 0, 8, 1, 1, 0x11, 0]))
    scan = segment(0xDA, bytes([1, 1, 0, 0, 63, 0]))
    return b"\xff\xd8" + quantisation + huffman + frame + scan + b"\x3f\xff\xd9"


def _face_record() -> bytes:
    """INCITS 385: record header, facial information, image information, image."""
    image = bytes([1, 0, 0, 8, 0, 8, 3]) + bytes(5) + _grey_jpeg()
    face = (20 + len(image)).to_bytes(4) + bytes(16) + image
    return b"FAC\x00010\0" + (14 + len(face)).to_bytes(4) + b"\0\1" + face


def _timestamp(day: date) -> bytes:
    return bytes([*divmod(day.year, 100), day.month, day.day, 0, 0, 0]) + b"Z"


class ContentSigner:
    def __init__(
        self,
        ca: Authority,
        ids: chuid.CardIds,
        expiry: date,
        extensions: Iterable[x509.ExtensionType] = (),
        curve: str = "P-256",
    ) -> None:
        self.key, self._ids, self._expiry = SoftwareKey.generate(curve), ids, expiry
        purpose = oids.PIV_CONTENT_SIGNING if ids.is_federal else oids.PIVI_CONTENT_SIGNING
        uses = (
            key_usage("digital_signature"),
            x509.ExtendedKeyUsage([x509.ObjectIdentifier(purpose)]),
            *extensions,
        )
        certificate = ca.certify(self.key.public_key, "pivp11 Test Content Signer", uses, years=6)
        self.use(authority.der(certificate))

    def use(self, certificate: bytes) -> None:
        self.der, self._certificate = certificate, asn1_x509.Certificate.load(certificate)

    def _signed_data(self, kind: str, content: bytes, extra: Mapping[str, bytes] = {}) -> bytes:
        """Only the CHUID's carries the certificate, and only the Security Object's its content."""
        values = {
            "content_type": kind,
            "message_digest": SHA256(content),
            oids.SIGNER_NAME: self._certificate.subject,
            **{oid: core.OctetString(value) for oid, value in extra.items()},
        }
        attributes = cms.CMSAttributes([{"type": k, "values": [v]} for k, v in values.items()])
        signature = crypto.der_signature(crypto.sign(self.key, SHA256(attributes.dump())))
        signer = {
            "issuer": self._certificate.issuer,
            "serial_number": self._certificate.serial_number,
        }
        inside = {"content_type": kind}
        if kind == oids.SECURITY_OBJECT_CONTENT:
            inside["content"] = core.ParsableOctetString(content)
        signed = {
            "version": "v3",
            "digest_algorithms": [{"algorithm": "sha256"}],
            "encap_content_info": inside,
            "certificates": [self._certificate] if kind == oids.CHUID_CONTENT else None,
            "signer_infos": [
                {
                    "version": "v1",
                    "sid": {"issuer_and_serial_number": signer},
                    "digest_algorithm": {"algorithm": "sha256"},
                    "signed_attrs": attributes,
                    "signature_algorithm": {"algorithm": "sha256_ecdsa"},
                    "signature": signature,
                }
            ],
        }
        return bytes(cms.ContentInfo({"content_type": "signed_data", "content": signed}).dump())

    def chuid(self, encode: Encode, fields: bytes) -> bytes:
        end = encode(chuid.ERROR_CODE, b"")
        signature = self._signed_data(oids.CHUID_CONTENT, fields + end)
        return fields + encode(chuid.SIGNATURE, signature) + end

    def _cbeff(self, record: bytes, form: int, kind: int, stage: int) -> bytes:
        """DoD guide, appendix E."""
        names = {oids.FASCN: self._ids.fascn, oids.ENTRY_UUID: self._ids.guid}
        dates = _timestamp(today()) * 2 + _timestamp(self._expiry)
        rest = dates + kind.to_bytes(3) + bytes([stage, 0xFE]) + b"pivp11".ljust(18, b"\0")
        size = 0
        while True:  # the signed header holds the signature's length, which ECDSA varies
            start = struct.pack(">BBIHHH", 3, 0x0D, len(record), size, 0x001B, form)
            signed = start + rest + self._ids.fascn + bytes(4) + record
            signature = self._signed_data(oids.BIOMETRIC_CONTENT, signed, names)
            if len(signature) == size:
                return signed + signature
            size = len(signature)

    def biometrics(self, encode: Encode) -> dict[Container, bytes]:
        no_minutiae = b"FMR\0 20\0" + (26).to_bytes(2) + bytes(16)
        records = {
            containers.FINGERPRINTS: self._cbeff(no_minutiae, 0x0201, 0x08, 0x80),
            containers.FACE: self._cbeff(_face_record(), 0x0501, 0x02, 0x20),
        }
        return {each: encode(0xBC, record) + encode(0xFE, b"") for each, record in records.items()}

    def security_object(
        self, encode: Encode, contents: Mapping[Container, bytes], by_position: bool = False
    ) -> bytes:
        """`by_position` gives the DoD's form of the mapping: 16 IDs, with the numbers implied."""
        groups = list(enumerate(contents, 1))
        if by_position:
            mapping = b"".join(each.id.to_bytes(2) for each in contents).ljust(32, b"\0")
        else:
            mapping = b"".join(bytes([number]) + each.id.to_bytes(2) for number, each in groups)
        hashes = (
            tlv.encode(
                0x30, tlv.encode(0x02, bytes([number])), tlv.encode(0x04, SHA256(contents[each]))
            )
            for number, each in groups
        )
        algorithm = tlv.encode(0x30, tlv.encode(0x06, SHA256.oid))
        lds = tlv.encode(0x30, tlv.encode(0x02, b"\0"), algorithm, tlv.encode(0x30, *hashes))
        signed = self._signed_data(oids.SECURITY_OBJECT_CONTENT, lds)
        return encode(0xBA, mapping) + encode(0xBB, signed) + encode(0xFE, b"")
