"""The PIN rules, against the reports that they answer."""

import pytest

from pivp11.card.credential import PinRule, TouchRule
from pivp11.cryptoki import constants as ck
from support import cards, readers
from support.cards import AUTHENTICATE, SELECT_OTHER, VERIFY, Card, refuse
from support.checks import signs
from support.p11 import fails, mechanism
from support.pcscd import OtherProgram
from support.tools import PIN, cli


def start_signing(session):
    session.SignInit(mechanism("SHA256_RSA_PKCS"), session.one("02"))


@pytest.mark.parametrize("interruption", [None, "00200080", SELECT_OTHER])
def test_nothing_uses_up_the_consent(insert, p11, interruption):
    card = insert()
    session = p11.start().open(login=True)
    assert signs(session, card.state, "9C", "02")
    start_signing(session)
    session.consent()
    card.clear()
    p11.token()
    assert session.logged_in and not card.apdus
    if interruption:
        with OtherProgram() as other:
            other.send(interruption)
    assert len(session.output("Sign", b"data", 4)) == 256
    assert [each.ins for each in card.commands[-2:]] == [VERIFY, AUTHENTICATE]


def test_an_abandoned_signature_does_not_jam_the_session(embed, p11):
    embed()
    session = p11.start().open(login=True)
    start_signing(session)
    start_signing(session)
    assert len(session.output("Sign", b"data", 4)) == 256


@pytest.mark.parametrize("keep_pin", ["true", "false"])
def test_a_login_covers_one_signature(insert, p11, configure, keep_pin):
    configure(f"keep_pin = {keep_pin}")
    card = insert()
    session = p11.start().open()
    session.ids()
    assert signs(session.login(), card.state, "9C", "02")
    with fails("USER_NOT_LOGGED_IN"):
        session.sign(session.one("02"))
    start_signing(session)
    session.consent()
    assert len(session.output("Sign", b"data", 4)) == 256
    session.Logout()
    assert signs(session.login(), card.state, "9C", "02")


def test_a_setting_lets_one_login_sign_many_times(embed, p11, configure):
    configure("reuse_pin_for_signatures = true")
    state = embed()
    session = p11.start().open(login=True)
    assert not session.flag(session.one("02"), "ALWAYS_AUTHENTICATE")
    assert all(signs(session, state, "9C", "02") for _ in range(3))


def test_a_wrong_consent_costs_one_try(insert, p11):
    card = insert()
    session = p11.start().open(login=True)
    start_signing(session)
    with fails("PIN_INCORRECT"):
        session.consent("999999")
    with fails("USER_NOT_LOGGED_IN"):
        session.output("Sign", b"data", 4)
    assert card.pins == [PIN, "999999"]


@pytest.mark.parametrize("typed", ["", "12"])
def test_a_refused_consent_fails_its_signature_and_leaves_the_login_unspent(embed, p11, typed):
    state = embed()
    session = p11.start().open(login=True)
    start_signing(session)
    with fails("PIN_INCORRECT"):
        session.consent(typed)
    with fails("USER_NOT_LOGGED_IN"):
        session.output("Sign", b"data", 4)
    assert signs(session, state, "9C", "02")


def test_a_consent_can_be_given_after_one_was_refused(embed, p11):
    embed()
    session = p11.start().open(login=True)
    start_signing(session)
    with fails("PIN_INCORRECT"):
        session.consent("999999")
    session.consent()
    assert len(session.output("Sign", b"data", 4)) == 256


@pytest.mark.parametrize("typed", [b"", b"12", b"999999"])
@pytest.mark.parametrize("user", [ck.CKU_USER, ck.CKU_CONTEXT_SPECIFIC])
def test_a_host_that_repeats_a_wrong_pin_is_stopped_and_can_begin_again(insert, p11, user, typed):
    card = insert()
    session = p11.start().open(login=user != ck.CKU_USER)
    if session.logged_in:
        start_signing(session)
    card.clear()
    sent = [typed.decode()] * (len(typed) == 6)
    codes = [p11.code("Login", session.handle, user, typed, len(typed)) for _ in range(12)]
    assert codes.index("FUNCTION_FAILED") == 9 + len(sent) and card.pins == sent
    assert codes.count("PIN_INCORRECT") == 11
    assert session.login(user=user).logged_in


def test_a_key_that_wants_the_pin_each_time_unannounced_still_needs_consent(embed, p11):
    state = cards.issue()
    state.keys[0x9A].pin = PinRule.ALWAYS
    embed(state)
    session = p11.start().open(login=True)
    assert signs(session, state)
    with fails("USER_NOT_LOGGED_IN"):
        session.sign(session.one("01"))


@pytest.fixture
def pad(stopped_pcscd):
    return stopped_pcscd.start(readers.driver()).insert(readers.FeatureCard(pin_pad=True))


def test_a_pin_pad_logs_in_and_its_failures_are_named(pad, p11):
    session = p11.start().open()
    assert p11.token().flags & ck.CKF_PROTECTED_AUTHENTICATION_PATH
    for typed, code in (
        (b"\x64\x01", "FUNCTION_CANCELED"),
        (b"\x64\x00", "FUNCTION_CANCELED"),
        (None, "DEVICE_ERROR"),
        ("654321", "PIN_INCORRECT"),
    ):
        pad.typed = typed
        with fails(code):
            session.login(None)
    pad.typed = PIN
    assert signs(session.login(None), pad.state)
    start_signing(session)
    session.consent(None)
    assert len(session.output("Sign", b"data", 4)) == 256
    assert pad.prompts == 6


def test_a_faulty_pin_pad_can_be_avoided(pad, p11, configure):
    pad.typed = None
    assert signs(p11.start().open(login=True), pad.state)
    configure('ignored_pin_pads = ["virtual pcd"]')
    assert not p11.start().token().flags & ck.CKF_PROTECTED_AUTHENTICATION_PATH
    assert pad.prompts == 0


@pytest.mark.parametrize(("slot", "key_id"), [("9A", "01"), ("9C", "02"), ("9E", "04")])
def test_a_missed_touch_cancels_and_sends_no_pin(insert, p11, monkeypatch, tmp_path, slot, key_id):
    monkeypatch.setenv("PIVP11_LOG", "log")
    card = Card(cards.issue("yubikey"))
    card.state.keys[int(slot, 16)].touch = TouchRule.ALWAYS
    card.on_command = lambda c, normal: refuse(0x6982) if c.ins == AUTHENTICATE else normal(c)
    insert(card)
    session = p11.start().open(login=True)
    with fails("FUNCTION_CANCELED"):
        session.sign(session.one(key_id))
    after = card.commands[card.commands.index(card.sent(AUTHENTICATE)[0]) + 1 :]
    assert not any(each.ins in (VERIFY, AUTHENTICATE) and each.data for each in after)
    assert session.logged_in and "Touch your key" in (tmp_path / "log").read_text()


def test_the_pin_goes_with_the_card(insert, pcscd, p11):
    card = insert()
    session = p11.start().open(login=True)
    key = session.one("01")
    pcscd.remove()
    other = insert(cards.issue(pin=b"777777"))
    with fails("DEVICE_REMOVED", "SESSION_HANDLE_INVALID"):
        session.sign(key)
    assert not p11.open().logged_in and not other.pins
    pcscd.remove()
    insert(card)
    assert not p11.open().logged_in and card.pins == [PIN]


@pytest.mark.parametrize("has_chuid", [True, False])
def test_a_swap_that_looks_like_a_reset_gets_no_pin(insert, p11, has_chuid):
    card, other = Card(), cards.issue(pin=b"777777")
    if not has_chuid:
        del card.state.objects[0x5FC102], other.objects[0x5FC102]
    insert(card)
    session = p11.start().open(login=True)
    key = session.one("01")
    vars(card.state).update(vars(other))
    with OtherProgram() as program:
        program.reset()
    with fails("DEVICE_REMOVED"):
        session.sign(key)
    assert card.pins == [PIN] and signs(p11.open().login("777777"), other)


def test_every_login_is_proved(insert, p11):
    card = insert()
    with OtherProgram() as other:
        assert other.send("0020008008" + PIN.encode().hex() + "FFFF") == "9000"
        session = p11.start().open()
        for pin in ("", "12345", "123456789"):
            with fails("PIN_INCORRECT"):
                session.login(pin)
        assert card.pins == [PIN] and not session.logged_in
        with fails("PIN_INCORRECT"):
            session.login("654321")


@pytest.mark.parametrize("tries", [3, 1])
def test_a_pin_that_another_program_changed(insert, p11, tries):
    card = insert()
    session = p11.start().open(login=True)
    key = session.one("01")
    card.state.secrets[0x80].value, card.state.secrets[0x80].tries = b"777777", tries
    card.piv.deselect()
    for _ in range(3):
        with fails("USER_NOT_LOGGED_IN"):
            session.sign(key)
    assert card.state.secrets[0x80].tries == max(tries - 1, 1) and not session.logged_in


@pytest.mark.parametrize("has_logout", [True, False])
def test_logout_locks_the_card(insert, p11, has_logout):
    card = insert()
    if not has_logout:
        card.on_command = lambda c, normal: refuse(0x6A86) if c.p1 == 0xFF else normal(c)
    session = p11.start().open(login=True)
    resets = card.resets
    session.Logout()
    assert not card.piv.verified and (card.resets == resets) == has_logout
    assert signs(session.login(), card.state)
    p11.Finalize(None)
    assert not card.piv.verified


@pytest.mark.parametrize("refusal", [0x6A81, 0x6D00])
def test_plain_contactless_offers_only_the_card_key(insert, p11, refusal):
    def limited(command, normal):
        if command.ins == VERIFY:
            return refuse(refusal)
        allowed = command.ins != cards.GET_DATA or command.data[2:].hex() in (
            "7e",
            "5fc102",
            "5fc101",
        )
        return normal(command) if allowed else refuse(0x6982)

    card = Card()
    card.state.atr, card.on_command = bytes.fromhex("3B80800101"), limited
    insert(card)
    session = p11.start().open()
    assert session.ids() == ["04"] and signs(session, card.state, "9E", "04")
    with fails("FUNCTION_FAILED"):
        session.login()
    assert not card.pins and "contact reader" in cli("doctor").out


def test_a_yubikey_signs_over_nfc(insert, p11):
    state = cards.issue("yubikey")
    state.atr = bytes.fromhex("3B8D80018073C021C057597562694B6579F9")
    insert(state)
    assert signs(p11.start().open(login=True), state)


def test_a_signature_never_spends_the_last_try(insert, p11):
    card = insert()
    session = p11.start().open(login=True)
    card.state.secrets[0x80].value, card.state.secrets[0x80].tries = b"777777", 1
    card.piv.deselect()
    with fails("USER_NOT_LOGGED_IN"):
        session.sign(session.one("02"))
    assert card.state.secrets[0x80].tries == 1


def test_a_host_that_starts_again_with_the_same_wrong_pin(insert, p11):
    secret = insert().state.secrets[0x80]
    for _ in range(4):
        with fails("PIN_INCORRECT"):
            p11.start().open().login("654321")
    assert secret.tries == 2
    secret.value, secret.tries = b"654321", 3
    assert p11.start().open().login("654321").logged_in


def test_consent_ends_with_the_login(insert, p11):
    insert()
    session = p11.start().open(login=True)
    start_signing(session)
    session.consent()
    session.Logout()
    with OtherProgram() as other:
        other.send("0020008008" + PIN.encode().hex() + "FFFF")
        with fails("USER_NOT_LOGGED_IN"):
            session.output("Sign", b"data", 4)


def test_a_logout_that_fails_says_so_and_is_tried_again(insert, p11, configure):
    configure("timeout = 1")
    card = insert()
    session = p11.start().open(login=True)
    resets = card.resets
    with OtherProgram() as other:
        other.begin()
        with fails("DEVICE_ERROR"):
            session.Logout()
    assert not session.logged_in
    p11.Finalize(None)
    assert not card.piv.verified and card.resets == resets
