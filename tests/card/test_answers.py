"""A failed question is not the answer "no": for listing, for the PIN, and for what a card is."""

import json
import re
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from pivp11.cryptoki import constants as ck
from pivp11.iso7816.apdu import Reply
from pivp11.virtual.issuing import issuer
from pivp11.virtual.state import Secret
from support import cards, quirks
from support.cards import GET_DATA, SELECT, VERIFY, Card, refuse, tag_of
from support.checks import decrypts, signs
from support.p11 import Failure, fails
from support.pcscd import OtherProgram
from support.retired import MAIN_IDS
from support.tools import MODULE, PIN, cli, run

NFC_YUBIKEY = "3B8D80018073C021C057597562694B6579F9"
TOKEN2 = "3B8F8001544B0050495604023838383838383860"


def failing(card, is_target, status=0x6F00):
    card.on_command = lambda c, normal: refuse(status) if is_target(c) else normal(c)
    return card


def mend(card):
    card.on_command = lambda command, normal: normal(command)


def reads(tag):
    return lambda command: command.ins == GET_DATA and int.from_bytes(command.data[2:]) == tag


@pytest.mark.parametrize("status", [0x6F00, 0x6D00, 0x6982, 0x6985])
def test_an_unreadable_object_is_left_out_named_and_asked_for_again(
    insert, p11, monkeypatch, status
):
    monkeypatch.setenv("PIVP11_LOG", "log")
    card = failing(insert(), reads(tag_of("9C")), status)
    session = p11.start().open()
    assert session.ids() == ["01", "03", "04"] and "Key 9C" in Path("log").read_text()
    assert list(json.loads(cli("status", "--json").out)["problems"]) == ["Key 9C"]
    assert "Key 9C" in cli("doctor").out
    mend(card)
    assert session.ids() == MAIN_IDS


@pytest.mark.parametrize("ins", [0xFD, 0xF8, 0xF7], ids=["version", "serial", "metadata"])
def test_unanswered_extensions_are_not_remembered_as_absent(insert, p11, ins):
    card = Card(cards.issue("yubikey"))
    del card.state.objects[tag_of("9D")]
    insert(failing(card, lambda command: command.ins == ins))
    session = p11.start().open(login=True)
    key = session.one("01")
    assert json.loads(cli("status", "--json").out)["problems"]
    mend(card)
    assert session.ids() == MAIN_IDS and signs(session, card.state, key=key)
    assert p11.start().open().ids() == MAIN_IDS


def test_a_key_keeps_its_handle_when_its_certificate_turns_up(insert, p11):
    card = failing(insert(cards.issue("yubikey")), reads(tag_of("9D")))
    session = p11.start().open(login=True)
    key = session.one("03")
    mend(card)
    assert session.certificate("03") and session.one("03") == key


def test_the_cac_side_of_a_dual_card_is_asked_for_again(insert, p11):
    state = cards.issue("cac")
    card = insert(state)
    whole = p11.start().open().ids()
    shutil.rmtree(Path.home() / ".cache")
    failing(card, reads(0x5FC107))
    session = p11.start().open()
    assert len(session.ids()) < len(whole)
    mend(card)
    assert session.ids() == whole


def test_a_card_that_fails_to_open_is_asked_again(insert, p11):
    card = failing(insert(), lambda command: command.ins == SELECT)
    with fails("TOKEN_NOT_RECOGNIZED"):
        p11.start().token()
    mend(card)
    assert p11.open().ids() == MAIN_IDS


def test_a_private_container_that_stays_refused_costs_only_itself(insert, p11):
    card = insert()
    everything = len(p11.start().open(login=True).find())
    failing(card, reads(0x5FC103), 0x6982)
    session = p11.start().open(login=True)
    assert len(session.find()) == everything - 1 and session.logged_in
    mend(card)
    assert len(session.find()) == everything


@pytest.mark.parametrize("otherwise", [0x9000, 0x6D00, 0x6A82])
@pytest.mark.parametrize("name", [b"", bytes.fromhex("6F048402D276")])
def test_a_card_that_accepts_every_select_is_no_token(insert, p11, otherwise, name):
    def answer(command, normal):
        if command.ins == SELECT:
            return Reply(name, 0x9000)
        return refuse(0x63C3 if command.ins == VERIFY else otherwise)

    card = insert()
    card.on_command = answer
    with fails("TOKEN_NOT_RECOGNIZED"):
        p11.start().token()
    assert not card.pins


def test_a_piv_card_that_answers_select_with_nothing_is_known_by_its_objects(insert, p11):
    card = insert()
    card.on_command = lambda c, normal: (
        Reply(b"", normal(c).status) if c.ins == SELECT else normal(c)
    )
    assert signs(p11.start().open(login=True), card.state)


def test_no_pin_is_sent_under_a_guessed_reference(insert, p11):
    state = cards.issue()
    state.secrets |= {0x80: Secret(b"888888"), 0x00: Secret(PIN.encode())}
    issuer.put_discovery(state, b"\x60\x20")
    card = failing(insert(state), reads(0x7E))
    session = p11.start().open()
    with fails("DEVICE_ERROR"):
        session.login()
    assert not card.pins
    mend(card)
    assert signs(session.login(), state) and state.secrets[0x80].tries == 3


def test_a_card_with_one_pin_needs_no_discovery_object(insert, p11):
    card = failing(insert(), reads(0x7E))
    card.state.secrets.pop(0x00, None)
    assert signs(p11.start().open(login=True), card.state)


def test_ssh_add_spends_no_try_on_a_blank_token(insert, p11):
    blank = cards.issue("yubikey", pin=b"777777")
    blank.keys.clear()
    blank.objects.clear()
    insert(blank, 0)
    insert(cards.issue("yubikey"), 1)
    Path("pin").write_text(f"#!/bin/sh\necho {PIN}\n")
    Path("pin").chmod(0o700)
    env = {"SSH_ASKPASS": Path("pin").resolve(), "SSH_ASKPASS_REQUIRE": "force"}
    script = f"ssh-add -s {MODULE} && ssh-add -L"
    assert "ssh-rsa" in run("ssh-agent", "-P", "*", "sh", "-c", script, env=env).out
    assert blank.secrets[0x80].tries == 3
    assert not p11.start().token(0).flags & ck.CKF_LOGIN_REQUIRED
    assert p11.token(1).flags & ck.CKF_LOGIN_REQUIRED
    assert p11.open(0).login("777777").logged_in


def test_openfips201_refuses_one_key_use_after_an_unfinished_read(insert, p11):
    card = insert(quirks.openfips201(Card()))
    for _ in range(3):
        assert signs(p11.start().open(login=True), card.state)
        assert signs(p11.start().open(login=True), card.state, "9C", "02")
        assert decrypts(p11.start().open(login=True), card.state, "9D", "03")


def test_pivapplet_describes_an_empty_slot(insert, p11):
    state = cards.issue("yubikey")
    del state.keys[0x9A], state.objects[tag_of("9A")], state.objects[tag_of("9D")]
    state.keys[0x9D].generated = True
    insert(quirks.pivapplet(Card(state)))
    assert p11.start().open().ids() == ["02", "03", "04"]


def test_canokey_says_absent_when_no_applet_is_selected(insert, p11):
    card = insert(cards.issue("yubikey"))
    card.on_command = lambda c, normal: (
        normal(c) if card.selected or c.ins == SELECT else refuse(0x6A82)
    )
    session = p11.start().open()
    card.selected = None
    assert session.ids() == MAIN_IDS


def test_another_atr_after_a_warm_reset_is_the_same_card(insert, p11):
    card = insert()
    session = p11.start().open(login=True)
    card.state.atr = bytes.fromhex("3B800181")
    with OtherProgram() as other:
        other.reset()
    assert signs(session, card.state)


@pytest.mark.parametrize("atr", [NFC_YUBIKEY, TOKEN2])
def test_a_blocked_pin_is_locked_whatever_the_atr(insert, p11, atr):
    card = Card(cards.issue("yubikey"))
    card.state.atr = bytes.fromhex(atr)
    insert(card)
    session = p11.start().open()
    card.state.secrets[0x80].tries = 0
    with fails("PIN_LOCKED"):
        session.login()


def test_a_neo_may_have_a_short_pin(insert, p11):
    state = cards.issue("yubikey")
    state.firmware, state.secrets[0x80].value = b"\1\0\4", b"1234"
    insert(state)
    assert signs(p11.start().open().login("1234"), state)


def strays(card, is_target, times):
    """Before such a command, another program selects an applet that says 6A82 to everything."""

    def answer(command, normal):
        if is_target(command) and left:
            left.pop()
            card.selected = None
        return normal(command) if card.selected or command.ins == SELECT else refuse(0x6A82)

    left, card.on_command = [None] * times, answer


@pytest.mark.parametrize("times", [1, 2, 3, 9])
def test_repeated_stray_selects_send_no_pin_to_the_wrong_reference(insert, p11, times):
    state = cards.issue()
    state.secrets |= {0x80: Secret(b"888888"), 0x00: Secret(PIN.encode())}
    issuer.put_discovery(state, b"\x60\x20")
    strays(insert(state), reads(0x7E), times)
    with suppress(Failure):
        p11.start().open(login=True)
    assert state.secrets[0x80].tries == 3


def test_a_token_is_never_remembered_as_having_no_extensions(insert, p11):
    card = insert(cards.issue("yubikey"))
    del card.state.objects[tag_of("9D")]
    failing(card, lambda command: command.ins == 0xFD, 0x6D00)
    assert p11.start().open().ids() == ["01", "02", "04"]
    mend(card)
    assert p11.start().open().ids() == MAIN_IDS


def test_a_count_that_another_program_changed_proves_nothing(insert, p11):
    card = insert()
    secret = card.state.secrets[0x80]
    secret.tries = 2
    session = p11.start().open()
    secret.tries = 3
    card.on_command = lambda c, normal: (
        (refuse(0x6F00) if normal(c) and c.data else normal(c)) if c.ins == VERIFY else normal(c)
    )
    with fails("DEVICE_ERROR"):
        session.login("654321")
    assert secret.tries == 2
    secret.tries = 1
    failing(card, lambda command: command.ins == VERIFY and command.data)
    with fails("DEVICE_ERROR"):
        session.login()
    mend(card)
    assert session.login().logged_in


def test_a_colon_in_the_holders_name_is_kept_from_nss_alone(embed, p11):
    embed(cards.issue(holder="Test Holder:A1"))
    assert p11.start().token().label.strip() == b"Test Holder:A1"
    Path("pin").write_text(PIN)
    run("certutil", "-N", "-d", "sql:.", "--empty-password")
    run("modutil", "-dbdir", "sql:.", "-add", "card", "-libfile", MODULE, "-force")
    listed = run("certutil", "-L", "-d", "sql:.", "-h", "all", "-f", "pin").out
    nickname = re.search(r"Test Holder.A1:Certificate for PIV Authentication", listed)[0]
    assert "Serial Number" in run("certutil", "-L", "-d", "sql:.", "-n", nickname, "-f", "pin").out
