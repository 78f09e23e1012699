"""Other programs use the card, and cards, readers and pcscd come and go."""

import ctypes as c
import itertools
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from pivp11.cryptoki import constants as ck
from support import cards, readers
from support.cards import AUTHENTICATE, GET_RESPONSE, SELECT, SELECT_OTHER, VERIFY, Card, refuse
from support.checks import decrypts, signs
from support.p11 import Failure, fails
from support.pcscd import OtherProgram
from support.retired import MAIN_IDS
from support.tools import PIN, cli, freeze, opensc, pkcs11_tool, python


def event(p11, flags=ck.CKF_DONT_BLOCK):
    slot = c.c_ulong()
    code = p11.code("WaitForSlotEvent", flags, slot, None)
    return slot.value if code == "OK" else code


@pytest.mark.parametrize("kind", ["plain", "unknown AID", "never says verified"])
def test_the_login_survives_another_applet(insert, p11, kind):
    def quirk(command, normal):
        reply = normal(command)
        if kind == "unknown AID" and command.ins == SELECT and not reply.ok:
            card.piv.deselect()
            card.selected = None
        neo = kind == "never says verified" and command.ins == VERIFY and not command.data
        return refuse(0x6303) if neo and reply.ok else reply

    card = insert()
    card.on_command = quirk
    session = p11.start().open(login=True)
    resets = card.resets
    with OtherProgram() as other:
        for use in (
            lambda: signs(session, card.state),
            lambda: signs(session, card.state),
            lambda: decrypts(session, card.state, "9D", "03"),
            lambda: session.ids() == MAIN_IDS,
        ):
            other.send("00A4040005A000000099" if kind == "unknown AID" else SELECT_OTHER)
            assert use()
    assert card.resets == resets and card.pins == [PIN] * 4


def test_without_a_kept_pin_the_session_says_so(insert, p11, configure):
    configure("keep_pin = false")
    card = insert()
    session = p11.start().open(login=True)
    with OtherProgram() as other:
        other.send(SELECT_OTHER)
    with fails("USER_NOT_LOGGED_IN"):
        session.sign(session.one("01"))
    assert not session.logged_in and signs(session.login(), card.state)


def test_another_applets_not_found_hides_no_key(insert, p11):
    card = insert()
    session = p11.start().open()
    card.on_command = lambda command, normal: (
        normal(command) if card.selected is card.piv or command.ins == SELECT else refuse(0x6A82)
    )
    with OtherProgram() as other:
        other.send(SELECT_OTHER)
    assert session.ids() == MAIN_IDS


def test_an_exclusive_holder_is_reported_and_outlasted(insert, p11):
    card = insert()
    with OtherProgram(exclusive=True):
        with fails("DEVICE_ERROR"):
            p11.start().open()
        assert "holds the card exclusively" in cli("doctor", code=1).out
    assert signs(p11.open(login=True), card.state)


def test_the_card_can_be_let_go_between_calls(insert, p11, configure):
    card = insert()
    configure('ignored_readers = ["00 00"]')
    assert p11.start().slots() == [] and not card.apdus
    configure("release_when_idle = true")
    session = p11.start().open(login=True)
    with OtherProgram(exclusive=True) as other:
        assert other.send(SELECT_OTHER) == "9000"
    assert signs(session, card.state)


def test_a_program_that_never_ends_its_transaction(insert, p11, configure):
    configure("timeout = 1")
    card = insert()
    session = p11.start().open(login=True)
    key = session.one("01")
    with OtherProgram() as other:
        other.begin()
        assert session.logged_in
        with fails("DEVICE_ERROR"):
            session.sign(key)
    assert signs(session, card.state, key=key)


def test_the_login_survives_a_reset(insert, p11):
    card = insert()
    session = p11.start().open(login=True)
    key = session.one("01")
    with OtherProgram() as other:
        other.reset()
        card.selected = card.applets[-1]
        assert session.logged_in and signs(session, card.state, key=key)
        other.reset()
    assert signs(session, card.state, "9C", "02") and card.pins == [PIN] * 3


@pytest.mark.parametrize("profile", ["piv", "yubikey", "cac", "cac-v2"])
@pytest.mark.parametrize("number", [0, 1])
def test_a_select_that_slips_into_our_transaction(insert, p11, configure, profile, number):
    """Before each APDU in turn of a signature that has to restore the login."""
    configure("reuse_pin_for_signatures = true")
    card = insert(cards.issue(profile))
    session = p11.start().open(login=True)
    key = session.one(session.ids(ck.CKO_PRIVATE_KEY)[number])
    expected = session.sign(key)

    def slip_in(apdu, normal):
        if len(card.apdus) == position:
            normal(bytes.fromhex(SELECT_OTHER))
        return normal(apdu)

    card.on_apdu = slip_in
    for position in itertools.count(1):
        card.reset()
        card.clear()
        try:
            assert session.sign(key) == expected
        except Failure as failure:  # a reply cut in two looks like a broken card
            assert failure.code == "DEVICE_ERROR" and session.logged_in
            assert card.apdus[position - 1][1] == GET_RESPONSE
        assert all(secret.tries == 3 for secret in card.state.secrets.values())
        if len(card.apdus) < position:
            break
    assert position > 4


def test_a_card_that_never_knows_the_command_is_asked_twice(insert, p11):
    card = insert()
    session = p11.start().open()
    card.on_command = lambda command, normal: (
        refuse(0x6D00) if command.ins == VERIFY and command.data else normal(command)
    )
    with fails("DEVICE_ERROR"):
        session.login()
    assert card.pins == [PIN] * 2


def test_many_resets_while_we_wait_for_our_turn(insert):
    insert()
    env = readers.failing_pcsc("begin", 0x80100068) | {"FAIL_TIMES": "20"}
    assert "PIV AUTH" in pkcs11_tool("-O", env=env).out


def test_a_reset_that_shows_only_as_a_protocol_mismatch(insert):
    insert()
    env = readers.failing_pcsc("transmit", 0x8010000F) | {"FAIL_TIMES": "2"}
    assert "PIV AUTH" in pkcs11_tool("-O", env=env).out


@pytest.mark.parametrize("place", ["begin", "transmit"])
def test_endless_resets_end_in_an_error(insert, configure, place):
    configure("timeout = 1")
    insert()
    done = pkcs11_tool("-O", code=1, env=readers.failing_pcsc(place, 0x80100068))
    assert "CKR_DEVICE_ERROR" in done.err


def test_a_card_pulled_in_mid_operation(insert, pcscd, p11):
    card = insert()
    session = p11.start().open(login=True)
    key = session.one("01")

    def pull(command, normal):
        if command.ins == AUTHENTICATE:
            pcscd.pull()
        return normal(command)

    card.on_command = pull
    with fails("DEVICE_REMOVED"):
        session.sign(key)
    with fails("SESSION_HANDLE_INVALID"):
        session.find()
    with fails("TOKEN_NOT_PRESENT"):
        p11.open()
    insert(card.state)
    assert signs(p11.open(login=True), card.state)


@pytest.mark.parametrize("watching", [True, False])
def test_an_unplugged_reader_keeps_its_slot(insert, watching):
    """Debian's pcscd cannot drop a vpcd reader, so libpcsclite's stand-in does."""
    card = insert()
    script = f"""
from ctypes import c_ulong
from pathlib import Path
from support.p11 import Module, fails
p11 = Module().start()
session = p11.open(login=True)
event = lambda: p11.code("WaitForSlotEvent", 1, c_ulong(), None)
Path("unplugged").touch()
if {watching}:
    assert (event(), p11.slots(), p11.slots(False)) == ("OK", [], [0, 1])
Path("unplugged").rename("replugged")
assert (event(), event(), p11.slots()) == ("OK", "NO_EVENT", [0])
with fails("SESSION_HANDLE_INVALID"):
    session.find()
session = p11.open()
assert not session.logged_in and session.login().sign(session.one("01"))
"""
    python(script, env=readers.failing_pcsc("nothing", 0))
    assert card.pins == [PIN, PIN]


def test_insertion_and_removal_are_slot_events(insert, pcscd, p11):
    card = insert()
    assert event(p11.start()) == "NO_EVENT"
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(event, p11, 0)
        insert(index=1)
        assert waiting.result(10) == 1
        pcscd.remove(1)
        assert (event(p11), event(p11)) == (1, "NO_EVENT")
        waiting = pool.submit(event, p11, 0)
        with pytest.raises(TimeoutError):
            waiting.result(0.6)
        p11.Finalize(None)
        assert waiting.result(10) == "CRYPTOKI_NOT_INITIALIZED"
    assert not card.apdus


def test_the_module_outlasts_an_absent_or_restarted_pcscd(stopped_pcscd, p11):
    assert p11.start().slots(False) == []
    card = stopped_pcscd.start().insert(Card())
    session = p11.open(login=True)
    key = session.one("01")
    stopped_pcscd.stop()
    stopped_pcscd.start().insert(card)
    with fails("DEVICE_REMOVED"):
        session.sign(key)
    assert p11.slots(False) == [0, 1] and signs(p11.open(login=True), card.state)


def test_a_stuck_pcscd(insert, pcscd, p11, configure):
    configure("timeout = 1")
    card = insert()
    assert p11.start().slots() == [0]
    freeze(pcscd.process)
    assert p11.slots() == []
    pcscd.process.send_signal(signal.SIGCONT)
    assert signs(p11.open(login=True), card.state)


@pytest.mark.parametrize("known", [True, False])
def test_polling_sends_nothing(insert, p11, known):
    card = insert()
    if not known:
        card.on_command = lambda command, normal: refuse(0x6A82)
    info = c.create_string_buffer(1024)
    p11.start().code("GetTokenInfo", 0, info)
    card.clear()
    for _ in range(20):
        assert (p11.slots(), event(p11)) == ([0], "NO_EVENT")
        p11.GetSlotInfo(0, info)
        assert p11.code("GetTokenInfo", 0, info) == ("OK" if known else "TOKEN_NOT_RECOGNIZED")
        if known:
            p11.open().GenerateRandom(info, 32)
    assert not card.apdus


def test_beside_opensc_and_with_a_login_that_expires(insert, p11):
    card = insert()
    session = p11.start().open(login=True)
    for _ in range(2):
        pkcs11_tool("-O", module=opensc(), login=True)
        assert signs(session, card.state)
        card.piv.verified.clear()
        assert signs(session, card.state)
    assert card.state.secrets[0x80].tries == 3


def test_many_threads_on_two_cards(insert, p11):
    states = [insert(cards.issue(skip=9 * index), index).state for index in (0, 1)]
    p11.start()
    kept = [p11.open(slot, login=True) for slot in (0, 1)]

    def work(number):
        session, state = p11.open(number % 2), states[number % 2]
        done = signs(session, state) and decrypts(session, state, "9D", "03")
        session.CloseSession()
        return done

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(work, range(64)))
    assert all(session.logged_in for session in kept)


def test_a_slow_card_stalls_nothing_else(insert, p11):
    slow, quick = insert(), insert(cards.issue(skip=9), 1)
    reached, touched = threading.Event(), threading.Event()

    def wait_for_touch(command, normal):
        if command.ins == AUTHENTICATE:
            reached.set()
            touched.wait(25)
        return normal(command)

    slow.on_command = wait_for_touch
    session = p11.start().open(0, login=True)
    with ThreadPoolExecutor() as pool:
        signing = pool.submit(signs, session, slow.state)
        assert reached.wait(10)
        assert p11.slots() == [0, 1] and p11.token(0).label and p11.open(0).certificate("01")
        assert signs(p11.open(1, login=True), quick.state) and not signing.done()
        touched.set()
        assert signing.result()


def test_another_programs_slow_command_stalls_no_information_call(insert, p11):
    card, reached, finished = insert(), threading.Event(), threading.Event()
    session = p11.start().open()
    card.on_command = lambda command, normal: (reached.set(), finished.wait(25), normal(command))[
        -1
    ]
    with OtherProgram() as other, ThreadPoolExecutor() as pool:
        sending = pool.submit(other.send, SELECT_OTHER)
        assert (
            reached.wait(10) and p11.token().label and not session.logged_in and not sending.done()
        )
        finished.set()
