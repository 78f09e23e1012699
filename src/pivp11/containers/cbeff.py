"""A biometric in its CBEFF wrapper (SP 800-76; DoD guide, appendix E)."""

import struct
from dataclasses import dataclass, field
from datetime import UTC, datetime

from pivp11.containers.content import Content
from pivp11.errors import Malformed

RECORD_TAG = 0xBC
_HEADER = struct.Struct(">BBIHHH8s8s8s3sBb18s25s4s")
_IMAGE_KINDS = ((b"\xff\xd8\xff", "jpg"), (b"\0\0\0\x0cjP  ", "jp2"), (b"\xff\x4f\xff\x51", "j2k"))


@dataclass(frozen=True, slots=True)
class Cbeff:
    version: int
    security_options: int
    biometric_type: int
    not_before: datetime
    not_after: datetime
    fascn: bytes
    header: bytes = field(repr=False)
    record: bytes = field(repr=False)
    signature: bytes = field(repr=False)


def _time(data: bytes) -> datetime:
    century, year, month, day, hour, minute, second, _ = data
    try:
        return datetime(100 * century + year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError:
        raise Malformed("its validity period holds an impossible date") from None


def parse(content: Content) -> Cbeff:
    data = content.require(RECORD_TAG, "the biometric")
    if len(data) < _HEADER.size:
        raise Malformed(f"its CBEFF header has {len(data)} bytes, not {_HEADER.size}")
    version, options, size, signature_size, _, _, *rest = _HEADER.unpack_from(data)
    _, start, end, kind, _, _, _, fascn, _ = rest
    record_end = _HEADER.size + size
    if record_end + signature_size > len(data):
        raise Malformed("its CBEFF header claims more bytes than there are")
    return Cbeff(
        version=version,
        security_options=options,
        biometric_type=int.from_bytes(kind),
        not_before=_time(start),
        not_after=_time(end),
        fascn=fascn,
        header=data[: _HEADER.size],
        record=data[_HEADER.size : record_end],
        signature=data[record_end : record_end + signature_size],
    )


def facial_image(record: bytes) -> tuple[bytes, str]:
    """The first image of an INCITS 385 record, and the file suffix that suits it."""
    if record[:4] != b"FAC\0" or len(record) < 46:
        raise Malformed("the facial image is not an INCITS 385 record")
    size, points = struct.unpack_from(">IH", record, 14)
    image = record[46 + 8 * points : 14 + size]
    for magic, suffix in _IMAGE_KINDS:
        if image.startswith(magic):
            return image, suffix
    raise Malformed("the facial image is neither JPEG nor JPEG 2000")
