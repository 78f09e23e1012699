"""The CA certificates that Yubico's Windows driver keeps on a token: one PKCS#7 file, in parts."""

import zlib

from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.keys.certificates.certificate import Certificate
from pivp11.piv.standard.commands import PivEdge

# As yubico-piv-tool's ykpiv_util_write_msroots lays them out.
OBJECTS = range(0x5FFF11, 0x5FFF16)
_LAST_PART, _EARLIER_PART = 0x82, 0x83
_COMPRESSED = b"\1\0"  # then a length of two bytes, and zlib: Windows' form for card files
_MAX_SIZE = 1 << 16


def read(edge: PivEdge) -> list[bytes]:
    """The objects as the card gives them; none if it has none. Raises if it could not tell."""
    objects = []
    for tag in OBJECTS:
        data = edge.get_data(tag)
        if data is None:
            break
        objects.append(data)
        if not _continues(data):
            break
    return objects


def _continues(data: bytes) -> bool:
    try:
        return tlv.find(data, 0x53)[:1] == bytes([_EARLIER_PART])
    except Malformed:
        return False


def parse(objects: list[bytes]) -> list[Certificate]:
    if not objects:
        return []
    from pivp11.keys.files import formats

    if _continues(objects[-1]):
        raise Malformed("its last part is missing")
    parts = [tlv.find(each, 0x53, _EARLIER_PART) for each in objects[:-1]]
    data = b"".join([*parts, tlv.find(objects[-1], 0x53, _LAST_PART)])
    if data.startswith(_COMPRESSED):
        try:
            data = zlib.decompressobj().decompress(data[4:], _MAX_SIZE)
        except zlib.error:
            raise Malformed("it cannot be decompressed") from None
    return formats.certificates_in(data)
