"""Changing the PIN on a reader's keypad, through pcscd."""

import pytest

from pivp11.cryptoki import constants as ck
from support import cards, quirks, readers
from support.checks import signs
from support.p11 import fails
from support.pcscd import OtherProgram
from support.tools import PIN, cli, converse

NEW = "246813"


@pytest.fixture
def on_pad(stopped_pcscd):
    def put(state=None):
        card = readers.FeatureCard(state, pin_pad=True)
        return stopped_pcscd.start(readers.driver()).insert(card)

    return put


def pin_of(card):
    return card.state.secrets[0x80].value.decode(), card.state.secrets[0x80].tries


def test_each_ending_of_a_change(on_pad, p11):
    pad = on_pad()
    session = p11.start().open(login=True, writable=True)
    key = session.one("01")
    for pad.typed, pad.new, code in (
        (b"\x64\x01", None, "FUNCTION_CANCELED"),
        (PIN, (NEW, "111111"), "PIN_INVALID"),
        (PIN, ("12", "12"), "PIN_INCORRECT"),
    ):
        with fails(code):
            session.SetPIN(None, 0, None, 0)
    assert pin_of(pad) == (PIN, 3) and pad.prompts == 3
    pad.typed, pad.new = PIN, (NEW, NEW)
    session.SetPIN(b"", 0, b"", 0)
    assert signs(session, pad.state, key=key)
    with OtherProgram() as other:
        other.reset()
    with fails("USER_NOT_LOGGED_IN"):  # the kept PIN is the old one, and must not be sent
        session.sign(key)
    assert pin_of(pad) == (NEW, 3)
    with fails("PIN_INCORRECT"):
        session.SetPIN(None, 0, None, 0)
    assert pin_of(pad) == (NEW, 2) and p11.token().flags & ck.CKF_USER_PIN_COUNT_LOW


@pytest.mark.parametrize("profile", ["piv", "cac-v2"])
def test_the_command(on_pad, profile):
    pad = on_pad(cards.issue(profile))
    assert "On the reader" in cli("pin", "change").err
    assert pin_of(pad) == (NEW, 3) and pad.prompts == 1


def test_a_derived_administration_key_is_not_stranded(on_pad, p11):
    state = cards.issue("yubikey")
    quirks.derive_admin_key(state)
    pad, before = on_pad(state), state.admin_key
    with fails("ACTION_PROHIBITED"):
        p11.start().open(writable=True).SetPIN(None, 0, None, 0)
    answers = ("PIN: ", PIN), ("New PIN: ", NEW), ("confirmation: ", NEW)
    code, said = converse("pin", "change", answers=answers)
    assert code == 0 and "Type the PINs here" in said
    assert pin_of(pad) == (NEW, 3) and pad.prompts == 0 and state.admin_key != before


def test_a_pad_that_only_verifies(on_pad, p11):
    pad = on_pad()
    pad.changes = False
    session = p11.start().open(writable=True)
    with fails("FUNCTION_NOT_SUPPORTED"):
        session.SetPIN(None, 0, None, 0)
    session.SetPIN(PIN.encode(), 6, NEW.encode(), 6)
    assert pin_of(pad) == (NEW, 3) and pad.prompts == 0
