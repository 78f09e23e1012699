"""Changing tokens that others made, or that other tools set up."""

import gzip
import hashlib
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography import x509

from pivp11.cryptoki import constants as ck
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Reply
from pivp11.keys.files import pem
from pivp11.piv.standard import slots
from pivp11.virtual.issuing import authority
from support import cards, quirks
from support.cards import AUTHENTICATE, Card, refuse, tag_of
from support.checks import signs
from support.mail import LETTER, encrypt, export, opened
from support.managing import ADMIN_KEY, certify, edit, keys_of
from support.p11 import fails
from support.tools import PIN, cli, converse, pkcs11_tool

NEW = "246813"


def yubikey(firmware=b"\5\7\1", **choices):
    state = cards.issue("yubikey", **{"algorithm": "P-256"} | choices)
    state.firmware = firmware
    return state


def retired_at(*minutes):
    maker = cards.new_issuer("yubikey", algorithm="P-256")
    state, start = maker.issue(), datetime(2020, 1, 1, 9, tzinfo=UTC)
    for slot, minute in zip(slots.RETIRED, minutes, strict=False):
        maker.add_key(state, slot, start=start + timedelta(minutes=minute))
    return state


def test_the_oldest_key_is_known_to_the_second(insert):
    state = insert(retired_at(10, 0, 20)).state
    before = keys_of(state)
    edit("history", "rotate", "--drop-oldest", "--force")
    assert set(before.values()) - set(keys_of(state).values()) == {before["83"]}


def test_a_tie_for_the_oldest_key_is_not_decided_by_force(insert):
    state = insert(retired_at(0, 0, 20)).state
    before, dropping = keys_of(state), ("history", "rotate", "--drop-oldest", "--force")
    assert "82 and 83 are equally old" in edit(*dropping, code=1).err
    assert "not in 84" in edit(*dropping, "--drop", "84", code=1).err
    assert keys_of(state) == before
    code, _ = converse(*dropping, "--admin-key-file", "admin", answers=[("Which?", "83")])
    assert code == 0 and set(before.values()) - set(keys_of(state).values()) == {before["83"]}


@pytest.mark.parametrize("status", [0x6F00, 0x6D00])
@pytest.mark.parametrize("after", [0, 1, 3])
def test_metadata_that_keeps_failing_never_lets_a_rotation_overwrite(insert, status, after):
    card, asked = insert(yubikey()), []

    def answer(command, normal):
        if command.ins == quirks.METADATA and card.piv.is_admin:
            asked.append(command)
            if len(asked) > after:
                return refuse(status)
        return normal(command)

    old, card.on_command = keys_of(card.state)["9D"], answer
    edit("history", "rotate", code=1)
    assert old in keys_of(card.state).values()
    card.on_command = lambda command, normal: normal(command)
    edit("history", "rotate")
    assert keys_of(card.state)["82"] == old != keys_of(card.state)["9D"]


def test_a_probe_that_keeps_failing_is_not_an_empty_slot(insert):
    card = insert()
    del card.state.objects[tag_of("9D")]
    is_probe = lambda command: command.ins == AUTHENTICATE and command.p2 == 0x9D  # noqa: E731
    card.on_command = lambda c, normal: refuse(0x6F00) if is_probe(c) else normal(c)
    assert "may hold" in edit("key", "generate", "9D", "--break-security-object", code=1).err
    assert not card.sent(0x47)


@pytest.mark.parametrize("firmware", [b"\5\7\1", b"\4\3\7"])
def test_a_key_that_arrives_after_the_question_is_not_destroyed(insert, firmware):
    card = insert(yubikey(firmware))
    key = card.state.keys.pop(0x9D)
    del card.state.objects[tag_of("9D")]

    def answer(command, normal):
        if command.data.endswith(b"\x5f\xc1\x06"):  # read between the question and the write
            card.state.keys[0x9D] = key
        return normal(command)

    card.on_command = answer
    assert "no longer as it was" in edit("key", "generate", "9D", code=1).err
    assert card.state.keys[0x9D] is key


@pytest.mark.parametrize("ins", [quirks.PUT_DATA, quirks.MOVE])
def test_a_write_that_did_not_happen_is_not_reported(insert, ins):
    card = insert(yubikey())
    before = keys_of(card.state)
    card.on_command = lambda c, normal: Reply(b"", 0x9000) if c.ins == ins else normal(c)
    assert "reported success, but" in edit("history", "rotate", code=1).err
    assert keys_of(card.state) == before


def test_canokey_retires_a_key_from_escrow(insert, home):
    card = insert(quirks.canokey(Card(yubikey(algorithm="RSA-2048"))))
    before = dict(card.state.objects)
    mail = encrypt(export(card.state, "9D"), "-outform", "DER")
    assert "history add" in edit("history", "rotate", code=1).err
    assert card.state.objects == before and not list(home.rglob("rotations/*/*"))
    assert "other software may not see" in edit("history", "add", "9D.pem").err
    edit("history", "rotate")
    assert opened(mail) == LETTER and keys_of(card.state)["9D"] != keys_of(card.state)["82"]
    assert "cannot be written" in edit("history", "repair", code=1).err


@pytest.mark.parametrize("generated", [True, False])
def test_pivapplet_cannot_describe_an_imported_key(insert, generated):
    card = insert(quirks.pivapplet(Card(yubikey(b"\5\4\0", algorithm="RSA-2048"))))
    card.state.keys[0x9D].generated = generated
    mail = encrypt(export(card.state, "9D"), "-outform", "DER")
    edit("history", "add", "9D.pem")
    edit("history", "rotate")
    assert opened(mail) == LETTER and keys_of(card.state)["9D"] != keys_of(card.state)["82"]
    assert "Warning" not in cli("status").out


def test_openfips201_has_room_for_the_certificate_after_a_placeholder(insert):
    def answer(command, normal):
        if command.ins == quirks.PUT_DATA:
            size = len(command.data)
            if size > first_sizes.setdefault(command.data[2:5], size):
                return refuse(0x6A84)
        return quirks.named(b"OpenFIPS201", command, normal(command))

    card, first_sizes = insert(yubikey()), {}
    card.on_command = answer
    edit("key", "generate", "82", "--algorithm", "P-256")
    der = certify(cards.public_of(card.state, "82"))
    edit("cert", "import", "82", "issued.pem")
    assert cards.certificate_of(card.state, "82") == der


def test_a_move_that_is_refused_late_is_undone(insert, home):
    card = insert(yubikey())
    before = dict(card.state.objects)
    is_move = lambda command: command.ins == quirks.MOVE and command.p2  # noqa: E731
    card.on_command = lambda c, normal: refuse(0x6D00) if is_move(c) else normal(c)
    assert "history add" in edit("history", "rotate", code=1).err
    assert card.state.objects == before and not list(home.rglob("rotations/*/*"))


@pytest.mark.parametrize("has_key", [False, True])
def test_openfips201_is_given_the_pin_before_each_probe_of_9c(insert, has_key):
    card = insert(quirks.openfips201(Card(cards.issue(algorithm="P-384"))))
    del card.state.objects[tag_of("9C")]
    key = card.state.keys[0x9C] if has_key else card.state.keys.pop(0x9C)
    edit("key", "generate", "9C", "--break-security-object", code=int(has_key))
    assert (card.state.keys[0x9C] is key) == has_key


def is_derived_from(state, pin):
    return state.admin_key == hashlib.pbkdf2_hmac("sha1", pin.encode(), quirks.SALT, 10_000, 24)


def test_a_derived_key_is_used_and_follows_the_pin(insert):
    state = insert(quirks.derive_admin_key(yubikey(b"\4\3\7"))).state
    pkcs11_tool("--change-pin", "--pin", PIN, "--new-pin", NEW)
    assert is_derived_from(state, NEW)
    cli("key", "generate", "82", "--algorithm", "P-256", env={"PIVP11_PIN": NEW})
    assert 0x82 in state.keys


def test_unblocking_does_not_strand_a_derived_key_unasked(insert, p11):
    state = insert(quirks.derive_admin_key(yubikey())).state
    state.secrets[0x80].tries = 0
    Path("puk").write_text("12345678")
    Path("new").write_text(NEW)
    unblock = "pin", "unblock", "--puk-file", "puk", "--new-pin-file", "new"
    assert "derived from the old PIN" in cli(*unblock, code=1).err
    with fails("ACTION_PROHIBITED"):
        p11.start().open(writable=True).SetPIN(b"unblock:12345678", 16, NEW.encode(), 6)
    assert state.secrets[0x80].tries == 0
    cli(*unblock, "--force")
    cli(*unblock, env={"PIVP11_PIN": PIN})  # remembered afterwards
    assert is_derived_from(state, NEW)


def test_a_salt_that_another_tool_left_behind_changes_nothing(insert):
    state = insert(quirks.derive_admin_key(yubikey())).state
    state.admin_key = key = os.urandom(24)
    pkcs11_tool("--change-pin", "--pin", PIN, "--new-pin", NEW)
    assert (state.admin_key, state.secrets[0x80].value) == (key, NEW.encode())


def test_a_pin_that_is_too_simple_is_named_and_keeps_the_derived_key(insert, p11):
    card = insert(quirks.derive_admin_key(yubikey()))
    card.on_command = lambda c, normal: refuse(0x6985) if c.ins == 0x24 else normal(c)
    Path("new").write_text("111111")
    done = cli("pin", "change", "--new-pin-file", "new", env={"PIVP11_PIN": PIN}, code=1)
    assert "complexity rule" in done.err
    with fails("PIN_INVALID"):
        p11.start().open(writable=True).SetPIN(PIN.encode(), 6, b"111111", 6)
    assert is_derived_from(card.state, PIN)


@pytest.mark.parametrize(("firmware", "step"), [(b"\5\7\1", 1), (b"\5\7\1", 2), (b"\4\3\7", 1)])
def test_an_administration_key_that_waits_for_a_touch(insert, p11, firmware, step):
    def answer(command, normal):
        is_admin = command.p2 == 0x9B
        if is_admin and command.ins == AUTHENTICATE and (step == 1 or len(command.data) > 4):
            return refuse(0x6982)
        reply = normal(command)
        data = reply.data.replace(b"\2\2\0\1", b"\2\2\0\2") if is_admin else reply.data
        return Reply(data, reply.status)

    card = insert(yubikey(firmware))
    card.on_command = answer
    assert "not touched" in edit("key", "generate", "82", code=1).err
    session = p11.start().open(writable=True)
    with fails("FUNCTION_CANCELED"):
        session.login(ADMIN_KEY, ck.CKU_SO)
    card.on_command = lambda command, normal: normal(command)
    assert session.login(ADMIN_KEY, ck.CKU_SO).state == ck.CKS_RW_SO_FUNCTIONS


def pin_first(card):
    """As PivApplet and OpenFIPS201, which want the PIN before they look for the key."""
    is_key = lambda command: command.ins == AUTHENTICATE and not card.piv.verified  # noqa: E731
    card.on_command = lambda c, normal: refuse(0x6982) if is_key(c) else normal(c)
    return card


def authority_for(key, name="Some CA"):
    extension = x509.BasicConstraints(ca=True, path_length=None)
    return authority.der(authority.Authority().certify(key, name, [extension]))


@pytest.mark.parametrize("bend", [lambda card: card, pin_first], ids=["YubiKey", "PIN first"])
def test_a_cas_certificate_is_no_key_unless_the_card_has_one(insert, p11, bend):
    state = yubikey(b"\5\2\7", algorithm="RSA-2048")
    cards.put_certificate(state, "82", authority_for(cards.pooled_key("RSA-2048", 40).public_key))
    cards.put_certificate(state, "83", authority_for(cards.pooled_key("P-256", 40).public_key))
    cards.put_certificate(state, "9A", authority_for(keys_of(state)["9A"]))
    card = insert(bend(Card(state)))
    session = p11.start().open()
    assert session.ids(ck.CKO_CERTIFICATE) == ["01", "02", "03", "04", "05", "06"]
    assert session.login().ids(ck.CKO_PRIVATE_KEY) == ["01", "02", "03", "04"]
    assert card.pins == [PIN] and signs(session, state)


@pytest.mark.parametrize("firmware", [b"\5\7\1", b"\5\2\7"])
def test_a_cas_certificate_goes_in_an_empty_slot_only(insert, p11, firmware):
    insert(yubikey(firmware))
    der = authority_for(cards.pooled_key("P-256", 40).public_key)
    Path("ca.pem").write_bytes(pem.encode("CERTIFICATE", der))
    assert "not for the key" in edit("cert", "import", "9A", "ca.pem", "--force", code=1).err
    edit("cert", "import", "82", "ca.pem")
    session = p11.start().open(login=True)
    assert session.certificate("05") == der and "05" not in session.ids(ck.CKO_PRIVATE_KEY)


def test_a_certificate_too_large_for_the_token_is_compressed(insert, p11):
    card = insert(yubikey())
    is_large = lambda command: command.ins == quirks.PUT_DATA and len(command.data) > 3052  # noqa: E731
    card.on_command = lambda c, normal: refuse(0x6A84) if is_large(c) else normal(c)
    names = x509.SubjectAlternativeName([x509.DNSName(f"h{n}.example.org") for n in range(210)])
    issued = authority.Authority().certify(keys_of(card.state)["9A"], "Large", [names])
    der = authority.der(issued)
    Path("large.der").write_bytes(der)
    edit("cert", "import", "9A", "large.der", "--force")
    stored = tlv.fields(tlv.find(card.state.objects[tag_of("9A")], 0x53))
    assert len(der) > 4000 and gzip.decompress(stored[0x70]) == der and stored[0x71] == b"\1"
    assert p11.start().open().certificate("01") == der


def test_a_blank_token_is_enrolled_through_pkcs11_tool(insert, p11):
    state = yubikey()
    state.keys.clear()
    state.objects.clear()
    insert(state)
    officer = "--login", "--login-type", "so", "--so-pin", ADMIN_KEY
    pkcs11_tool(*officer, "--keypairgen", "--key-type", "rsa:2048", "--id", "01")
    assert p11.start().token().flags & ck.CKF_LOGIN_REQUIRED and signs(p11.open(login=True), state)


def test_an_old_plan_is_no_consent_to_destroy_a_later_key(insert):
    card = insert(yubikey(b"\4\3\7"))
    edit("history", "add", export(card.state, "9D"))
    card.on_command = lambda c, normal: refuse(0x6F00) if c.ins == 0x47 else normal(c)
    edit("history", "rotate", code=1)
    card.on_command = lambda command, normal: normal(command)
    later = card.state.keys[0x9D] = yubikey(skip=20).keys[0x9D]
    for later.generated in (False, True):
        assert "destroys the key in slot 9D" in edit("history", "rotate", code=1).err
    assert card.state.keys[0x9D] is later


@pytest.mark.parametrize("status", [0x6F00, 0x6D00])
def test_a_second_fault_after_a_pin_change_strands_nothing(insert, status):
    def answer(command, normal):
        if command.ins == 0x20 and command.data and card.sent(0x24):
            return refuse(status)
        reply = normal(command)
        return refuse(0x0000) if command.ins == 0x24 else reply

    card = insert(quirks.derive_admin_key(yubikey()))
    card.on_command = answer
    Path("new").write_text(NEW)
    done = cli("pin", "change", "--new-pin-file", "new", env={"PIVP11_PIN": PIN}, code=1)
    assert "try the new one first" in done.err
    assert is_derived_from(card.state, NEW) and card.state.secrets[0x80].tries == 3
