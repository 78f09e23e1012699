"""The short cuts for a card seen before: each is taken, and none hides a change."""

from datetime import datetime
from functools import partial

import pytest
from cryptography import x509

from pivp11.cac import identifiers
from pivp11.containers import stored_certificate, telling_bytes
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki import library
from pivp11.iso7816 import simple_tlv, tlv
from pivp11.piv.standard import slots
from pivp11.virtual.issuing import authority, cac_issuer
from pivp11.virtual.state import Secret, StoredKey
from support import cards
from support.cards import GET_DATA, SELECT, SELECT_OTHER, VERIFY, Card, certificate_of
from support.checks import signs
from support.faults import FaultyReader, inserted
from support.link_model import full_size_card
from support.p11 import Module, fails


@pytest.fixture
def seen(p11):
    """What a new process sees of a card in this one, with no pcscd."""

    def look(card, job=shown):
        card.clear()
        with inserted(FaultyReader(card)):
            module = Module().start()
            try:
                return job(module.open())
            finally:
                module.Finalize(None)

    return look


def shown(session):
    return {each: session.certificate(each) for each in session.ids(ck.CKO_CERTIFICATE)}


def prefer_global_pin(state, tries=3):
    policy = tlv.encode(0x4F, bytes.fromhex("A000000308000010000100")), tlv.encode(0x5F2F, b"\x60 ")
    state.objects[0x7E] = tlv.encode(0x7E, *policy)
    state.secrets[0x00] = Secret(b"123456")
    state.secrets[0x00].tries = tries
    state.secrets[0x80].value = b"654321"


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("serial", [1, 0x2026122104400001, 1 << 150, None])
def test_a_certificate_for_a_new_key_shows(seen, monkeypatch, serial, compressed):
    """With the same serial number too, unless that is long and random."""
    if serial:
        monkeypatch.setattr(x509, "random_serial_number", lambda: serial)
    issuer = cards.new_issuer(algorithm="P-256")
    card = Card(issuer.issue())
    for number in (40, 41):
        monkeypatch.setattr(authority, "today", partial(datetime, 2000 + number, 1, 1))
        key = cards.pooled_key("P-256", number).public_key
        new = issuer.certify(slots.AUTHENTICATION, key)
        content = stored_certificate.encode(new, compressed)
        card.state.objects[cards.tag_of("9A")] = stored = tlv.encode(0x53, content)
        assert seen(card)["01"] == seen(card)["01"] == new
    offset = tlv.header(stored, tlv.header(stored)[1])[1]
    size = telling_bytes.telling_size(stored[:240], offset)
    assert size == 240 if serial else size <= (200 if compressed else 44)


@pytest.mark.parametrize("manner", ["ignores", "refuses", "corrects", "cuts"])
def test_cards_that_dislike_a_short_read(seen, manner):
    def bent(apdu, normal):
        if apdu[1] != GET_DATA or not apdu[-1]:
            return normal(apdu)
        whole = normal(apdu[:-1] + b"\0")
        if len(whole) > 2 and manner == "cuts":
            return whole[:-2][: apdu[-1]] + b"\x90\0"
        return {"refuses": b"\x67\0", "corrects": b"\x6c\0"}.get(manner, whole)

    def everything(session):
        assert signs(session.login(), card.state)
        return shown(session), len(session.find()), session.module.token().serial

    card = Card(full_size_card())
    expected = seen(card, everything)
    card.on_apdu = bent
    assert seen(card, everything) == expected
    cards.put_certificate(card.state, "9D", certificate_of(card.state, "9C"))
    assert seen(card)["03"] == expected[0]["02"]


def test_a_short_read_that_loses_its_end_is_not_believed(seen):
    def cut_once(apdu, normal):
        answer = normal(apdu)
        if apdu[1] == GET_DATA and apdu[-1]:
            card.on_apdu = lambda apdu, normal: normal(apdu)
            return answer[:40] + answer[-2:]
        return answer

    def card_id(_):
        return library.current().slots[0].card().token.main.card_id

    card = Card()
    card.on_apdu = cut_once
    assert seen(card, card_id) == seen(card, card_id)


def test_the_application_is_selected_when_another_answers(seen):
    card = Card()
    expected = seen(card)
    assert seen(card) == expected and not card.sent(SELECT)

    def log_in(session):
        card.transmit(bytes.fromhex(SELECT_OTHER))
        assert signs(session.login(), card.state)

    card.transmit(bytes.fromhex(SELECT_OTHER))
    assert seen(card) == expected and len(card.sent(SELECT)) == 1
    seen(card, log_in)
    assert len(card.pins) == 1


def test_two_cards_of_one_model(seen):
    both = Card(), Card(cards.issue(skip=10))
    for card in both * 2:
        assert seen(card)["01"] == certificate_of(card.state, "9A")


def test_the_pin_goes_where_the_card_says_now(seen):
    card = Card()
    seen(card)
    prefer_global_pin(card.state)
    assert seen(card, lambda session: signs(session.login(), card.state))
    assert [each.p2 for each in card.sent(VERIFY) if each.data] == [0x00]


def test_no_pin_is_sent_if_the_host_was_told_another_pins_tries(seen):
    card = Card()
    seen(card)
    prefer_global_pin(card.state, tries=1)
    with fails("DEVICE_REMOVED"):
        seen(card, lambda session: session.login())
    assert not card.pins
    assert seen(card, lambda session: session.module.token().flags) & ck.CKF_USER_PIN_FINAL_TRY


def test_keys_added_to_a_cac_and_removed(seen):
    issuer = cards.new_issuer("cac-v2")
    card = Card(issuer.issue())
    before, listed = seen(card), card.state.cac[identifiers.CCC_AID][0xDB00]
    key = cards.pooled_key("RSA-2048", 40)
    new = issuer.certify(slots.SIGNATURE, key.public_key)
    cac_issuer.add_key(card.state, 3, StoredKey(key.pkcs8), new)
    url = simple_tlv.encode(0xF3, cac_issuer.card_url(identifiers.dod_aid(0x103), 0x103, 4))
    card.state.cac[identifiers.CCC_AID][0xDB00] = listed + url
    assert seen(card) == seen(card) == before | {"0004": new}
    card.state.cac[identifiers.CCC_AID][0xDB00] = listed
    assert seen(card) == before


def test_a_cac_applet_that_starts_with_another_object(seen):
    card = Card(cards.issue("cac-v2"))
    aid = identifiers.dod_aid(0x101)
    card.state.cac[aid] = {
        0x1FF: card.state.cac[identifiers.dod_aid(0x100)][0x100]
    } | card.state.cac[aid]
    assert seen(card) == seen(card)
    assert seen(card, lambda session: signs(session.login(), card.state, "101", "0002"))
