"""Fingerprint minutiae: from a file, into the compact form that a card compares (SP 800-76-2)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from pivp11.errors import BadInput, Malformed, Unsupported
from pivp11.iso7816 import tlv

MAX_FILE = 1 << 16
_MAGIC, _VERSION = b"FMR\0", b" 20\0"
_WRAPPER = 0x7F2E  # ISO 7816-11's biometric data template
_MOST, _LARGEST, _FULL_CIRCLE = 255, 255, 64
_DESCENDING, _METHOD = 0x02, 0x1C  # in the order that a card asks for (ISO 19794-2)
_NAMES = ("thumb", "index finger", "middle finger", "ring finger", "little finger")


@dataclass(frozen=True, slots=True, repr=False)
class Minutia:
    x: int  # in tenths of a millimetre
    y: int
    kind: int
    angle: int  # in 64ths of a circle
    quality: int = 0


@dataclass(frozen=True, slots=True)
class View:
    """One impression of one finger."""

    position: int  # 1 to 5 from the right thumb, 6 to 10 from the left; 0 if it is not known
    minutiae: tuple[Minutia, ...]


def finger_name(position: int) -> str | None:
    side = "left" if position > 5 else "right"
    return f"{side} {_NAMES[(position - 1) % 5]}" if 1 <= position <= 10 else None


def from_compact(data: bytes) -> tuple[Minutia, ...]:
    triples = [data[at : at + 3] for at in range(0, len(data), 3)]
    if len(data) % 3 or not 0 < len(triples) <= _MOST or any(t[2] >> 6 == 3 for t in triples):
        raise Malformed("it is neither a minutiae record nor three bytes for each minutia")
    return tuple(Minutia(x, y, last >> 6, last % _FULL_CIRCLE) for x, y, last in triples)


def _record(data: bytes) -> list[View]:
    """The two standards differ in their length field, and in their unit of angle."""
    if data[4:8] != _VERSION:
        raise Malformed("only the first editions are read: INCITS 378-2004 and ISO 19794-2:2005")
    is_iso = not any(data[8:10])
    at, circle = (24, 256) if is_iso else (26, 180)
    if int.from_bytes(data[8 : 12 if is_iso else 10]) > len(data):
        raise Malformed("the file is shorter than the record's length")
    across, down = (int.from_bytes(data[start : start + 2]) for start in (at - 6, at - 4))
    if len(data) < at or not (across and down and data[at - 2]):
        raise Malformed("the record has no resolution, or no finger")

    def minutia(part: bytes) -> Minutia:
        x, y = (int.from_bytes(part[start : start + 2]) & 0x3FFF for start in (0, 2))
        angle = min(_FULL_CIRCLE - 1, int(part[4] * _FULL_CIRCLE / circle + 0.5))
        kind = part[0] >> 6
        return Minutia(
            int(100 * x / across + 0.5), int(100 * y / down + 0.5), kind % 3, angle, part[5]
        )

    views = []
    for _ in range(data[at - 2]):
        end = at + 4 + 6 * int.from_bytes(data[at + 3 : at + 4])
        if end + 2 > len(data):
            raise Malformed("the record ends inside a finger")
        found = (minutia(data[start : start + 6]) for start in range(at + 4, end, 6))
        views.append(View(data[at], tuple(found)))
        at = end + 2 + int.from_bytes(data[end : end + 2])
    return views


def parse(data: bytes) -> list[View]:
    """A record of INCITS 378 or ISO 19794-2, or the compact form, bare or in its template."""
    if data.startswith(_MAGIC):
        return _record(data)
    if data.startswith(tlv.tag_bytes(_WRAPPER)) and tlv.is_run(data):
        data = tlv.find(data, _WRAPPER, 0x81)
    elif data and all(byte in b"\t\r\n" or 0x20 <= byte < 0x7F for byte in data):
        raise Malformed("it is text")  # which would pass for the compact form, and cost a try
    return [View(0, from_compact(data))]


def _from_centre(minutiae: Sequence[Minutia]) -> Callable[[Minutia], int]:
    x, y = (
        sum(axis) // len(minutiae) for axis in zip(*((m.x, m.y) for m in minutiae), strict=True)
    )
    return lambda each: (each.x - x) ** 2 + (each.y - y) ** 2


def ordered(minutiae: Sequence[Minutia], order: int) -> list[Minutia]:
    distance = _from_centre(minutiae)
    methods: dict[int, Callable[[Minutia], tuple[int, ...]]] = {
        0x00: lambda each: (),
        0x04: lambda each: (each.x, each.y),
        0x08: lambda each: (each.y, each.x),
        0x0C: lambda each: (each.angle,),
        0x10: lambda each: (distance(each), each.angle),
    }
    if order & _METHOD not in methods:
        raise Unsupported(f"The card wants its minutiae in order {order:02X}, which is not known.")
    return sorted(minutiae, key=methods[order & _METHOD], reverse=bool(order & _DESCENDING))


def _within_reach(minutiae: Sequence[Minutia]) -> list[Minutia]:
    """A coordinate has one byte. Where a finger lay on the sensor does not matter."""
    if any(max(each.x, each.y) > _LARGEST for each in minutiae):
        left, top = min(each.x for each in minutiae), min(each.y for each in minutiae)
        minutiae = [replace(each, x=each.x - left, y=each.y - top) for each in minutiae]
    return [each for each in minutiae if max(each.x, each.y) <= _LARGEST]


def to_compact(minutiae: Sequence[Minutia], fewest: int, most: int, order: int) -> bytes:
    """Of too many, the poorest go first, and among equals the outermost."""
    kept = _within_reach(minutiae)
    if len(kept) < max(fewest, 1):
        raise BadInput(
            f"The fingerprint has {len(kept)} minutiae and the card wants at least {fewest}, "
            "so it was not tried; scan the finger again."
        )
    distance = _from_centre(kept)
    best = sorted(range(len(kept)), key=lambda at: (-kept[at].quality, distance(kept[at])))[:most]
    chosen = ordered([kept[at] for at in sorted(best)], order)
    return b"".join(bytes([each.x, each.y, each.kind << 6 | each.angle]) for each in chosen)
