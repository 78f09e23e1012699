"""One key in two slots opens mail through the slot that is meant for it, and signs as asked."""

import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from support import cards
from support.checks import encrypted, point_of
from support.p11 import ecdh, fails
from support.twins import with_twin


@pytest.mark.parametrize("profile", ["yubikey", "piv"])
@pytest.mark.parametrize(("slot", "key_id"), [("9C", "02"), ("9A", "01")])
@pytest.mark.parametrize("home_slot", ["9D", "82"])
def test_derivation_through_either_handle(embed, p11, profile, slot, key_id, home_slot):
    state = embed(with_twin(cards.issue(profile, algorithm="P-256", retired=1), home_slot, slot))
    session, peer = p11.start().open(login=True), ec.generate_private_key(ec.SECP256R1())
    for _ in range(3):
        made = session.make("DeriveKey", ecdh(point_of(peer)), session.one(key_id))
        assert session.get(made, "VALUE") == peer.exchange(ec.ECDH(), cards.public_of(state, slot))


def test_a_signature_with_9c_still_needs_consent(embed, p11):
    embed(with_twin(cards.issue("yubikey"), "9A", "9C"))
    session = p11.start().open(login=True)
    key = session.one("02")
    assert session.sign(key)
    with fails("USER_NOT_LOGGED_IN"):
        session.sign(key)
    assert session.flag(key, "ALWAYS_AUTHENTICATE")


@pytest.mark.parametrize("hidden", [True, False], ids=["twin not shown", "no twin"])
def test_without_a_twin_each_decryption_with_9c_needs_consent(embed, p11, configure, hidden):
    state = cards.issue()
    if hidden:
        configure('keys = ["9C"]')
        with_twin(state, "9D", "9C")
    embed(state)
    session, block = p11.start().open(login=True), encrypted(state, "9C", b"mail")
    assert session.decrypt(session.one("02"), block) == b"mail"
    with fails("USER_NOT_LOGGED_IN"):
        session.decrypt(session.one("02"), block)
