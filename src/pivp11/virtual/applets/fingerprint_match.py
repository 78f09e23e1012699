"""On-card comparison on a virtual card. It compares positions, and is no biometric matcher."""

from pivp11 import containers
from pivp11.containers import minutiae
from pivp11.containers.minutiae import View
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Status
from pivp11.piv.standard import fingerprint
from pivp11.piv.standard.commands import unwrap
from pivp11.piv.standard.fingerprint import PRIMARY, SECONDARY
from pivp11.virtual.applets.base import Refusal, count_try, require
from pivp11.virtual.state import CardState, Secret

_FEWEST, _MOST, _BY_Y_THEN_X = 12, 60, 0x09


def enrol(state: CardState, views: list[View]) -> None:
    """The first two, with their templates."""
    made = []
    for reference, view in zip((PRIMARY, SECONDARY), views, strict=False):
        state.secrets[reference] = Secret(minutiae.to_compact(view.minutiae, _FEWEST, _MOST, 0))
        hand, finger = divmod(view.position - 1, 5)
        subtype = (finger + 1) << 2 | hand + 1 if minutiae.finger_name(view.position) else 0
        counts = tlv.encode(fingerprint.COUNTS, bytes([_FEWEST, _MOST]))
        order = tlv.encode(fingerprint.ORDER, bytes([_BY_Y_THEN_X]))
        header = (
            tlv.encode(0x81, b"\x08"),  # a fingerprint
            tlv.encode(fingerprint.SUBTYPE, bytes([subtype])),
            tlv.encode(0x87, b"\1\1") + tlv.encode(0x88, b"\0\5"),  # in ISO's compact form
            tlv.encode(fingerprint.PARAMETERS, counts, order),
        )
        named = tlv.encode(fingerprint.REFERENCE, bytes([reference]))
        made.append(
            tlv.encode(fingerprint.TEMPLATE, named, tlv.encode(fingerprint.HEADER, *header))
        )
    tag = containers.BIT_GROUP.tag
    state.objects[tag] = tlv.encode(tag, tlv.encode(0x02, bytes([len(made)])), *made)
    policy = bytearray(state.objects[containers.DISCOVERY.tag])
    policy[-2] |= 0x10
    state.objects[containers.DISCOVERY.tag] = bytes(policy)


def compare(state: CardState, reference: int, data: bytes) -> None:
    """Most of the minutiae must be enrolled ones."""
    tag = containers.BIT_GROUP.tag
    listed = fingerprint.parse_templates(unwrap(tag, state.objects.get(tag, b"\x53\0")))
    template = next((each for each in listed if each.reference == reference), None)
    if template is None:
        raise Refusal(Status.UNKNOWN_REFERENCE)
    shown, secret = minutiae.from_compact(data), state.secrets[reference]
    require(template.fewest <= len(shown) <= template.most, Status.WRONG_DATA)
    require(list(shown) == minutiae.ordered(shown, template.order), Status.WRONG_DATA)
    known = {(each.x, each.y) for each in minutiae.from_compact(secret.value)}
    count_try(secret, 2 * sum((each.x, each.y) in known for each in shown) > len(shown))
