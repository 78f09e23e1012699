"""Retired keys: NISTIR 7676, and the cards that do not follow it."""

import hashlib
import json
from contextlib import contextmanager
from pathlib import Path

import pytest

from pivp11.cryptoki import constants as ck
from pivp11.errors import CouldNotTell
from pivp11.iso7816 import tlv
from pivp11.keys.certificates import certificate
from pivp11.piv import offcard_store
from support import cards
from support.cards import PIN, certificate_of, put_history, tag_of
from support.checks import decrypts
from support.mail import HEADERS, decrypt, encrypt, export
from support.retired import MAIN_IDS, card_with, id_of, off_card
from support.tools import cli

TABLES = {
    1: ("82 83 84 85 86 87 88", ""),
    2: ("82 83 84 85", "93 94 95"),
    3: ("82 83 84", "92 93 94 95"),
    4: ("", "8F 90 91 92 93 94 95"),
    5: ("82 83 84", "92 93 94 95"),
    6: ("82 83 84", "91 92 93 94 95"),
}


def store(home, file, name=None):
    path = home / ".local/share/pivp11/history/v1" / (name or hashlib.sha256(file).hexdigest())
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(file)


def status():
    return json.loads(cli("status", "--json").out)


@pytest.mark.parametrize("table", TABLES)
def test_nistir_7676_tables(embed, p11, home, table):
    on, off = (names.split() for names in TABLES[table])
    state = card_with(on + off)
    certificates = {slot: certificate_of(state, slot) for slot in on + off}
    file = off_card(state, on, off)
    embed(state)
    assert p11.start().open().ids() == MAIN_IDS + list(map(id_of, on))
    assert status()["keys_without_certificate"] == off
    store(home, file)
    session = p11.start().open(login=True)
    assert session.ids() == MAIN_IDS + list(map(id_of, on + off))
    for slot in on + off:
        assert session.certificate(id_of(slot)) == certificates[slot]
        assert decrypts(session, state, slot, id_of(slot))
    assert status()["problems"] == {}


def test_a_stored_file_is_checked_on_every_read(embed, p11, home):
    state = card_with(["82", "95"])
    file = off_card(state, ["82"], ["95"])
    embed(state)
    store(home, file)
    assert p11.start().open().ids()[-1] == "24"
    store(home, file[:-1] + bytes([file[-1] ^ 1]), hashlib.sha256(file).hexdigest())
    assert p11.start().open().ids() == [*MAIN_IDS, "05"]
    assert "is damaged" in status()["problems"]["Off-card certificates"]


@contextmanager
def unreadable(home, data):
    """A link to itself stops root too, which a file's mode does not."""
    path = home / ".local/share/pivp11/history/v1" / hashlib.sha256(data).hexdigest()
    path.unlink()
    path.symlink_to(path.name)
    yield
    path.unlink()
    path.write_bytes(data)


@pytest.mark.parametrize("stored", ["in a file", "by itself"])
def test_a_stored_certificate_that_cannot_be_read_is_not_absent(embed, p11, home, stored):
    state = card_with(["95"])
    Path("in").write_bytes(HEADERS + encrypt(export(state, "95")))
    single, file = certificate_of(state, "95"), off_card(state, [], ["95"])
    data = file if stored == "in a file" else single
    Path("given").write_bytes(data)
    embed(state)
    cli("history", "import", "given", env={"PIVP11_PIN": PIN})
    with unreadable(home, data):
        (failure,) = decrypt("in", "-o", "out", "--offline", code=1)["failures"]
        assert "could not be read" in failure["cause"]
        session = p11.start().open()
        assert session.ids() == MAIN_IDS
    assert session.ids() == [*MAIN_IDS, "24"]


def test_a_replaced_certificate_that_cannot_be_read_is_told_after_the_others(home):
    state = cards.issue()
    old = [certificate.parse(certificate_of(state, slot)) for slot in ("9A", "9D")]
    for each in old:
        offcard_store.keep_replaced(each)
    for lost, other in (old, reversed(old)):
        with unreadable(home, lost.der):
            found = offcard_store.replaced()
            assert next(found) == other
            with pytest.raises(CouldNotTell):
                next(found)
    assert set(offcard_store.replaced()) == set(old)


def test_retired_keys_appear_without_key_history(insert, p11):
    card = insert(card_with(["82", "83", "95"]))
    session = p11.start().open(login=True)
    assert session.ids(ck.CKO_PRIVATE_KEY) == [*MAIN_IDS, "05", "06", "24"]
    assert decrypts(session, card.state, "95", "24")
    assert not card.sent(0xDB)


@pytest.mark.parametrize(
    ("content", "filled", "cause"),
    [
        (b"C10114C20100FE00", "82 83", "hexadecimal text"),
        (b"C10114C20100FE00\n", "82 83", "hexadecimal text"),
        (bytes.fromhex("C10114C20100FE00"), "82 83", "counts 20 certificates"),
        (bytes.fromhex("C10102C20100FE00"), "82 83 84", "82, 83, 84"),
        (bytes.fromhex("C1010FC2010FFE00"), "82 90", "counts 30 keys"),
        (bytes.fromhex("C10101C20101") + tlv.encode(0xF3, b"http://h/../../x"), "82", "its URL"),
        (bytes.fromhex("C18401"), "82", "invalid length"),
    ],
)
def test_key_history_is_only_a_hint(embed, p11, content, filled, cause):
    state = card_with(filled.split())
    put_history(state, content)
    embed(state)
    assert p11.start().open().ids() == MAIN_IDS + list(map(id_of, filled.split()))
    assert cause in status()["problems"]["Key History Object"]


def test_one_login_opens_all_twenty(insert, p11):
    card = insert(cards.issue(retired=20))
    session = p11.start().open(login=True)
    for slot in (f"{reference:02X}" for reference in range(0x82, 0x96)):
        assert not session.flag(session.one(id_of(slot)), "ALWAYS_AUTHENTICATE")
        assert decrypts(session, card.state, slot, id_of(slot))
    assert card.pins == ["123456"]


@pytest.mark.parametrize("firmware", [b"\5\7\1", b"\5\2\7"])
def test_a_key_with_no_certificate_still_appears(embed, p11, firmware):
    state = card_with(["84"], "yubikey")
    state.firmware = firmware
    del state.objects[tag_of("84")]
    embed(state)
    session = p11.start().open(login=True)
    assert session.ids(ck.CKO_CERTIFICATE) == MAIN_IDS
    if firmware >= b"\5\3":
        assert decrypts(session, state, "84", "07")
    else:
        assert session.ids() == MAIN_IDS
