"""What is made anew for a token: a CHUID, a CCC and a self-signed certificate."""

import os
import uuid
from datetime import UTC, datetime, timedelta

from asn1crypto import x509

from pivp11.containers import ccc, chuid, fascn
from pivp11.iso7816 import tlv
from pivp11.keys.operations import signatures
from pivp11.keys.private import PrivateKey
from pivp11.keys.public import KeyKind

LIFE = timedelta(days=3653)
_CLOCK_SKEW = timedelta(hours=1)
# SP 800-73-4 part 1, 3.3: outside the government, the GUID alone tells cards apart.
_NO_AGENCY = fascn.Fascn(fascn.NON_FEDERAL, "9999", "999999", "0", "1", "0" * 10, "3", "0000", "1")


def new_chuid() -> bytes:
    expiry = f"{datetime.now(UTC) + LIFE:%Y%m%d}".encode()
    fields = {chuid.FASCN: fascn.encode(_NO_AGENCY), chuid.GUID: uuid.uuid4().bytes}
    fields |= {chuid.EXPIRY: expiry, chuid.SIGNATURE: b"", chuid.ERROR_CODE: b""}
    return b"".join(map(tlv.encode, fields, fields.values()))


def new_ccc() -> bytes:
    """SP 800-73-4 part 1, table 8."""
    fields = {
        ccc.CARD_IDENTIFIER: bytes.fromhex("A000000116FF02") + os.urandom(14),
        0xF1: b"\x21",
        0xF2: b"\x21",
        ccc.CARD_URL: b"",
        0xF4: b"\0",
        ccc.DATA_MODEL: b"\x10",
    }
    fields |= dict.fromkeys((0xF6, 0xF7, 0xFA, 0xFB, 0xFC, ccc.NEXT_CCC, 0xFE), b"")
    return b"".join(map(tlv.encode, fields, fields.values()))


def _time(moment: datetime) -> x509.Time:
    """RFC 5280, 4.1.2.5."""
    kind = "utc_time" if moment.year < 2050 else "general_time"
    return x509.Time(name=kind, value=moment.replace(microsecond=0))


def self_signed(
    key: PrivateKey, subject: bytes, life: timedelta = LIFE, opens_mail: bool = False
) -> bytes:
    now, public = datetime.now(UTC), key.public_key
    validity = {"not_before": _time(now - _CLOCK_SKEW), "not_after": _time(now + life)}
    usage = {"digital_signature"}
    if opens_mail:
        usage.add("key_encipherment" if public.kind is KeyKind.RSA else "key_agreement")
    extensions = [
        {"extn_id": "basic_constraints", "critical": True, "extn_value": {"ca": False}},
        {"extn_id": "key_usage", "critical": True, "extn_value": usage},
    ]
    signed = tlv.encode(
        0x30,
        tlv.encode(0xA0, b"\2\1\2"),
        tlv.encode(0x02, b"\1", os.urandom(16)),
        signatures.algorithm_of(public),
        subject,
        x509.Validity(validity).dump(),
        subject,
        public.spki,
        tlv.encode(0xA3, x509.Extensions(extensions).dump()),
    )
    return tlv.encode(0x30, signed, signatures.sign(key, signed))
