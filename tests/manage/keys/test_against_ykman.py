"""What an owner used ykman for, checked against it."""

from pathlib import Path

import pytest
from cryptography import x509

from support import cards
from support.desk import Fault, Reader, command
from support.fault_jobs import shows
from support.mail import LETTER, encrypt, opened
from support.managing import ADMIN_KEY, edit, history_of, keys_of
from support.tools import PIN, cli
from support.ykman import plug_in, ykman


def yubikey(**choices):
    return cards.issue("yubikey", **{"algorithm": "P-256"} | choices)


def test_ykman_sees_what_we_move_and_delete_and_we_what_it_does(stopped_pcscd):
    state = plug_in(stopped_pcscd, yubikey()).state
    before, certificate = keys_of(state), cards.certificate_of(state, "9C")
    edit("key", "move", "9C", "83")
    assert ykman("piv", "certificates", "export", "83", "-", "-F", "DER").stdout == certificate
    assert ykman("piv", "keys", "export", "83", "-", "-F", "DER").stdout == before["9C"].spki
    assert history_of(state).on_card == 2 and cards.tag_of("9C") not in state.objects
    assert "destroys" in edit("key", "delete", "9E", code=1).err
    edit("key", "delete", "9E", "--force")
    ykman("piv", "keys", "info", "9e", code=1)
    ykman("piv", "keys", "move", "83", "9e", "-m", ADMIN_KEY)
    assert cli("export", "public-key", "9E", "--der").stdout == before["9C"].spki
    ykman("piv", "keys", "delete", "9e", "-m", ADMIN_KEY)
    assert "has no key" in edit("key", "move", "9E", "84", code=1).err


def test_ykman_reads_what_we_generate_and_we_what_it_does(stopped_pcscd):
    state = plug_in(stopped_pcscd, yubikey(algorithm="RSA-2048")).state
    edit("cert", "generate", "9D", "--subject", "CN=Owner", "--days", "30", "--force")
    Path("own.pem").write_bytes(ykman("piv", "certificates", "export", "9d", "-").stdout)
    made = x509.load_pem_x509_certificate(Path("own.pem").read_bytes())
    made.verify_directly_issued_by(made)
    assert (made.not_valid_after_utc - made.not_valid_before_utc).days == 30
    assert opened(encrypt("own.pem", "-outform", "DER")) == LETTER
    for name, tag in (("chuid", 0x5FC102), ("ccc", 0x5FC107)):
        old = state.objects[tag]
        edit("object", "generate", name, "--force")
        ours = cli("object", "read", name).stdout
        assert state.objects[tag] != old and ours.hex() in ykman("piv", "info").out
        ykman("piv", "objects", "generate", name, "-m", ADMIN_KEY)
        assert cli("object", "read", name).stdout != ours and "Warning" not in cli("status").out


def test_a_move_onto_a_key_asks_first():
    card = cards.Card(yubikey())
    before = keys_of(card.state)
    assert "destroys the P-256 key in slot 9D" in command("key move 9A 9D", card, code=1).stderr
    assert keys_of(card.state) == before
    command("key move 9A 9D --force", card, code=0)
    assert keys_of(card.state)["9D"] == before["9A"] and shows(card.state, "9D")


def test_a_certificate_follows_a_key_that_another_tool_moved():
    card = cards.Card(yubikey())
    certificate = cards.certificate_of(card.state, "9C")
    card.state.keys[0x83] = card.state.keys.pop(0x9C)
    command("key move 9C 83", card, code=0)
    assert cards.certificate_of(card.state, "83") == certificate
    assert cards.tag_of("9C") not in card.state.objects and history_of(card.state).on_card == 2


@pytest.mark.parametrize("line", ["key move 9C 83", "key delete 9C --force"])
@pytest.mark.parametrize("is_damaged", [False, True])
def test_a_certificate_that_is_not_the_keys_own_stays(line, is_damaged):
    card = cards.Card(yubikey())
    other = b"\x30\3odd" if is_damaged else cards.certificate_of(card.state, "9A")
    cards.put_certificate(card.state, "9C", other)
    command(line, card, code=0)
    assert cards.certificate_of(card.state, "9C") == other and 0x9C not in card.state.keys


def test_no_key_is_destroyed_for_a_move_that_finds_no_room():
    card = cards.Card(yubikey())
    before = keys_of(card.state)
    reader = Reader(card, Fault("6A84", ("DB3FFF5FC10B",)))
    assert "Nothing was changed" in command("key move 9A 9D --force", reader, code=1).stderr
    assert keys_of(card.state) == before


@pytest.mark.parametrize("ending", ["pulled", "pulled late", "interrupted late", "6F00"])
@pytest.mark.parametrize("skip", range(4))
def test_a_move_that_is_cut_short_is_finished(monkeypatch, ending, skip):
    monkeypatch.setenv("PIVP11_PIN", PIN)
    card = cards.Card(yubikey())
    key = keys_of(card.state)["9D"]
    command("key move 9D 82", Reader(card, Fault(ending, ("DB", "F682"), skip)), code=1)
    again = command("key move 9D 82", card)
    if again.exit_code:
        assert "history repair" in again.stderr
        command("history repair", card, code=0)
    assert keys_of(card.state)["82"] == key and shows(card.state, "82")
    assert cards.tag_of("9D") not in card.state.objects and history_of(card.state).on_card == 1
