"""On-card comparison: what a card says of its fingers, and VERIFY with references 96 and 97."""

from dataclasses import dataclass

from pivp11.card import answers, pin
from pivp11.errors import (
    BadInput,
    Cancelled,
    CardError,
    ContactRequired,
    CouldNotTell,
    Malformed,
    NoMatch,
)
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Channel, Command, Ins, Status

PRIMARY, SECONDARY = 0x96, 0x97
TEMPLATE, HEADER, PARAMETERS, REFERENCE = 0x7F60, 0xA1, 0xB1, 0x83  # SP 800-76-2, table 7
SUBTYPE, COUNTS, ORDER = 0x82, 0x81, 0x82
# Yubico's: this asks the token's own sensor. The metadata of 96 says whether it knows a finger.
USE_SENSOR, IS_ENROLLED = tlv.encode(0x03), 0x07
_NO_FINGER = (Status.SECURITY_NOT_SATISFIED, Status.CONDITIONS_NOT_SATISFIED)


@dataclass(frozen=True, slots=True)
class Template:
    """A biometric information template: how the card wants to be shown one finger."""

    reference: int
    position: int  # as in a minutiae record
    fewest: int
    most: int
    order: int


def _position(subtype: int) -> int:
    """CBEFF has the hand in the low two bits, and the finger above them."""
    hand, finger = subtype & 3, subtype >> 2
    return finger + 5 * (hand - 1) if hand in (1, 2) and 1 <= finger <= 5 else 0


def _template(data: bytes, usual_reference: int) -> Template:
    header = tlv.fields(tlv.find(data, HEADER))
    wishes = tlv.fields(header.get(PARAMETERS, b""))
    reference = int.from_bytes(tlv.fields(data).get(REFERENCE, b"")[:2]) or usual_reference
    counts = wishes.get(COUNTS, b"")
    if len(counts) != 2 or not counts[1] or counts[0] > counts[1]:
        raise Malformed("a template does not say how many minutiae it takes")
    if reference not in (PRIMARY, SECONDARY):  # minutiae must never be tried as a PIN
        raise Malformed(f"a template names reference {reference:02X}, which is not a finger's")
    position = _position(int.from_bytes(header.get(SUBTYPE, b"")[:1]))
    order = int.from_bytes(wishes.get(ORDER, b"")[:1])
    return Template(reference, position, counts[0], counts[1], order)


def parse_templates(group: bytes) -> list[Template]:
    found = (each.value for each in tlv.each(group) if each.tag == TEMPLATE)
    return list(map(_template, found, (PRIMARY, SECONDARY)))


def present(channel: Channel, reference: int, data: bytes, contactless: bool) -> None:
    """Sent once. An error that may pass means that it spent no try."""
    reply = pin.send_once(channel, Command(Ins.VERIFY, 0, reference, data))
    status = reply.status
    if reply.ok:
        return
    if contactless and status in (Status.BLOCKED, Status.NOT_SUPPORTED):  # an issuer's floor
        raise ContactRequired
    if status >> 8 == 0x63 or status == Status.BLOCKED:
        raise NoMatch(pin.state_in(reply).tries_left)
    if status == Status.WRONG_DATA:
        raise BadInput("The card does not take a fingerprint of this form; no try was spent.")
    if data == USE_SENSOR and status in _NO_FINGER:
        raise Cancelled("No finger was put on the sensor in time; try again.")
    if status in answers.NOT_RUN:
        raise CardError("compare the fingerprint", status)
    said = "its reply was lost" if status == Status.LOST else f"status {status:04X}"
    raise CouldNotTell(f"The card did not say whether the fingerprint matches ({said}).")
