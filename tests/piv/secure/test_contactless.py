import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from pivp11.iso7816.apdu import Reply
from pivp11.keys.digests import SHA256, SHA384
from pivp11.piv.secure import cvc
from pivp11.virtual.issuing import issuer as issuing
from pivp11.virtual.issuing import secure_issuer
from support import cards
from support.cards import AUTHENTICATE, SELECT_OTHER, VERIFY
from support.checks import decrypts, signs, tool_decrypts, tool_signs
from support.p11 import fails
from support.pcscd import OtherProgram
from support.retired import MAIN_IDS
from support.tools import PIN, cli, pkcs11_tool
from support.verdicts import having, trusting, verify

CODE = secure_issuer.CODE.decode()


@pytest.fixture
def paired(monkeypatch):
    monkeypatch.setenv("PIVP11_PAIRING_CODE", CODE)


@pytest.fixture
def card(insert):
    card = insert(cards.issue("contactless", retired=1))
    yield card
    assert not any(secret.encode() in apdu for apdu in card.apdus for secret in (PIN, CODE))


@pytest.mark.parametrize("intermediate", [False, True])
@pytest.mark.parametrize("suite", [2, 7])
def test_pkcs11_tool_signs_and_decrypts(insert, paired, suite, intermediate):
    issuer = cards.new_issuer("contactless", retired=1, intermediate_cvc=intermediate)
    state = issuer.issue()
    if suite == 7:
        for each in issuer.add_secure_messaging(state, suite).items():
            issuing.put(state, *each)
    assert cvc.parse(state.cvc).scheme.digest is (SHA256 if suite == 2 else SHA384)
    card = insert(state)
    tool_signs(state, "9A", "01")
    tool_signs(state, "9C", "02")
    assert tool_decrypts(state, "82", "05")
    assert {c.p1 for c in card.sent(AUTHENTICATE) if c.p2 == 4} == {0x27 if suite == 2 else 0x2E}
    assert {c.cla for c in card.sent(VERIFY)} == {0x0C} and 0x1C in {apdu[0] for apdu in card.apdus}


@pytest.mark.parametrize(("code", "cause"), [("", "pin pair"), ("00000000", "code is wrong")])
def test_without_the_code(card, p11, monkeypatch, code, cause):
    monkeypatch.setenv("PIVP11_PAIRING_CODE", code)
    session = p11.start().open()
    assert session.ids() == ["04"] and signs(session, card.state, "9E", "04")
    assert session.find(LABEL="Card Holder Unique Identifier")
    with fails("FUNCTION_FAILED"):
        session.login("654321")
    assert cause in cli("status").out and cause in cli("history", "show", code=1).err
    assert cause in cli("doctor").out and card.state.secrets[0x80].tries == 3


@pytest.mark.parametrize(("policy", "shown"), [(b"\x4c\0", 5), (b"\x40\0", 1)])
def test_a_card_that_needs_no_code_or_has_no_vci(card, p11, policy, shown):
    issuing.put_discovery(card.state, policy)
    assert len(p11.start().open().ids()) == shown


def test_the_code_from_the_configuration(card, p11, configure):
    configure(f'pairing_code = "{CODE}"')
    assert signs(p11.start().open(login=True), card.state)


def test_pin_pair(embed, p11, home):
    state = cards.issue("contactless")
    embed(replace(state, atr=issuing.CONTACT_ATR))
    done = cli("pin", "pair", env={"PIVP11_PIN": PIN})
    (stored,) = (home / ".local/share/pivp11/pairing/v1").iterdir()
    assert stored.stat().st_mode & 0o077 == 0 and CODE not in done.out + done.err
    embed(state)
    assert signs(p11.start().open(login=True), state)
    embed(cards.issue("contactless"))
    assert p11.start().open().ids() == ["04"]


def test_it_is_set_up_again(card, p11, paired):
    session = p11.start().open(login=True)
    with OtherProgram() as other:
        for disturb in (
            lambda: pkcs11_tool("-O"),  # which makes a channel of its own
            lambda: other.send(SELECT_OTHER),
            card.piv.verified.clear,
            other.reset,
        ):
            disturb()
            assert signs(session, card.state)
            disturb()
            assert decrypts(session, card.state, "9D", "03")
    assert session.ids() == [*MAIN_IDS, "05"] and card.state.secrets[0x80].tries == 3


@pytest.mark.parametrize("attack", ["altered", "replayed", "plain"])
def test_a_forged_reply_is_refused(card, p11, paired, attack):
    session, recorded = p11.start().open(login=True), []
    key = session.one("01")

    def forge(command, normal):
        recorded.append(reply := normal(command))
        if len(recorded) == 1 or command.p2 != 0x9A:
            return reply
        altered = replace(
            reply, data=reply.data[:20] + bytes([reply.data[20] ^ 1]) + reply.data[21:]
        )
        return {"altered": altered, "replayed": recorded[0], "plain": Reply(b"", 0x9000)}[attack]

    card.on_command = forge
    assert signs(session, card.state, key=key)
    with fails("DEVICE_ERROR"):
        session.sign(key)
    card.on_command = lambda command, normal: normal(command)
    assert signs(session, card.state, key=key)


def test_a_forged_error_never_sends_a_pin_twice(card, p11, paired):
    def forge(command, normal):
        reply = normal(command)
        has_pin = command.ins == VERIFY and command.p2 == 0x80 and len(command.data) > 10
        return Reply(b"", 0x6988) if has_pin else reply

    session = p11.start().open()
    card.on_command = forge
    with fails("DEVICE_ERROR"):
        session.login("654321")
    assert card.state.secrets[0x80].tries == 2


@pytest.mark.parametrize("fault", ["cryptogram", "certificate", "signer", "refusal"])
def test_a_failure_never_falls_back_to_plain(card, p11, paired, fault):
    other = cards.issue("contactless")
    if fault == "cryptogram":
        card.state.keys[0x04] = other.keys[0x04]
    elif fault == "certificate":
        card.state.keys[0x04], card.state.cvc = other.keys[0x04], other.cvc
    elif fault == "signer":
        del card.state.objects[0x5FC122]
    else:
        card.on_command = lambda c, normal: Reply(b"", 0x6A81) if c.p2 == 4 else normal(c)
    with fails("DEVICE_ERROR"):
        p11.start().open()
    assert "Secure messaging failed" in cli("doctor", code=1).out and not card.sent(VERIFY)


@pytest.mark.parametrize("words", ["unblock --new-pin-file", "change-puk --new-puk-file"])
def test_the_puk_never_crosses_contactless(card, paired, words):
    Path("puk").write_text("12345678")
    Path("new").write_text("22222222")
    done = cli("pin", *words.split(), "new", "--puk-file", "puk", code=1)
    assert "contact reader" in done.err and not card.sent(0x2C) and not card.sent(0x24)
    assert "contact reader" in cli("pin", words.split()[0], code=1).err  # before any prompt


def test_contact_pays_nothing_unless_asked(insert, p11, configure):
    plain, offering = (
        insert(),
        insert(replace(cards.issue("contactless"), atr=issuing.CONTACT_ATR), 1),
    )
    p11.start()
    for slot, card in enumerate((plain, offering)):
        shutil.rmtree(Path.home() / ".cache", ignore_errors=True)  # the two share an ATR
        assert signs(p11.open(slot, login=True), card.state)
    assert [each.ins for each in offering.commands] == [each.ins for each in plain.commands]
    configure("secure_messaging_on_contact = true")
    p11.start()
    offering.clear()
    assert signs(p11.open(1, login=True), offering.state)
    assert {each.cla for each in offering.sent(VERIFY)} == {0x0C}


@pytest.mark.parametrize("atr", [issuing.CONTACT_ATR, issuing.CONTACTLESS_ATR])
def test_verify_checks_the_certificate(embed, paired, atr):
    issuer = cards.new_issuer("contactless", intermediate_cvc=True)
    state = embed(replace(issuer.issue(), atr=atr))
    options = trusting(issuer.ca)
    assert "Secure messaging signer path" in having("passed", verify(*options, code=0))
    for each in secure_issuer.add(state, issuer.signer, bytes(range(16)), "P-256", False).items():
        issuing.put(state, *each)
    embed(state)
    assert list(having("failed", verify(*options, code=1))) == [
        "Card verifiable certificate identifiers"
    ]
    stranger = cards.new_issuer("contactless")
    for each in secure_issuer.add(state, stranger.signer, issuer.ids.guid, "P-256", False).items():
        issuing.put(state, *each)
    embed(state)
    assert "Secure messaging signer path" not in having("passed", verify(*options, code=3))
