import json
from dataclasses import replace

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding

from pivp11.cac import identifiers
from pivp11.cryptoki import constants as ck
from pivp11.iso7816 import simple_tlv
from pivp11.iso7816.apdu import Reply
from pivp11.virtual.issuing import cac_issuer
from support import cards
from support.cards import SELECT, Card, public_of, refuse
from support.checks import decrypts, signs, tool_signs
from support.p11 import fails, oaep, pss
from support.pcscd import OtherProgram
from support.retired import MAIN_IDS
from support.tools import PIN, cli, opensc

CAC_IDS = ["0001", "0002", "0003"]
READ_BUFFER = 0x52


def status():
    return json.loads(cli("status", "--json").out)


@pytest.mark.parametrize(
    ("profile", "model"),
    [
        ("cac-v1", "CACv1"),
        ("cac-v2", "CACv2"),
        ("cac-v2 with no CCC", "CACv2"),
        ("cac-pilot", "CAC contactless pilot"),
        ("cac-transitional", "CAC with transitional PIV"),
        ("alt", "Alt token"),
        ("alt-bare", "Alt token"),
    ],
)
def test_each_generation_lists_signs_and_decrypts(embed, p11, profile, model):
    state = cards.issue(profile.split()[0])
    if "no CCC" in profile:
        del state.cac[identifiers.CCC_AID]
    embed(state)
    report = status()
    assert (report["data_model"], report["pin"]["tries_left"], report["problems"]) == (model, 3, {})
    assert bool(report["expires"]) == (profile in ("cac-pilot", "cac-transitional"))
    session = p11.start().open(login=True)
    assert session.ids(ck.CKO_PRIVATE_KEY) == CAC_IDS
    assert signs(session, state, "100", "0001") and decrypts(session, state, "102", "0003")
    mask, sha = padding.MGF1(hashes.SHA256()), hashes.SHA256()
    signature = session.sign(
        session.one("0002"), b"x", pss("SHA256_RSA_PKCS_PSS", "SHA256", "SHA256", 32)
    )
    public_of(state, "101").verify(signature, b"x", padding.PSS(mask, 32), sha)
    block = public_of(state, "102").encrypt(b"y", padding.OAEP(mask, sha, None))
    assert session.decrypt(session.one("0003"), block, oaep("SHA256", "SHA256")) == b"y"


@pytest.mark.parametrize("profile", ["piv", "yubikey"])
def test_a_plain_card_is_not_probed(insert, p11, profile):
    card = insert(cards.issue(profile))
    p11.start().open(login=True).find()
    assert {each.data[:5].hex() for each in card.sent(SELECT)} == {"a000000308"}


def test_a_card_that_takes_only_class_00(insert, p11):
    card = insert(cards.issue("cac-v2"))
    card.on_command = lambda command, normal: refuse(0x6E00) if command.cla else normal(command)
    assert signs(p11.start().open(login=True), card.state, "100", "0001")


def test_the_chuid_alone_by_read_binary(insert):
    issuer = cards.new_issuer("cac-transitional")
    card = Card(issuer.issue())
    chuid = card.state.cac[identifiers.TRANSITIONAL_AID][0x3000]
    card.state.cac = {identifiers.TRANSITIONAL_AID: {0x3000: chuid + bytes(300)}}
    card.on_command = lambda c, normal: normal(c) if c.ins in (SELECT, 0xB0) else refuse(0x6D00)
    insert(card)
    report = status()
    assert (report["expires"], report["keys"]) == (str(issuer.expiry), [])
    assert report["problems"] == {
        "Contactless": "most keys are hidden; put the card in a contact reader"
    }
    assert "contact reader" in cli("doctor").out


def test_personal_data_is_private_and_read_on_request(insert, p11):
    card = insert(cards.issue("cac-transitional"))
    session = p11.start().open()
    assert not session.find(LABEL="Person Instance")
    session.login().ids()
    card.clear()
    labels = {session.get(each, "LABEL").decode(): each for each in session.find(CLASS=ck.CKO_DATA)}
    assert {"Personnel", "Cardholder Facial Image", "Security Object"} < set(labels)
    assert not card.sent(READ_BUFFER)
    assert session.get(labels["Person Instance"], "VALUE") == b"\x01\x0fTest Cardholder"


def test_a_further_key_in_a_chained_ccc_that_loops(embed, p11):
    issuer = cards.new_issuer("cac-v2")
    state = issuer.issue()
    state.cac[identifiers.dod_aid(0x103)] = {0x103: state.cac[identifiers.dod_aid(0x100)][0x100]}
    state.keys[0x103] = state.keys[0x100]
    following = simple_tlv.encode(0xFD, cac_issuer.card_url(identifiers.CCC_AID, 0xDB01))
    further = simple_tlv.encode(0xF3, cac_issuer.card_url(identifiers.dod_aid(0x103), 0x103, 4))
    state.cac[identifiers.CCC_AID][0xDB00] += following
    state.cac[identifiers.CCC_AID][0xDB01] = further + following
    embed(state)
    session = p11.start().open(login=True)
    assert session.ids() == [*CAC_IDS, "0004"] and signs(session, state, "103", "0004")
    assert "Card Capability Container: its chain of containers loops" in cli("doctor").out


@pytest.mark.parametrize(
    ("identifier", "name"),
    [(0x100, "Key CAC1"), (0xDB00, "Card Capability Container"), (0x9000, "Security Object")],
)
@pytest.mark.parametrize("fault", ["long", "huge", "cut short", "empty", "dribble"])
def test_a_bad_container_costs_only_itself(insert, p11, identifier, name, fault):
    def faulty(command, normal):
        reply = normal(command)
        if (
            command.ins != READ_BUFFER
            or card.applets[0]._object != identifier
            or command.data[0] != 2
        ):
            return reply
        is_more_than_length = command.data[1] > 2 and fault in ("empty", "dribble")
        if (command.p1, command.p2) != (0, 0) or is_more_than_length:
            return {
                "empty": Reply(b"", 0x9000),
                "dribble": replace(reply, data=reply.data[:1]),
            }.get(fault, reply)
        length = {"long": 5000, "huge": 0xFFFF, "cut short": 20}.get(fault)
        return (
            replace(reply, data=length.to_bytes(2, "little") + reply.data[2:]) if length else reply
        )

    card = insert(cards.issue("cac-transitional"))
    card.on_command = faulty
    session = p11.start().open(login=True)
    assert session.ids() == CAC_IDS[identifier == 0x100 :]
    assert signs(session, card.state, "101", "0002") and len(card.apdus) < 200
    assert f"{name}: " in cli("doctor").out


def test_a_v1_certificate_that_never_ends(insert, p11):
    card = insert(cards.issue("cac-v1"))
    card.on_command = lambda c, normal: (
        Reply(b"x", 0x6301) if c.ins == 0x36 and card.applets[0]._object == 0x101 else normal(c)
    )
    assert p11.start().open().ids() == ["0001", "0003"]


def test_a_swapped_cac_never_gets_the_pin(insert, p11):
    card = insert(cards.issue("alt"))
    session = p11.start().open(login=True)
    key = session.one("0001")
    vars(card.state).update(vars(cards.issue("alt", pin=b"777777")))
    with OtherProgram() as other:
        other.reset()
    with fails("DEVICE_REMOVED"):
        session.sign(key)
    assert card.pins == [PIN]


def test_a_dual_card_shows_each_key_once(insert, p11):
    card = insert(cards.issue("cac", retired=1))
    assert p11.start().slots() == [0] and status()["data_model"] == "CAC with end-point PIV"
    session = p11.open(login=True)
    for kind in (ck.CKO_CERTIFICATE, ck.CKO_PRIVATE_KEY):
        assert session.ids(kind) == [*MAIN_IDS, "05", "0001"]
    for _ in range(2):
        assert signs(session, card.state) and signs(session, card.state, "100", "0001")
        assert decrypts(session, card.state, "82", "05")
    assert session.get(session.find(LABEL="Personnel")[0], "VALUE")
    session.Logout()
    assert not card.applets[0].verified and not card.applets[1].verified


@pytest.fixture(params=[0x00, 0x80], ids=["CAC", "PIV"])
def silent_side(request, insert):
    """A dual card with a side that gives no count of tries, as libcacard's does not."""
    card = insert(cards.issue("cac"))

    def answer(command, normal):
        is_query = command.ins == cards.VERIFY and not command.data
        return cards.refuse(0x6A88) if is_query and command.p2 == request.param else normal(command)

    card.on_command = answer
    return card


def test_a_dual_card_signs_on_a_side_that_gives_no_count(silent_side, p11):
    session, state = p11.start().open(login=True), silent_side.state
    for _ in range(2):
        assert signs(session, state, "100", "0001") and signs(session, state)
    assert session.get(session.find(LABEL="Personnel")[0], "VALUE")


@pytest.mark.parametrize("key_id", ["0001", "01"])
def test_the_side_that_counts_guards_the_last_try_for_both(silent_side, p11, key_id):
    session = p11.start().open(login=True)
    key = session.one(key_id)
    with OtherProgram() as other:
        other.reset()
    silent_side.state.secrets[0x80].tries = 1
    with fails("USER_NOT_LOGGED_IN"):
        session.sign(key)
    assert silent_side.pins == [PIN]


def test_keys_are_matched_by_value_and_not_by_place(embed, p11):
    state = cards.issue("cac")
    first, third = (state.cac[identifiers.dod_aid(each)] for each in (0x100, 0x102))
    first[0x100], third[0x102] = third[0x102], first[0x100]
    state.keys[0x100], state.keys[0x102] = state.keys[0x102], state.keys[0x100]
    embed(state)
    session = p11.start().open(login=True)
    assert session.ids() == [*MAIN_IDS, "0003"] and signs(session, state, "102", "0003")


def test_the_cac_route_needs_the_pin_once(insert, p11, configure):
    configure("prefer_cac_signature = true")
    card = insert(cards.issue("cac"))
    session = p11.start().open(login=True)
    assert not session.flag(session.one("02"), "ALWAYS_AUTHENTICATE")
    assert all(signs(session, card.state, "9C", "02") for _ in range(4))
    assert len(card.sent(0x42)) >= 8 and card.pins == [PIN, PIN]


def test_opensc_can_use_the_other_side_meanwhile(insert, p11, tmp_path):
    card = insert(cards.issue("cac"))
    (tmp_path / "opensc.conf").write_text("app default { card_drivers = cac; }")
    session = p11.start().open(login=True)
    for _ in range(2):
        tool_signs(card.state, "101", "0002", module=opensc(), env={"OPENSC_CONF": "opensc.conf"})
        assert signs(session, card.state) and signs(session, card.state, "100", "0001")
    assert card.state.secrets[0x80].tries == 3


def test_the_cac_side_is_left_alone_over_contactless(embed, p11):
    embed(replace(cards.issue("cac"), atr=bytes.fromhex("3B80800101")))
    assert p11.start().open().ids() == MAIN_IDS
