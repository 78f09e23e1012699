"""APDU counts and imports. Times are in benchmarks/."""

import ctypes as c
import sys
from contextlib import closing
from pathlib import Path

import pytest

from support import readers
from support.cards import AUTHENTICATE, Card, tag_of
from support.checks import signs, tool_decrypts, tool_signs
from support.link_model import Linked, as_state, full_size_card, full_size_libcacard
from support.retired import MAIN_IDS
from support.tools import MODULE, pkcs11_tool, run

IMPORTS = """
import ctypes, os, sys
library, number = ctypes.CDLL(sys.argv[1]), ctypes.c_ulong()
assert not library.C_Initialize(None) and not library.C_GetSlotList(1, None, ctypes.byref(number))
print(*sys.modules)
session, key, out = ctypes.c_ulong(), ctypes.c_ulong(), ctypes.create_string_buffer(256)
identifier = ctypes.c_byte(1)
assert not library.C_OpenSession(0, 4, None, None, ctypes.byref(session))
assert not library.C_Login(session, 1, b"123456", 6)
library.C_FindObjectsInit(session, (ctypes.c_ulong * 3)(0x102, ctypes.addressof(identifier), 1), 1)
library.C_FindObjects(session, ctypes.byref(key), 1, ctypes.byref(number))
assert not library.C_SignInit(session, (ctypes.c_ulong * 3)(0x40), key)
assert not library.C_Sign(session, b"x", 1, out, ctypes.byref(ctypes.c_ulong(256)))
print(*sys.modules)
"""


@pytest.fixture
def card(insert):
    return insert(full_size_card(retired=20))


def cost(card, job):
    card.clear()
    job()
    return len(card.apdus)


def twice(card, job):
    """At first use, and once the card has been seen."""
    return cost(card, job), cost(card, job)


@pytest.mark.parametrize(
    ("slot", "key_id", "counts"),
    [("9A", "01", (23, 9)), ("9C", "02", (26, 14)), ("9E", "04", (23, 10)), ("95", "24", (22, 10))],
)
def test_one_operation(card, slot, key_id, counts):
    def job():
        use = tool_decrypts if slot == "95" else tool_signs
        assert use(card.state, slot, key_id) is not False

    assert twice(card, job) == counts


@pytest.mark.parametrize(("retired", "counts"), [(0, (58, 30)), (20, (158, 30))])
def test_listing(insert, retired, counts):
    card = insert(full_size_card(retired=retired))
    assert twice(card, lambda: pkcs11_tool("-O")) == counts


def test_a_known_certificate_is_read_to_the_end_of_its_serial_number(pcscd):
    card = pcscd.insert(Linked(Card(full_size_card(retired=20)), delay=False))
    twice(card, lambda: pkcs11_tool("-O"))
    assert card.bytes_moved < 30 * 60


def test_libcacard(pcscd):
    with closing(full_size_libcacard()) as theirs:
        card = pcscd.insert(Linked(theirs, delay=False))
        state = as_state(theirs.keys)
        assert twice(card, lambda: pkcs11_tool("-O")) == (74, 18)
        assert cost(card, lambda: tool_signs(state, "100", "0001")) == 14
        assert cost(card, lambda: tool_signs(state, "101", "0002")) == 17
        pcscd.remove()


def test_a_running_host_sends_only_the_operation(card, p11):
    session = p11.start().open(login=True)
    everything = session.find()
    assert cost(card, lambda: signs(session, card.state)) == 3
    assert [each.ins for each in card.commands] == [AUTHENTICATE]

    def ask():
        assert p11.slots() and p11.token() and session.logged_in and session.find() == everything
        p11.GetMechanismList(0, None, c.c_ulong())
        assert all(session.get(each, "CLASS") for each in everything)

    assert cost(card, ask) == 0


def test_an_empty_slot_is_asked_for_once(insert, p11):
    card = insert()
    session = p11.start().open()
    for _ in range(3):
        assert not session.find(ID=b"\x20") and session.ids() == MAIN_IDS
    assert card.objects_read.count(tag_of("91")) == card.objects_read.count(tag_of("82")) == 1


def test_what_is_imported(card):
    Path("imports.py").write_text(IMPORTS)
    for _ in range(2):
        lines = run(sys.executable, "-I", "imports.py", MODULE).out.splitlines()
    at_start, after_signing = (set(line.split()) for line in lines)
    assert "pivp11.iso7816.pcsc" in at_start and "pivp11.keys.operations.padding" in after_signing
    assert not at_start & {"typing", "dataclasses", "json", "cryptography", "pivp11.token.token"}
    unwanted = {
        "asn1crypto",
        "cryptography",
        "dataclasses",
        "click",
        "rich",
        "smartcard",
        "socket",
        "pivp11.iso7816.pcsc.odd_names",
        "pivp11.virtual",
        "pivp11.piv.secure",
    }
    assert not after_signing & unwanted


@pytest.mark.parametrize(
    ("profile", "reader_limit", "extended"),
    [("yubikey", 65536, True), ("yubikey", 0, False), ("piv", 65536, False)],
)
def test_extended_apdus_need_both_card_and_reader(
    stopped_pcscd, p11, profile, reader_limit, extended
):
    card = readers.FeatureCard(full_size_card(profile), max_data=reader_limit)
    stopped_pcscd.start(readers.driver()).insert(card)
    session = p11.start().open(login=True)
    asking = 2 if profile == "yubikey" else 0  # for the metadata, which takes two blocks
    assert cost(card, lambda: session.one("03")) == (1 if extended else 6) + asking
    session.one("01")
    assert cost(card, lambda: signs(session, card.state)) == (1 if extended else 3)


def test_refused_extended_apdus_are_tried_once(insert, p11, configure):
    configure('extended_apdus = "always"')
    card, refused = insert(full_size_card()), []

    def short_only(apdu, normal):
        if len(apdu) > 5 and apdu[4] == 0:
            refused.append(apdu)
            return b"\x67\0"
        return normal(apdu)

    card.on_apdu = short_only
    session = p11.start().open(login=True)
    assert session.ids() == MAIN_IDS and signs(session, card.state) and len(refused) == 1
