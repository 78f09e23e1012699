"""Each step of a change, against the faults that it is there for."""

import json
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from pivp11.cryptoki import constants as ck
from support import cards
from support.cards import Card, tag_of
from support.desk import Fault, Reader, Terminal, command, plugged, read_only_disk
from support.fault_jobs import shows
from support.managing import ADMIN_KEY, certify, edit, history_of, keys_of
from support.owner import things
from support.owner_jobs import meddle
from support.owning import blank, is_protected, keep_unmarked
from support.p11 import fails
from support.pcscd import READERS, OtherProgram
from support.steps import (
    CHANGE,
    GENERATE,
    INIT,
    NEW,
    derived,
    other_keys,
    refused,
    token,
    write_secrets,
)
from support.tools import PIN, cli, run


@pytest.fixture(autouse=True)
def secrets(home, monkeypatch):
    write_secrets(monkeypatch)


@pytest.mark.parametrize("line", ["token reset --force", CHANGE, "cert request 9A --subject CN=a"])
def test_a_token_that_another_program_holds_may_be_the_one(insert, line):
    held, free = insert(token()), insert(token(), index=1)
    before = things(free.state)
    with OtherProgram(exclusive=True):
        assert "holds the card exclusively" in cli(*line.split(), code=1).err
        assert things(free.state) == before and not free.pins and not free.sent(0x24)
        assert READERS[0] in cli("status").err
        cli(*line.split(), "--serial", free.state.serial)
    assert not held.pins


@pytest.mark.parametrize("line", ["export face", "object read printed", "verify --offline"])
def test_no_command_sends_the_pin_to_a_token_that_may_be_the_wrong_one(line):
    free = token()
    assert command(line, Reader(token(), is_held=True), free).exit_code and not free.pins


@pytest.mark.parametrize("option", ["--serial", "--reader"])
@pytest.mark.parametrize("value", ["", " "])
def test_an_unset_variable_chooses_no_token(option, value):
    card = token()
    command(["token", "reset", "--force", option, value], card, code=2)
    assert not card.apdus


@pytest.mark.parametrize("status", ["6999", "6D00", "6F00"])
def test_a_yubikey_that_will_not_be_selected_may_be_the_one(status):
    free = token()
    command("token reset --force", Reader(token(), Fault(status, ("A4",))), free, code=1)
    assert not free.pins


# Plan
@pytest.mark.parametrize("status", ["6A80", "6A86", "6B00", "6A82", "6A88"])
@pytest.mark.parametrize("skip", [0, 1, 3])
def test_a_token_that_describes_nothing_has_no_empty_slots(status, skip):
    card = token(retired=1)
    del card.state.objects[tag_of("82")]
    key, fault = card.state.keys[0x82], Fault(status, ("F7",), skip)
    command("key generate 82 --algorithm P-256", Reader(card, fault), code=1)
    command(f"history add {other_keys(1)}", Reader(card, fault))
    assert card.state.keys[0x82] is key


@pytest.mark.parametrize("generated", [False, True])
def test_init_destroys_no_key_that_an_old_token_cannot_list(generated):
    card = Card(blank("4.3.7"))
    key = card.state.keys[0x9A] = token(generated=generated).state.keys[0x9A]
    command(INIT + " --force", card, code=int(not generated))
    assert card.state.keys[0x9A] is key and (not generated or shows(card.state, "9A"))


@pytest.mark.parametrize(
    "line", [GENERATE, "cert delete 9A", "object delete cert-9a", "history rotate", "token reset"]
)
def test_nothing_is_written_unless_the_old_certificate_is_kept(line):
    with read_only_disk():
        assert "Read-only file system" in refused(line + " --force", token())


def test_a_read_only_disk_stops_no_change_that_needs_none():
    with read_only_disk():
        command("key generate 82 --algorithm P-256", token(), code=0)


def test_a_token_that_cannot_keep_its_key_is_not_asked_to_try_again():
    said = refused(INIT, Reader(Card(blank()), Fault("6A82", ("DB3FFF5FFF00",))))
    assert "no place" in said and "again" not in said


@pytest.mark.parametrize("status", ["6F00", "6A80", "6A88", "6D00", "6982"])
@pytest.mark.parametrize(
    "names", [("FD", "CB3FFF5FFF00"), ("CB3FFF5FFF0",), ("87039B",)], ids=" ".join
)
def test_a_derived_key_that_cannot_be_seen_is_not_stranded(status, names):
    refused(CHANGE, Reader(derived(), Fault(status, names)))


@pytest.mark.parametrize("skip", [0, 1])
def test_two_refused_challenges_do_not_make_a_derived_key_somebody_elses(skip):
    refused(CHANGE, Reader(derived(), Fault("6A80", ("87039B",), skip, times=3)))


@pytest.mark.parametrize("firmware", ["5.7.1", "4.3.7"])
@pytest.mark.parametrize("skip", range(4))
def test_a_key_that_the_card_will_not_judge_is_not_deleted_as_stale(firmware, skip):
    card, fault = token(firmware), Fault("6A80", ("87039B",), skip, times=3)
    keep_unmarked(card.state)
    Path("admin").write_text(card.state.admin_key.hex())
    refused("object delete printed --force --admin-key-file admin", Reader(card, fault))


def test_a_key_that_the_card_will_not_judge_is_not_called_wrong():
    said = refused(GENERATE + " --force", Reader(token(), Fault("6A80", ("87039B",))))
    assert "6A80" in said and "is wrong" not in said


def test_rights_that_a_select_has_ended_are_had_again():
    card, is_stuck = token(), [False]

    def answer(sent, normal):
        """For the administrator, reading Key History spoils every read until the next SELECT."""
        if sent.ins == cards.SELECT:
            card.piv.is_admin = is_stuck[0] = False
        if sent.ins == 0xCB and sent.data[2:] == b"\x5f\xc1\x0c" and card.piv.is_admin:
            is_stuck[0] = not card.sent(0xDB) or card.commands[-2].ins != 0xDB
        return cards.refuse(0x6F00) if is_stuck[0] and sent.ins == 0xCB else normal(sent)

    card.on_command = answer
    command(f"history add {other_keys(1)}", card, code=0)
    assert history_of(card.state).on_card == 1


def test_a_stored_key_that_cannot_be_read_does_not_make_the_pin_wrong(p11, capfd):
    card, fault = token(), Fault("6F00", ("CB3FFF5FC109",))
    keep_unmarked(card.state)
    with plugged(Reader(card, fault)), fails("DEVICE_ERROR"):
        p11.start().open(writable=True).login(PIN, ck.CKU_SO)
    said = refused("key generate 82 --algorithm P-256", Reader(card, fault))
    assert "--admin-key-file" in said and "6F00" in said + capfd.readouterr().err


@pytest.mark.parametrize("firmware", ["5.7.1", "4.3.7"])
@pytest.mark.parametrize(("tag", "slot"), [("5FC105", "9A"), ("5FC10A", "9C"), ("5FC10C", "")])
def test_a_token_that_cannot_be_read_can_be_reset(firmware, tag, slot):
    card = token(firmware)
    result = command("token reset --force", Reader(card, Fault("6F00", (f"CB3FFF{tag}",))), code=0)
    assert not card.state.keys
    assert not slot or f"Slot {slot} cannot be read, so it was not seen" in result.stderr


def test_an_old_token_is_tried_with_the_factorys_key():
    command("key generate 82 --algorithm P-256", token("4.3.7"), code=0)


@pytest.mark.parametrize("line", [INIT, "key generate 9A --force"])
def test_an_algorithm_that_a_yubikey_lacks_is_refused_before_any_write(line):
    card = Card(blank("5.4.3"))
    assert "has no Ed25519 keys" in refused(line + " --algorithm Ed25519", card)
    assert not card.sent(0x47)


def test_a_yubikey_that_will_not_move_a_key_still_gets_its_flag():
    card = Card(blank())
    command(INIT, Reader(card, Fault("6D00", ("F6",))), code=0)
    assert is_protected(card.state)


# Consent
def test_a_resumed_rotation_keeps_a_certificate_that_came_since():
    card = token()
    command("history rotate", Reader(card, Fault("pulled", ("47",))), code=1)
    renewed = certify(cards.public_of(card.state, "82"))
    command("cert import 82 issued.pem --force", card, code=0)
    command("history rotate", card, code=0)
    assert cards.certificate_of(card.state, "82") == renewed


def test_a_new_key_that_has_got_its_certificate_is_retired_by_the_next_rotation():
    card = token()
    command("history rotate", Reader(card, Fault("pulled", ("DB3FFF5FC10B",))), code=1)
    certify(cards.public_of(card.state, "9D"))
    command("cert import 9D issued.pem --force", card, code=0)
    key = keys_of(card.state)["9D"]
    command("history rotate", card, code=0)
    assert keys_of(card.state)["83"] == key


@pytest.mark.parametrize("fault", [Fault("6F00", ("F6FF",)), Fault("pulled", ("F6FF",))])
def test_a_saved_plan_is_no_consent(fault):
    card = token(retired=3)
    command("history rotate --drop-oldest --force", Reader(card, fault), code=1)
    meddle("empties", "83", card.state)
    before = keys_of(card.state)
    command("history rotate", card, code=0)
    assert set(before.values()) < set(keys_of(card.state).values())


@pytest.mark.parametrize("options", ["", "--algorithm P-384"])
@pytest.mark.parametrize(
    ("fault", "by_hand"),
    [("pulled", "fills"), ("pulled", "pivp11"), ("6F00", "makes a bare key in"), ("6A80", "fills")],
)
def test_a_rotation_that_was_finished_by_hand_is_not_finished_again(fault, by_hand, options):
    card = token()
    command("history rotate", Reader(card, Fault(fault, ("47",))), code=1)
    if by_hand == "pivp11":
        command("key generate 9D --algorithm P-256 --force", card, code=0)
    else:
        meddle(by_hand, "9D", card.state)
    before = keys_of(card.state)
    command(f"history rotate --force {options}", card, code=0)
    after = keys_of(card.state)
    assert after["83"] == before["9D"] and after["9D"].algorithm == (options[-5:] or "P-256")


@pytest.mark.parametrize("ending", ["pulled", "pulled late"])
@pytest.mark.parametrize("names", [("F682",), ("47",)])
def test_a_plan_of_version_1_is_finished(home, ending, names):
    card = token()
    old = keys_of(card.state)["9D"]
    command("history rotate", Reader(card, Fault(ending, names)), code=1)
    (saved,) = home.rglob("rotations/v2/*")
    fields = {name: each for name, each in json.loads(saved.read_text()).items() if name != "made"}
    saved.write_text(json.dumps(fields))
    saved.parent.rename(saved.parent.with_name("v1"))
    command("history rotate", card, code=0)
    assert keys_of(card.state)["82"] == old and 0x83 not in card.state.keys
    assert shows(card.state, "9D") and not list(home.rglob("rotations/*/*"))


# Write
def test_a_key_file_that_appears_at_a_prompt_is_not_replaced():
    card = token()
    card.state.admin_key = bytes(24)
    terminal = Terminal({"Admin": "00" * 24}, meanwhile=lambda: Path("made").write_text("theirs"))
    assert "made exists" in refused("token admin-key --generate -o made", card, terminal=terminal)
    assert Path("made").read_text() == "theirs"


@pytest.mark.parametrize("firmware", ["5.7.1", "4.3.7"])
@pytest.mark.parametrize("line", ["key generate 83 --algorithm P-256", "history repair"])
def test_key_history_counts_what_was_filled_at_a_prompt(firmware, line):
    card = token(firmware, retired=1)
    card.state.admin_key = bytes(24)
    cards.put_history(card.state, b"\xc1\1\0\xc2\1\0\xfe\0")
    terminal = Terminal({"Admin": "00" * 24}, meanwhile=lambda: meddle("fills", "85", card.state))
    command(line, card, terminal=terminal, code=0)
    assert history_of(card.state).on_card == 4


@pytest.mark.parametrize("firmware", ["5.7.1", "4.3.7"])
@pytest.mark.parametrize("line", ["cert import 9A issued.pem", GENERATE])
def test_a_key_that_was_replaced_at_a_prompt_is_left_alone(firmware, line):
    card = token(firmware)
    certify(cards.public_of(card.state, "9A"))
    terminal = Terminal(meanwhile=lambda: meddle("makes a bare key in", "9A", card.state))
    command(line, card, terminal=terminal, code=1)
    assert not card.sent(0xDB) and not card.sent(0x47)


@pytest.mark.parametrize("line", [CHANGE, "cert request 9A --subject CN=a"])
def test_a_last_try_that_is_left_after_a_prompt_is_asked_about(monkeypatch, line):
    monkeypatch.delenv("PIVP11_PIN")
    card = token()
    secret = card.state.secrets[0x80]
    terminal = Terminal({"PIN": "000000"}, False, lambda: setattr(secret, "tries", 1))
    command(line, card, terminal=terminal, code=1)
    assert secret.tries == 1


@pytest.mark.parametrize("kind", [ck.CKO_PRIVATE_KEY, ck.CKO_CERTIFICATE])
def test_a_handle_destroys_no_later_object(p11, configure, kind):
    configure("allow_overwrite = true")
    card = token()
    with plugged(Reader(card)):
        session = p11.start().open(writable=True).login(ADMIN_KEY, ck.CKU_SO)
        handle = session.one("01", kind)
        meddle("fills", "9A", card.state)
        before = things(card.state)
        with fails("ACTION_PROHIBITED"):
            session.DestroyObject(handle)
    assert things(card.state) == before


@pytest.mark.parametrize("firmware", ["5.7.1", "4.3.7"])
@pytest.mark.parametrize("status", ["6A80", "6F00"])
@pytest.mark.parametrize("start", ["key import 82", "key import 9A --force", "history add"])
def test_a_key_that_is_refused_leaves_no_trace(firmware, status, start):
    card = token(firmware)
    before = things(card.state)
    command(f"{start} {other_keys(1)}", Reader(card, Fault(status, ("FE",))), code=1)
    assert things(card.state) == before


# Tell
def test_a_key_whose_public_half_never_comes_has_still_replaced_the_old():
    card = token()

    def answer(apdu, normal):
        is_rest = apdu[1] == cards.GET_RESPONSE and card.commands[-1].ins == 0x47
        return b"\x69\x85" if is_rest else normal(apdu)

    card.on_apdu = answer
    said = command("key generate 9A --force", card, code=1).stderr
    assert "This changed the key in 9A" in said and tag_of("9A") not in card.state.objects


def test_no_message_has_the_owner_throw_away_the_only_key():
    card, pulled = token(), Fault("pulled late", ("FF",))
    command("token admin-key --generate -o made", Reader(card, pulled), code=1)
    again = "token admin-key --new-key-file made --admin-key-file admin"
    assert "old key" not in command(again, Reader(card, Fault("pulled", ("87",))), code=1).stderr
    protect = "token admin-key --protect --admin-key-file made"
    assert "Keep the old" in command(protect, Reader(card, Fault("pulled", ("FF",))), code=1).stderr


def test_a_reset_that_may_have_happened_names_the_secrets():
    reader = Reader(token(), Fault("pulled late", ("FB",)))
    for secret in reader.card.state.secrets.values():
        secret.tries = 0
    assert "are 123456 and" in command("token reset --force", reader, code=1).stderr
    assert not reader.card.state.keys


def test_a_guess_is_not_advised_on_the_last_try():
    card = token()
    card.state.secrets[0x80].tries = 1
    said = command(CHANGE + " --force", Reader(card, Fault("pulled", ("24",))), code=1).stderr
    assert "look at its tries first" in said and "new one first" not in said


@pytest.mark.parametrize("line", [CHANGE, "history rotate", "token retries 5 5 --force"])
def test_a_change_whose_report_cannot_be_printed_is_still_told(embed, line):
    embed(token().state)
    program = Path(sys.executable).with_name("pivp11")
    said = run("sh", "-c", f"exec $0 {line} >/dev/full <&-", program, code=1).err
    assert "The change is complete." in said and "again" not in said


@pytest.mark.parametrize("line", ["cert generate 9A --subject CN=a", GENERATE, "cert delete 9A"])
def test_a_token_that_only_its_certificate_tells_apart_is_still_known_when_that_changes(line):
    card = token("4.3.7")
    del card.state.objects[0x5FC102]
    for skip in range(3):
        fault = Fault("interrupted late", ("DB",), skip)
        said = command(line + " --force", Reader(card, fault)).stderr
        assert "not known" not in said and not card.piv.is_admin


def test_a_key_that_cannot_be_printed_is_not_taken(embed):
    embed(token().state)
    line = "unset PYTHONUNBUFFERED; exec $0 token admin-key --generate >/dev/full"
    said = run("sh", "-c", line, Path(sys.executable).with_name("pivp11"), code=1).err
    assert "Nothing was changed" in said and "Exception" not in said


def test_init_says_what_it_changed_before_its_pin_was_refused():
    said = command(INIT, Reader(Card(blank()), Fault("6985", ("24",))), code=1).stderr
    assert "This changed" in said and "the administration key" in said and "the key in 9A" in said
    assert "nothing was changed" not in said.lower()


@pytest.mark.parametrize("ending", ["pulled late", "interrupted late"])
@pytest.mark.parametrize(
    ("line", "advice"),
    [
        (CHANGE, "try the new one first"),
        ("pin change-puk --puk-file puk --new-puk-file new", "try the new one first"),
        ("pin unblock --puk-file puk --new-pin-file new", "try the new one first"),
        ("token retries 5 5 --force", "probably now 123456"),
    ],
)
def test_a_secret_that_may_have_changed_is_not_to_be_tried_again(ending, line, advice):
    said = command(line, Reader(token(), Fault(ending, ("24", "2C", "FA"))), code=1).stderr
    assert advice in said and "again" not in said


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize("ins", [0xFF, 0x24])
def test_a_signal_in_a_pin_change_strands_no_key_in_silence(insert, number, ins):
    card, has_ended = insert(derived()), threading.Event()
    key = card.state.admin_key

    def answer(command, normal):
        if command.ins == ins and len(card.sent(ins)) == 1:
            process.send_signal(number)
            has_ended.wait(0.5)  # the signal comes while the card works
        return normal(command)

    card.on_command = answer
    program = Path(sys.executable).with_name("pivp11")
    # A background job inherits an ignored SIGINT, and one under nohup an ignored SIGHUP.
    line = ["env", "--default-signal", program, *CHANGE.split()]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        said = process.stderr.read()
    has_ended.set()
    assert process.returncode == (1 if number == signal.SIGINT else -number)
    if ins == 0xFF:
        assert "Nothing was changed" in said and card.state.admin_key == key
    else:
        assert "follows the new PIN" in said and card.state.secrets[0x80].value == NEW.encode()
    assert not card.piv.is_admin


def test_the_administrators_rights_end_while_a_browser_keeps_the_card_powered(insert, p11):
    card, delete = insert(token()), "00DB3FFF075C035FC1055300"
    with OtherProgram() as browser:
        edit("key", "generate", "82", "--algorithm", "P-256")
        assert not card.piv.is_admin
        session = p11.start().open(writable=True).login(ADMIN_KEY, ck.CKU_SO)
        assert not card.piv.is_admin
        session.DestroyObject(session.one("02", ck.CKO_CERTIFICATE))
        with OtherProgram() as other:
            assert other.send(delete) == "6982" and browser.result == 0
