"""A card's identifiers, against a published value. This needs no recorded card."""

from datetime import date

import pytest

from pivp11.containers import chuid, fascn
from pivp11.containers.content import Content
from pivp11.errors import Malformed
from pivp11.iso7816 import tlv

# The worked example of the FASC-N's specification, TIG SCEPACS.
EXAMPLE = bytes.fromhex("D0439458210C2C19A0846D83685A1082108CE73984108CA3FC")


def test_the_published_fascn_is_read_and_written():
    number = fascn.parse(EXAMPLE)
    assert str(number) == "0032-0001-092446-0-1-1112223333-1-1223-2"
    assert fascn.encode(number) == EXAMPLE


def test_a_fascn_with_one_bit_wrong_is_refused():
    for bit in range(5, 8 * len(EXAMPLE)):  # but for the check character, which is not read
        with pytest.raises(Malformed):
            fascn.parse((int.from_bytes(EXAMPLE) ^ 1 << bit).to_bytes(len(EXAMPLE)))


def test_a_federal_chuid_takes_its_serial_from_the_fascn():
    fields = {0x30: EXAMPLE, 0x34: bytes(range(16)), 0x35: b"20301231"}
    found = chuid.parse(Content(b"".join(map(tlv.encode, fields, fields.values()))))
    assert found.ids.serial == EXAMPLE[-8:].hex() and found.expiry == date(2030, 12, 31)
