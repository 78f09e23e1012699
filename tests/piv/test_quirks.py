"""Cards and readers that depart from the standard, through real PC/SC."""

import itertools

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding

from pivp11.cryptoki import constants as ck
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Reply
from pivp11.virtual.issuing import issuer
from pivp11.virtual.state import Secret
from support import cards
from support.cards import AUTHENTICATE, GET_DATA, SELECT, Card, private_of, refuse, tag_of
from support.checks import decrypts, signs
from support.p11 import fails
from support.retired import MAIN_IDS


def works(p11, card):
    """Twice, since a known card is read differently."""
    for _ in range(2):
        session = p11.start().open(login=True)
        assert session.ids() == MAIN_IDS
        assert signs(session, card.state) and signs(session, card.state, "9C", "02")
        assert decrypts(session, card.state, "9D", "03")
    return True


def test_no_needless_select_ends_the_login(insert, p11):
    card = Card()
    del card.state.objects[0x7E]

    def forgetful(command, normal):
        if command.ins == SELECT:
            card.piv.deselect()
        return normal(command)

    card.on_command = forgetful
    insert(card)
    session = p11.start().open(login=True)
    card.clear()
    assert session.ids() == MAIN_IDS and not session.find(ID=b"\x24")
    assert signs(session, card.state) and decrypts(session, card.state, "9D", "03")
    assert not card.sent(SELECT) and not card.pins


def test_dropped_leading_zeros_are_put_back(insert, p11):
    def stripping(command, normal):
        reply = normal(command)
        if command.ins != AUTHENTICATE:
            return reply
        value = tlv.find(reply.data, 0x7C, 0x82).lstrip(b"\0")
        return Reply(tlv.encode(0x7C, tlv.encode(0x82, value)), reply.status)

    card = insert()
    card.on_command = stripping
    for data in (b"%d" % number for number in itertools.count()):
        expected = private_of(card.state, "9A").sign(data, padding.PKCS1v15(), hashes.SHA256())
        if expected[0] == 0:
            break
    session = p11.start().open(login=True)
    assert session.sign(session.one("01"), data) == expected
    assert decrypts(session, card.state, "9D", "03")


@pytest.mark.parametrize(
    ("policy", "reference"),
    [("6820", 0x00), ("6020", 0x00), ("6010", 0x80), ("4000", 0x80), ("4020", 0x80), (None, 0x80)],
)
def test_the_global_pin_is_used_only_where_preferred(insert, p11, policy, reference):
    state = cards.issue()
    state.secrets |= {0x80: Secret(b"888888"), 0x00: Secret(b"000000")}
    del state.objects[0x7E]
    if policy:
        issuer.put_discovery(state, bytes.fromhex(policy))
    insert(state)
    session = p11.start().open()
    with fails("PIN_INCORRECT"):
        session.login(state.secrets[reference ^ 0x80].value.decode())
    assert (state.secrets[reference].tries, state.secrets[reference ^ 0x80].tries) == (2, 3)
    assert signs(session.login(state.secrets[reference].value.decode()), state)


def test_a_t0_card_works(insert, p11):
    card = Card()
    card.state.atr = b"\x3b\x02\x14\x50"
    waiting = bytearray()
    statuses = set()

    def t0(apdu, normal):
        assert len(apdu) in (5, 5 + apdu[4])
        if apdu[1] == 0xC0:
            size = min(len(waiting), 256)
            if size == 256 or (apdu[4] or 256) == size:
                data, waiting[:] = bytes(waiting[:size]), waiting[size:]
                answer = data + (b"\x61\0" if waiting else b"\x90\0")  # 6100 may overstate
            else:
                answer = bytes([0x6C, size])
        else:
            answer = normal(apdu)
            while answer[-2] == 0x61:
                answer = answer[:-2] + normal(b"\0\xc0\0\0\0")
            waiting[:] = answer[:-2]
            answer = bytes([0x61, min(len(waiting), 256) % 256]) if waiting else answer
        statuses.add(answer[-2])
        return answer

    card.on_apdu = t0
    assert works(p11, insert(card))
    assert {0x61, 0x6C} <= statuses


@pytest.mark.parametrize("keeps_waiting", [True, False])
def test_a_card_that_minds_an_unfinished_reply_is_read_whole(insert, p11, keeps_waiting):
    card, pending = insert(), [False]

    def strict(apdu, normal):
        if pending[0] and apdu[1] != 0xC0:
            pending[0] = keeps_waiting
            return b"\x68\x83"
        answer = normal(apdu)
        pending[0] = answer[-2] == 0x61
        return answer

    card.on_apdu = strict
    assert works(p11, card)
    p11.start().open().ids()
    assert not pending[0]  # nothing is left to upset the next program


def test_a_full_block_that_ends_with_9000(insert, p11):
    def quiet(apdu, normal):
        answer = normal(apdu)
        reading = card.commands[-1].ins == GET_DATA
        return answer[:-2] + b"\x90\0" if reading and answer[-2] == 0x61 else answer

    card = insert()
    card.on_apdu = quiet
    assert works(p11, card)


def test_a_reply_longer_than_was_asked_is_taken(insert, p11):
    card = insert()
    card.on_apdu = lambda apdu, normal: normal(b"\0\xc0\0\0\0\0\0" if apdu[1] == 0xC0 else apdu)
    assert works(p11, card)


@pytest.mark.parametrize("block", [b"\x61\0", b"x" * 256 + b"\x61\0", b"x\x61\1", b"\x6c\x10"])
def test_an_endless_reply_costs_only_its_object(insert, p11, block):
    card, looping = insert(), [False]

    def endless(apdu, normal):
        if apdu[1] != 0xC0:
            looping[0] = tag_of("9C").to_bytes(3) in apdu
        return block if looping[0] else normal(apdu)

    card.on_apdu = endless
    assert p11.start().open().ids() == ["01", "03", "04"]
    assert len(card.apdus) < 1100


def test_wrong_and_blocked_pins(insert, p11):
    card = insert()
    session = p11.start().open()
    low, final, locked = (
        ck.CKF_USER_PIN_COUNT_LOW,
        ck.CKF_USER_PIN_FINAL_TRY,
        ck.CKF_USER_PIN_LOCKED,
    )
    assert not p11.token().flags & (low | final | locked)
    for pin, flags in (
        ("111111", low),
        ("111111", low),
        ("222222", low | final),
        ("333333", locked),
    ):
        with fails("PIN_LOCKED" if flags == locked else "PIN_INCORRECT"):
            session.login(pin)
        assert p11.token().flags & (low | final | locked) == flags
    assert card.pins == ["111111", "222222", "333333"]  # a rejected PIN is not sent again
    with fails("PIN_LOCKED"):
        session.login()
    assert p11.start().token().flags & locked


def test_an_unknown_card(insert, p11):
    card = insert()
    card.on_command = lambda command, normal: refuse(0x6A82)
    assert p11.start().slots() == [0]
    with fails("TOKEN_NOT_RECOGNIZED"):
        p11.token()
    with fails("TOKEN_NOT_PRESENT"):
        p11.open(1)


def test_a_nitrokey_gives_empty_metadata_and_a_shared_serial(insert, p11, configure):
    card = insert(cards.issue("yubikey"))
    card.state.serial = 0x0052F743
    card.on_command = lambda c, normal: Reply(b"", 0x9000) if c.ins == 0xF7 else normal(c)
    configure("hardware_serial = true")
    assert works(p11, card) and b"%d" % card.state.serial not in p11.token().serial
