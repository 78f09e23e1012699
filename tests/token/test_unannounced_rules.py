"""Tokens from before metadata, whose keys can have any PIN or touch rule in any slot."""

import pytest

from pivp11.card.credential import PinRule
from support import cards
from support.cards import AUTHENTICATE, VERIFY, Card, refuse
from support.checks import signs
from support.p11 import fails, mechanism
from support.tools import PIN, cli


@pytest.fixture
def old_token(insert):
    def make(slot, rule, says_verified=True):
        state = cards.issue("yubikey")
        state.firmware, state.keys[slot].pin = b"\4\3\7", rule
        card = Card(state)
        if not says_verified:  # as before 4.3.2
            card.on_command = lambda c, normal: (
                refuse(0x63C3) if c.ins == VERIFY and not c.data and not c.p1 else normal(c)
            )
        return insert(card)

    return make


@pytest.mark.parametrize("rule", [PinRule.ONCE, PinRule.NEVER])
def test_9c_may_not_want_the_pin_each_time(old_token, p11, rule):
    card = old_token(0x9C, rule)
    session = p11.start().open(login=True)
    key = session.one("02")
    assert all(signs(session, card.state, "9C", key=key) for _ in range(4))
    assert len(card.pins) == 2 and not session.flag(key, "ALWAYS_AUTHENTICATE")


@pytest.mark.parametrize("says_verified", [True, False])
@pytest.mark.parametrize(("slot", "key_id"), [("9A", "01"), ("9C", "02"), ("9E", "04")])
def test_any_key_may_want_consent_each_time(old_token, p11, slot, key_id, says_verified):
    card = old_token(int(slot, 16), PinRule.ALWAYS, says_verified)
    session = p11.start().open()
    session.ids()
    key = session.login().one(key_id)
    assert signs(session, card.state, slot, key=key)
    for _ in range(2):
        with fails("USER_NOT_LOGGED_IN"):
            session.sign(key)
    assert session.flag(key, "ALWAYS_AUTHENTICATE")
    session.SignInit(mechanism("SHA256_RSA_PKCS"), key)
    session.consent()
    assert len(session.output("Sign", b"data", 4)) == 256


@pytest.mark.parametrize("says_verified", [True, False])
def test_a_lost_login_is_still_restored(old_token, p11, says_verified):
    card = old_token(0x9A, PinRule.ONCE, says_verified)
    session = p11.start().open(login=True)
    for _ in range(4):
        assert signs(session, card.state)
        card.piv.deselect()


def test_9e_may_want_the_pin(old_token, p11):
    card = old_token(0x9E, PinRule.ONCE)
    session = p11.start().open()
    with fails("USER_NOT_LOGGED_IN"):
        session.sign(session.one("04"))
    assert signs(session.login(), card.state, "9E", "04")
    session.Logout()
    assert (
        "REQUEST" in cli("cert", "request", "9E", "--subject", "CN=A", env={"PIVP11_PIN": PIN}).out
    )


@pytest.mark.parametrize(("slot", "key_id"), [("9A", "01"), ("9C", "02")])
def test_a_missed_touch_is_named_and_spends_no_consent(old_token, p11, slot, key_id):
    card = old_token(0x9E, PinRule.NEVER)
    session = p11.start().open(login=True)
    key = session.one(key_id)
    card.on_command = lambda c, normal: refuse(0x6982) if c.ins == AUTHENTICATE else normal(c)
    with fails("FUNCTION_CANCELED"):
        session.sign(key)
    card.on_command = lambda command, normal: normal(command)
    assert signs(session, card.state, slot, key=key)
    assert session.flag(key, "ALWAYS_AUTHENTICATE") == (slot == "9C")
