"""The steps of a change, against the limits of CanoKey and PivApplet."""

import json
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization

from pivp11.cryptoki import constants as ck
from support import cards, quirks
from support.cards import Card
from support.desk import Fault, Reader, command, plugged
from support.fault_jobs import shows
from support.mail import export
from support.managing import ADMIN_KEY, keys_of
from support.owning import blank, keep_unmarked, stored_key
from support.steps import (
    GENERATE,
    INIT,
    NEW,
    other_keys,
    refused,
    token,
    too_large,
    write_secrets,
)


@pytest.fixture(autouse=True)
def secrets(home, monkeypatch):
    write_secrets(monkeypatch)


def test_canokey_keeps_its_certificate_and_key_when_a_new_one_is_too_large():
    card, key = quirks.canokey(token()), cards.pooled_key("P-256", 50)
    too_large(keys_of(card.state)["9A"])
    assert "does not fit" in refused("cert import 9A large.der --force", card)
    form = serialization
    Path("key.pem").write_bytes(
        key.key.private_bytes(form.Encoding.PEM, form.PrivateFormat.PKCS8, form.NoEncryption())
        + too_large(key.public_key).public_bytes(form.Encoding.PEM)
    )
    assert "does not fit" in refused("key import 9A key.pem --force", card)


def test_canokey_takes_all_keys_or_none():
    card = quirks.canokey(token())
    assert "3 new keys, and the card has room for 2" in refused(
        f"history add {other_keys(3)}", card
    )
    command(f"history add {other_keys(2)}", card, code=0)


def test_canokey_is_mended_after_it_was_pulled_in_mid_write():
    card, line = quirks.canokey(token()), f"history add {other_keys(2)}"
    command(line, Reader(card, Fault("pulled late", ("DB",))), code=1)
    command(line, card, code=0)
    assert shows(card.state, "82") and shows(card.state, "83")


def test_canokey_is_set_up_and_its_key_is_found_with_no_flag(monkeypatch, p11):
    card = quirks.canokey(Card(blank()))
    command(INIT, card, code=0)
    monkeypatch.setenv("PIVP11_PIN", NEW)
    command("key generate 9C --algorithm P-256", card, code=0)
    assert "would be lost" in refused("object delete printed --force", card)
    assert stored_key(card.state) == card.state.admin_key
    with plugged(Reader(card)):
        p11.start().open(writable=True).login(NEW, ck.CKU_SO).Logout()


def test_pivapplets_word_for_a_wrong_key_is_known():
    card = quirks.pivapplet(token("5.4.0"))
    keep_unmarked(card.state).admin_key = bytes.fromhex(ADMIN_KEY)
    Path("wrong").write_text("ab" * 24)
    assert "is wrong" in refused(GENERATE + " --force --admin-key-file wrong", card)
    command("object delete printed --force", card, code=0)


def test_pivapplet_is_not_reset_into_a_state_that_it_cannot_leave():
    card = quirks.pivapplet(token("5.4.0"))
    command("token admin-key --protect --algorithm AES-256", card, code=0)
    assert "--algorithm TDES" in refused("token reset --force", card)
    for status in ("6A80", "6A86", "6A88", "6D00"):
        refused("token reset --force", Reader(card, Fault(status, ("F7",))))
    command("token admin-key --protect --algorithm TDES", card, code=0)
    command("token reset --force", card, code=0)


def test_pivapplet_has_an_imported_key_replaced_and_a_rotation_finished():
    card = quirks.pivapplet(token("5.4.0"))
    command(GENERATE + " --force", card, code=0)
    command(f"history add {export(card.state, '9D')}", card, code=0)
    command("history rotate", Reader(card, Fault("pulled late", ("47",))), code=1)
    command("history rotate", card, code=0)
    assert shows(card.state, "9D") and 0x83 not in card.state.keys


def test_pivapplet_is_given_no_more_tries_than_it_can_count():
    card = quirks.pivapplet(token("5.4.0"))
    assert "at most 15" in refused("token retries 16 3 --force", card)
    card.state.secrets[0x80].tries = 20
    assert json.loads(command("status --json", card).stdout)["pin"]["tries_left"] == 20
