"""What we use of an X.509 certificate. asn1crypto is imported only when one must be parsed."""

from typing import Any

from pivp11.errors import Malformed, Unsupported
from pivp11.iso7816 import tlv
from pivp11.keys.asn1_guard import reading
from pivp11.keys.public import PublicKey, parse_spki
from pivp11.system import deadline
from pivp11.system.record import Record

_VERSION_TAG = 0xA0


class _Naming:
    serial: bytes
    spki: bytes

    @property
    def serial_number(self) -> int:
        return int.from_bytes(tlv.find(self.serial, 0x02), signed=True)

    @property
    def key_bits(self) -> bytes:
        return tlv.find(self.spki, 0x30, 0x03)[1:]

    @property
    def public_key(self) -> PublicKey:
        return parse_spki(self.spki)

    @property
    def has_usable_key(self) -> bool:
        try:
            return bool(self.public_key)
        except (Malformed, Unsupported):
            return False

    def certifies(self, key: PublicKey) -> bool:
        return self.has_usable_key and self.public_key == key


class Start(_Naming, Record):
    """The fields up to the key, which fill the first third or so of a certificate."""

    serial: bytes
    issuer: bytes
    spki: bytes


class Certificate(_Naming, Record):
    der: bytes
    subject: bytes  # these three are DER
    issuer: bytes
    serial: bytes
    spki: bytes
    key_id: bytes  # the subjectKeyIdentifier, or empty
    common_name: str
    issuer_name: str
    not_before: str  # YYYY-MM-DD, in UTC
    not_after: str
    key_usage: tuple[str, ...] | None  # asn1crypto's names; None without the extension


def expect_parsing() -> None:
    """Have the parser imported while the card sends a certificate."""
    needs = "inspect", "urllib.parse", "socket", "fractions"  # in steps about as long as an APDU
    parts = "util", "core", "keys", "x509"
    deadline.import_meanwhile(*needs, *(f"asn1crypto.{each}" for each in parts))


def parse(der: bytes) -> Certificate:
    """Bytes after the certificate are dropped: some issuers pad the container."""
    from asn1crypto import x509

    with reading("the certificate"):
        der = der[: tlv.header(der)[2]]
        # As received: asn1crypto would encode an unusual field again, and no longer match.
        parts = [part.raw for part in tlv.each(tlv.find(der, 0x30, 0x30))]
        serial, _, issuer, validity, subject, spki = parts[parts[0][0] == _VERSION_TAG :][:6]
        tlv.find(serial, 0x02)  # these two raise here, so that the properties cannot
        tlv.find(spki, 0x30, 0x03)
        extensions = _extensions(x509.Certificate.load(der))
        dates = x509.Validity.load(validity)
        usage = extensions.get("key_usage")
        return Certificate(
            der=der,
            subject=subject,
            issuer=issuer,
            serial=serial,
            spki=spki,
            key_id=extensions.get("key_identifier") or b"",
            common_name=common_name(subject),
            issuer_name=common_name(issuer),
            not_before=dates["not_before"].native.date().isoformat(),
            not_after=dates["not_after"].native.date().isoformat(),
            key_usage=None if usage is None else tuple(sorted(map(str, usage))),
        )


def valid_from(found: Certificate) -> float:
    """notBefore to the second, as a POSIX time."""
    from asn1crypto import x509

    with reading("the certificate"):
        return float(x509.Certificate.load(found.der).not_valid_before.timestamp())


def _extensions(certificate: Any) -> dict[str, Any]:
    """Only the two that we use: a fault in another must not hide the key."""
    return {
        extension["extn_id"].native: extension["extn_value"].native
        for extension in certificate["tbs_certificate"]["extensions"]
        if extension["extn_id"].native in ("key_usage", "key_identifier")
    }


def common_name(name: bytes) -> str:
    """The first CN of a DER name, or empty."""
    from asn1crypto import x509

    try:
        with reading("the name"):
            for part in x509.Name.load(name).chosen:
                for attribute in part:
                    if attribute["type"].native == "common_name":
                        return str(attribute["value"].native)
    except Malformed:
        pass
    return ""


def _fields_in(start: bytes, count: int) -> list[bytes] | None:
    """From the serial number on, if these first bytes of a certificate hold so many."""
    fields: list[bytes] = []
    try:
        position = tlv.header(start, tlv.header(start)[1])[1]
        if tlv.header(start, position)[0] == _VERSION_TAG:
            position = tlv.header(start, position)[2]
        while len(fields) < count:
            fields.append(start[position : (position := tlv.header(start, position)[2])])
    except Malformed:
        return None
    return fields if position <= len(start) else None


def subject_in(start: bytes) -> bytes | None:
    fields = _fields_in(start, 5)
    return fields[4] if fields else None


def start_in(start: bytes) -> Start | None:
    fields = _fields_in(start, 6)
    return Start(fields[0], fields[2], fields[5]) if fields and fields[0][0] == 0x02 else None
