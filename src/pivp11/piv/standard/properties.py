"""What the application says of itself: its reply to SELECT, and the Discovery Object."""

from contextlib import suppress

from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.system.record import Record

AID = bytes.fromhex("A00000030800001000")
FULL_AID = AID + b"\1\0"
PIV_PIN, GLOBAL_PIN, PUK, PAIRING_CODE = 0x80, 0x00, 0x81, 0x98


class Properties(Record):
    algorithms: frozenset[int]
    max_command: int  # 0 if the card does not say
    label: bytes = b""  # some applets give their name


class Discovery(Record):
    pin_reference: int = PIV_PIN
    has_fingerprint_match: bool = False
    has_vci: bool = False
    needs_pairing_code: bool = False


def names_piv(data: bytes) -> bool:
    """Whether a reply to SELECT has PIV's name: the whole, the end alone, or NIST as its owner."""
    with suppress(Malformed):
        fields = tlv.fields(tlv.find(data, 0x61))
        return fields.get(0x4F, b"").startswith((AID, AID[5:])) or AID[:5] in fields.get(0x79, b"")
    return False


def looks_like_token(data: bytes) -> bool:
    """YubiKeys, and those that copy them, give only the end of PIV's name."""
    with suppress(Malformed):
        return tlv.find(data, 0x61, 0x4F).startswith(AID[5:])
    return False


def parse_select(data: bytes) -> Properties:
    """Whatever can be read. Cards vary here, and nothing depends on it being whole."""
    algorithms: set[int] = set()
    max_command, label = 0, b""
    with suppress(Malformed):
        for template in tlv.each(tlv.find(data, 0x61)):
            if template.tag == 0x50:
                label = template.value
            if template.tag == 0xAC:
                listed = (each.value for each in tlv.each(template.value) if each.tag == 0x80)
                algorithms.update(value[0] for value in listed if value)
        max_command = int.from_bytes(tlv.find(data, 0x7F66, 0x02)[:3])
    return Properties(frozenset(algorithms), max_command, label)


def parse_discovery(content: bytes) -> Discovery:
    policy = tlv.find(content, 0x5F2F)
    if len(policy) != 2:
        raise Malformed(f"the PIN usage policy has {len(policy)} bytes, not 2")
    offered, preferred = policy
    # Bit by bit: newer cards set more of them.
    use_global = offered & 0x20 and preferred & 0x20
    return Discovery(
        pin_reference=GLOBAL_PIN if use_global else PIV_PIN,
        has_fingerprint_match=bool(offered & 0x10),
        has_vci=bool(offered & 0x08),
        needs_pairing_code=offered & 0x0C == 0x08,
    )
