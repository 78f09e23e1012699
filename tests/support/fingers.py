"""Made-up fingerprints, as minutiae records, and cards that know them."""

import random
import struct

from pivp11.containers import minutiae
from pivp11.virtual.issuing import extras
from support import cards

RIGHT_INDEX, LEFT_INDEX = 2, 7


def points(seed, count=30):
    """In pixels and degrees: kind, x, y, angle and quality."""
    draw = random.Random(seed).randrange
    return [(draw(1, 3), draw(400), draw(450), 2 * draw(180), draw(1, 101)) for _ in range(count)]


def record(*views, iso=False):
    """Each view is a finger's position and its points."""
    body = struct.pack(">5H2B", 0, 500, 500, 197, 197, len(views), 0)
    for position, found in views:
        body += bytes([position, 0, 80, len(found)])
        for kind, x, y, degrees, quality in found:
            angle = round(degrees * 256 / 360) if iso else degrees // 2
            body += struct.pack(">2H2B", kind << 14 | x, y, angle, quality)
        body += bytes(2)
    length = (len(body) + 12).to_bytes(4) if iso else (len(body) + 14).to_bytes(2) + bytes(4)
    return b"FMR\0 20\0" + length + body


ENROLLED = record((RIGHT_INDEX, points(1)), (LEFT_INDEX, points(2, 90)))


def card(profile="piv", **choices):
    """The issuer and the state."""
    issuer = cards.new_issuer(profile, algorithm="P-256", **choices)
    state = issuer.issue()
    extras.add_fingers(issuer, state, minutiae.parse(ENROLLED))
    return issuer, state


def yubikey(model, **choices):
    state = cards.issue("yubikey", **choices)
    extras.make_model(state, model)
    return state
