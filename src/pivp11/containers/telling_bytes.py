"""How many of a stored certificate's first bytes tell it from every other."""

from pivp11.containers.stored_certificate import inflate
from pivp11.errors import Malformed
from pivp11.iso7816 import tlv

_VERSION_TAG = 0xA0
_DISTINCT_BYTES = 12  # in a serial number that is long and random; a counter or a date has fewer


def _has_random_serial(stored: bytes) -> bool:
    der = inflate(stored)[0]
    position = tlv.header(der, tlv.header(der)[1])[1]
    if tlv.header(der, position)[0] == _VERSION_TAG:
        position = tlv.header(der, position)[2]
    tag, start, end = tlv.header(der, position)
    return tag == 0x02 and end <= len(der) and len(set(der[start:end])) >= _DISTINCT_BYTES


def telling_size(head: bytes, offset: int) -> int:
    """Up to the end of a random serial number, or else all. The certificate is at `offset`."""
    for size in range(offset + 32, len(head), 4):
        try:
            if _has_random_serial(head[offset:size]):
                return size
        except Malformed:
            continue
    return len(head)
