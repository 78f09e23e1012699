"""NIST's and GSA's test cards, through pcscd, with stock programs."""

import gzip
import json
from pathlib import Path

import pytest

from pivp11.piv.standard import slots
from support import cards
from support.checks import check_signature, encrypted, listed_names, tool_decrypts, tool_signs
from support.tools import opensc, pkcs11_tool, python

LIST = """
import json, pkcs11, pivp11
from pkcs11 import Attribute, ObjectClass
with pkcs11.lib(pivp11.module_path()).get_token().open(user_pin="123456") as session:
    everything = list(session.get_objects())
    of = lambda kind: [each for each in everything if each[Attribute.CLASS] == kind]
    print(json.dumps({
        "certificates": {c[Attribute.ID].hex(): c[Attribute.VALUE].hex() for c in of(1)},
        "keys": [key.id.hex() for key in of(ObjectClass.PRIVATE_KEY)],
    }))
"""

USE = """
import sys, pkcs11, pivp11
with pkcs11.lib(pivp11.module_path()).get_token().open(user_pin="123456") as session:
    for key_id in ("05", "06", "07", "08", "09"):
        key = session.get_key(pkcs11.ObjectClass.PRIVATE_KEY, id=bytes.fromhex(key_id))
        print(key.decrypt(open(key_id, "rb").read(), mechanism=pkcs11.Mechanism.RSA_PKCS).decode())
    key = session.get_key(pkcs11.ObjectClass.PRIVATE_KEY, id=b"\\1")
    open("signature", "wb").write(key.sign(b"data", mechanism=pkcs11.Mechanism.SHA256_RSA_PKCS))
"""


@pytest.mark.parametrize("name", cards.SHARED_NAMES)
def test_every_card_is_listed_as_opensc_lists_it(insert, name):
    state = insert(cards.shared_card(name)).state
    expected = {}
    for slot in slots.ALL:
        if cards.tag_of(slot.name) in state.objects:
            stored = cards.certificate_of(state, slot.name)
            expected[slot.id.hex()] = (
                gzip.decompress(stored) if stored[0] == 0x1F else stored
            ).hex()
    assert json.loads(python(LIST).out) == {"certificates": expected, "keys": list(expected)}
    ours = listed_names()
    assert len(ours[0]) == 3 * len(expected)
    assert ours == listed_names(module=opensc())


def test_gsa_37_signs_and_decrypts_with_all_five_retired_keys(insert):
    state = insert(cards.shared_card("gsa-37")).state
    for slot in slots.RETIRED[:5]:
        key_id = slot.id.hex()
        Path(key_id).write_bytes(encrypted(state, slot.name, slot.name.encode()))
        pkcs11_tool(
            "--decrypt", "-m", "RSA-PKCS", "--id", key_id, "-i", key_id, "-o", "out", login=True
        )
        assert Path("out").read_text() == slot.name
    assert python(USE).out.split() == ["82", "83", "84", "85", "86"]
    check_signature(state, "9A")
    for slot, key_id in (("9A", "01"), ("9C", "02")):
        tool_signs(state, slot, key_id)


@pytest.mark.parametrize("profile", ["piv", "yubikey"])
def test_opensc_uses_our_virtual_card_under_the_same_names(insert, profile):
    state = insert(cards.issue(profile, retired=20 if profile == "piv" else 0)).state
    assert listed_names() == listed_names(module=opensc())
    tool_signs(state, "9A", "01", module=opensc())
    tool_signs(state, "9C", "02", module=opensc())
    assert tool_decrypts(
        state, *(("95", "24") if profile == "piv" else ("9D", "03")), module=opensc()
    )
