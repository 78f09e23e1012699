"""Application identifiers, key slots and containers of the CAC."""

from enum import IntEnum

from pivp11 import containers
from pivp11.card.credential import KeySlot
from pivp11.containers import Container
from pivp11.system.record import Record

DOD_RID = bytes.fromhex("A000000079")
GSC_RID = bytes.fromhex("A000000116")
CCC_AID = GSC_RID + b"\xdb\x00"
TRANSITIONAL_AID = GSC_RID + b"\x30\x00"
ACA_AID = DOD_RID + b"\x03\x00"
ALT_ACA_AID = DOD_RID + b"\x10\x00"  # HID's Alt tokens
MAX_KEYS = 16


class CacIns(IntEnum):
    GET_CERTIFICATE = 0x36
    SIGN_DECRYPT = 0x42
    GET_ACR = 0x4C
    READ_BUFFER = 0x52
    GET_PROPERTIES = 0x56
    READ_BINARY = 0xB0


class Location(Record):
    aid: bytes
    object_id: int | None = None  # None where selecting the applet is enough


def dod_aid(identifier: int) -> bytes:
    return DOD_RID + identifier.to_bytes(2)


def _slot(number: int) -> KeySlot:
    role = {1: "ID", 2: "Email Signature", 3: "Email Encryption"}.get(number)
    label = f"CAC {role} Certificate" if role else f"CAC Cert {number}"
    title = f"CAC {role or f'Key {number}'}"
    return KeySlot(f"CAC{number}", title, number.to_bytes(2), label, label, label)


SLOTS = tuple(_slot(number) for number in range(1, MAX_KEYS + 1))
PERSON = Container("Person Instance", 0x0200, private=True)
PERSONNEL = Container("Personnel", 0x0201, private=True)
TRANSITIONAL = (
    containers.CHUID,
    containers.FINGERPRINTS,
    containers.PRINTED,
    containers.FACE,
    containers.SECURITY_OBJECT,
)
CONTAINERS = {each.id: each for each in (*TRANSITIONAL, PERSON, PERSONNEL)}
