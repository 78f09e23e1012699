"""The FASC-N (TIG SCEPACS): 40 characters of 4 bits, low bit first, each with odd parity."""

import re
from functools import reduce
from operator import xor

from pivp11.errors import Malformed
from pivp11.system.record import Record

SIZE = 25
NON_FEDERAL = "9999"
# B, D and F are the start sentinel, field separator and end sentinel.
_LAYOUT = r"B(\d{4})D(\d{4})D(\d{6})D(\d)D(\d)D(\d{10})(\d)(\d{4})(\d)F."


class Fascn(Record):
    agency: str
    system: str
    credential: str
    series: str
    issue: str
    person: str
    organization_category: str
    organization: str
    association: str

    def __str__(self) -> str:
        return "-".join(vars(self).values())


def parse(data: bytes) -> Fascn:
    if len(data) != SIZE:
        raise Malformed(f"the FASC-N has {len(data)} bytes, not {SIZE}")
    bits = f"{int.from_bytes(data):0200b}"
    groups = [bits[start : start + 5] for start in range(0, 200, 5)]
    if any(group.count("1") % 2 == 0 for group in groups[:-1]):
        raise Malformed("the FASC-N has a parity error")
    found = re.fullmatch(_LAYOUT, "".join(f"{int(group[3::-1], 2):X}" for group in groups))
    if found is None:
        raise Malformed("the FASC-N's fields are out of place")
    return Fascn(*found.groups())


def encode(fascn: Fascn) -> bytes:
    digits = [int(char, 16) for char in "B{}D{}D{}D{}D{}D{}{}{}{}F".format(*vars(fascn).values())]
    digits.append(reduce(xor, digits))
    bits = "".join(f"{digit:04b}"[::-1] + str(1 - digit.bit_count() % 2) for digit in digits)
    return int(bits, 2).to_bytes(SIZE)


def is_federal(data: bytes) -> bool:
    """From the agency code's bits alone, so that a fault further on changes nothing."""
    agency_9999 = data[:3] == b"\xd4\xe7\x39" and data[3:4] >= b"\x80"
    return len(data) == SIZE and any(data) and not agency_9999
