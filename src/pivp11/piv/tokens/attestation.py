"""A YubiKey's statement that it made a key: a certificate with Yubico's extensions."""

from dataclasses import dataclass

from asn1crypto import x509

from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.keys.asn1_guard import reading
from pivp11.keys.certificates.certificate import Certificate

_ARC = "1.3.6.1.4.1.41482.3."
FIRMWARE, SERIAL, POLICY, FORM_FACTOR = (f"{_ARC}{each}" for each in (3, 7, 8, 9))
SUBJECT = "YubiKey PIV Attestation "  # and the slot
_PIN = {1: "never", 2: "once", 3: "always", 4: "fingerprint once", 5: "fingerprint always"}
_TOUCH = {1: "never", 2: "always", 3: "cached"}


@dataclass(frozen=True, slots=True)
class Statement:
    """Early firmware leaves out the serial."""

    slot: str | None
    firmware: str | None
    serial: int | None
    pin_policy: str | None
    touch_policy: str | None


def _policy(names: dict[int, str], code: bytes) -> str | None:
    return names.get(code[0], f"unknown ({code[0]})") if code else None


def parse(found: Certificate) -> Statement:
    with reading("the attestation"):
        extensions = x509.Certificate.load(found.der)["tbs_certificate"]["extensions"]
        values = {each["extn_id"].dotted: each["extn_value"].contents for each in extensions}
    for oid, size, what in ((FIRMWARE, 3, "firmware version"), (POLICY, 2, "policy")):
        if len(values.get(oid, bytes(size))) != size:
            raise Malformed(f"the attestation's {what} does not have {size} bytes")
    serial = tlv.find(values[SERIAL], 0x02) if SERIAL in values else b""
    if len(serial) > 8:
        raise Malformed("the attestation's serial number is too long")
    policy, name = values.get(POLICY, b""), found.common_name
    return Statement(
        slot=name.removeprefix(SUBJECT).upper() if name.startswith(SUBJECT) else None,
        firmware=".".join(map(str, values.get(FIRMWARE, b""))) or None,
        serial=int.from_bytes(serial) if serial else None,
        pin_policy=_policy(_PIN, policy[:1]),
        touch_policy=_policy(_TOUCH, policy[1:]),
    )
