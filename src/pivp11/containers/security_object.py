"""The Security Object (SP 800-73-4 part 1, section 3.1.7; DoD guide, section 5.1.7)."""

from dataclasses import dataclass

from pivp11.containers.content import Content
from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.keys import digests
from pivp11.keys.digests import Digest

MAPPING, SIGNATURE = 0xBA, 0xBB
_MAX_GROUPS = 16


@dataclass(frozen=True, slots=True)
class Hashes:
    digest: Digest
    by_group: dict[int, bytes]


def parse_mapping(content: Content) -> dict[int, int]:
    """The container ID of each data group."""
    data = content.require(MAPPING, "the mapping")
    numbers = data[::3]
    numbered = len(set(numbers)) == len(numbers) and all(1 <= n <= _MAX_GROUPS for n in numbers)
    if len(data) % 3 == 0 and numbered:
        pairs = [(data[at], data[at + 1 : at + 3]) for at in range(0, len(data), 3)]
    elif len(data) % 2 == 0 and len(data) <= 2 * _MAX_GROUPS:  # the DoD's: the place is the number
        pairs = [(at // 2 + 1, data[at : at + 2]) for at in range(0, len(data), 2)]
    else:
        raise Malformed("its mapping is neither numbered triples nor a list of 16 containers")
    return {number: int.from_bytes(container) for number, container in pairs if any(container)}


def parse_hashes(lds: bytes) -> Hashes:
    """The signed content, an LDSSecurityObject."""
    parts = [part.value for part in tlv.each(tlv.find(lds, 0x30))]
    if len(parts) < 3:
        raise Malformed("its list of hashes is incomplete")
    oid = tlv.find(parts[1], 0x06)
    digest = next((each for each in digests.BY_NAME.values() if each.oid == oid), None)
    if digest is None:
        raise Malformed("its hash algorithm is not SHA-1 or SHA-2")
    entries = (entry.value for entry in tlv.each(parts[2]))
    return Hashes(digest, {int.from_bytes(tlv.find(e, 0x02)): tlv.find(e, 0x04) for e in entries})
