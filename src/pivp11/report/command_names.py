"""What a report calls a command, and the applet that it went to. No secret is part of either."""

from contextlib import suppress

from pivp11.cac.identifiers import CacIns
from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Command, Ins, Status
from pivp11.piv.standard.commands import AUTHENTICATION_TEMPLATE, PEER_POINT, RESPONSE
from pivp11.piv.standard.properties import AID

PIV, DERIVE = "PIV", " derive"
PIV_RID = AID[:5].hex().upper()
NEEDS_PIN = (Status.SECURITY_NOT_SATISFIED, Status.CONDITIONS_NOT_SATISFIED)
BY_AID = 0x04  # P1 of a SELECT
PROBE = tlv.encode(AUTHENTICATION_TEMPLATE, tlv.encode(RESPONSE))  # which no key takes
KEY_USES = (Ins.GENERAL_AUTHENTICATE, CacIns.SIGN_DECRYPT)
READS = (CacIns.READ_BUFFER, CacIns.READ_BINARY, CacIns.GET_CERTIFICATE)  # in many steps


def _use(data: bytes) -> str:
    with suppress(Malformed):
        if PEER_POINT in tlv.fields(tlv.find(data, AUTHENTICATION_TEMPLATE)):
            return DERIVE
    return " probe" if data == PROBE else ""


def ask_of(command: Command) -> str:
    start = f"{command.cla:02X} {command.ins:02X}"
    if command.ins in (*READS, CacIns.SIGN_DECRYPT):
        return start
    if command.ins == Ins.GENERAL_AUTHENTICATE:  # with any algorithm
        return f"{start} .. {command.p2:02X}{_use(command.data)}"
    if command.ins == Ins.VERIFY and command.data:
        return f"{start} {command.p1:02X} {command.p2:02X} pin"
    named = command.data if command.ins in (Ins.SELECT, Ins.GET_DATA) else b""
    return f"{start} {command.p1:02X} {command.p2:02X} {named.hex().upper()}".strip()


def place_for(command: Command, place: str) -> str:
    """The part of what is selected that matters to this command."""
    if command.ins == Ins.VERIFY and place != PIV:  # a CAC's applets share one PIN
        return ""
    if command.ins != Ins.SELECT:
        return place
    return "" if command.p1 == BY_AID else place.partition("/")[0]


def place_after(command: Command, place: str) -> str:
    """Once the card has taken the command."""
    named = command.data.hex().upper()
    if command.ins != Ins.SELECT:
        return place
    if command.p1 == BY_AID:
        return PIV if named.startswith(PIV_RID) else named
    return f"{place_for(command, place)}/{named}"
