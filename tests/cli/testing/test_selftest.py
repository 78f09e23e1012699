"""`selftest` proves a card, and is safe on an agency's."""

import json
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
from click.testing import CliRunner

from pivp11.card.credential import PinRule, TouchRule
from pivp11.cli.main import main
from pivp11.piv import placeholder_certificate
from pivp11.virtual.issuing import extras
from support import cards, readers
from support.cards import AUTHENTICATE, VERIFY, Card
from support.desk import Fault, Reader, Terminal, command
from support.installation import NOBODY, Installation
from support.managing import keys_of
from support.owner import things
from support.owning import blank
from support.pcscd import OtherProgram
from support.selftest import selftest
from support.tools import PIN, cli, converse

READS = {0xA4, 0xCB, 0xC0, 0x20, 0x87, 0xFD, 0xF8, 0xF7, 0x52, 0x56, 0x4C, 0x42, 0x36, 0xB0}


def small(profile="piv", **choices):
    return Card(cards.issue(profile, algorithm="P-256", **choices))


def having(result, steps):
    return [name for name in steps if steps[name]["result"] == result]


@pytest.mark.parametrize("profile", ["cac", "yubikey"])
def test_each_key_is_tried_and_nothing_is_written(insert, home, profile):
    card = insert(cards.issue(profile, retired=2))
    before = things(card.state)
    code, shown = converse("selftest", "--report", "report", answers=[("PIN (", PIN)])
    assert code == 0 and shown.count("PIN (") == 1 and PIN not in shown
    rows = [line.split()[:2] for line in shown.splitlines() if " passed " in line]
    for wanted in ("sign 9A", "sign 9C", "decrypt 9D", "sign 9E", "decrypt 83", "restore passed"):
        assert wanted.split() in rows
    assert ["sign", "CAC1"] in rows or profile != "cac"
    assert "0 failed, 0 skipped." in shown and things(card.state) == before
    assert {apdu[1] for apdu in card.apdus} <= READS and set(card.pins) == {PIN}
    assert not any(each.p2 == 0x9B for each in card.sent(AUTHENTICATE))
    assert not card.piv.verified and not list(home.iterdir())


def test_the_login_is_restored_after_a_real_reset_and_the_cache_saves_apdus(insert):
    card, order = insert(cards.issue()), []
    card.on_command = lambda sent, normal: (order.append((card.resets, sent)), normal(sent))[1]
    done = cli("selftest", "--json", env={"PIVP11_PIN": PIN})
    steps = {each["step"]: each for each in json.loads(done.out)["steps"]}
    assert len({resets for resets, sent in order if sent.ins == VERIFY and sent.data}) == 2
    assert steps["cache"]["apdus"] < steps["identify"]["apdus"] + steps["list"]["apdus"]


def test_another_user_tests_the_second_of_two_cards(insert, public):
    first, second = insert(small()), insert(small("yubikey"), index=1)
    installed, env = Installation.for_everyone(public), {"PIVP11_PIN": PIN, "HOME": "/nowhere"}
    options = {"wrapper": NOBODY, "env": env, "cwd": "/"}
    assert "several cards" in installed.cli("selftest", code=1, **options).err
    with OtherProgram():  # or pcscd would switch the card off and on, when it is idle
        resets = first.resets
        done = installed.cli("selftest", "--serial", second.state.serial, **options)
        assert " 0 failed" in done.out and first.resets == resets
    assert not first.pins and not first.sent(AUTHENTICATE)


@pytest.mark.parametrize("tries", [0, 1])
def test_the_last_try_is_never_used(tries):
    card = small()
    card.state.secrets[0x80].tries = tries
    steps = selftest(card, "--report", "report")
    assert not card.pins and having("passed", steps)[1:] == ["identify", "list", "sign 9E", "cache"]


@pytest.mark.parametrize("line", ["selftest", "cert request 9A --subject CN=a"])
def test_the_last_try_is_seen_on_the_side_of_a_dual_card_that_tells_it(monkeypatch, line):
    monkeypatch.setenv("PIVP11_PIN", "999999")
    card = Card(cards.issue("cac"))
    card.state.secrets[0x80].tries = 1
    is_count = lambda c: (c.ins, c.p2, c.data) == (VERIFY, 0x80, b"")  # noqa: E731
    card.on_command = lambda c, normal: cards.refuse(0x6A86) if is_count(c) else normal(c)
    command(line, card)
    assert not card.pins


def test_an_empty_pin_file_starts_no_login():
    state = cards.issue("yubikey", algorithm="P-256")
    extras.make_model(state, "bio")
    card = Card(state)
    Path("empty").touch()
    assert "no PIN was given" in command("selftest --pin-file empty", card, code=0).stdout
    assert not card.pins


def test_a_blank_token_is_not_said_to_be_proved():
    said = command("selftest", Card(blank()), code=0).stdout
    assert "proves little" in said and "saves nothing" in said


def test_a_question_that_resets_the_card_is_named_and_loses_no_report():
    reader = Reader(small("yubikey"), Fault("reset", ("F70096",)))
    steps = selftest(reader, "--report", "report", code=1)
    assert having("failed", steps) == ["questions"] and "00 F7 00 96" in Path("report").read_text()


@pytest.mark.parametrize("at", [30, 130, 170])
def test_ctrl_c_is_not_blamed_on_the_card(insert, at):
    card = insert(cards.issue(retired=4))

    def answer(apdu, normal):
        if len(card.apdus) == at:
            process.send_signal(signal.SIGINT)
        return normal(apdu)

    card.on_apdu = answer
    line = ["env", "--default-signal", Path(sys.executable).with_name("pivp11"), "selftest"]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "start_new_session": True}
    with subprocess.Popen([*line, "--report", "report", "--no-pin"], **options) as process:
        said = process.stdout.read().decode()
    assert (process.returncode, said.strip()) == (1, "Aborted!") and not Path("report").exists()


def test_a_try_that_goes_at_the_prompt_is_noticed():
    card = small()
    terminal = Terminal(
        {"PIN": PIN}, meanwhile=lambda: setattr(card.state.secrets[0x80], "tries", 1)
    )
    assert selftest(card, pin=None, terminal=terminal)["login"]["detail"] == "one try is left"
    assert not card.pins


def test_a_wrong_pin_is_sent_once():
    card = small()
    steps = selftest(card, "--report", "report", pin="999999", code=1)
    assert card.pins == ["999999"] and having("failed", steps) == ["login"]
    assert "tries left: 2" in steps["login"]["note"] and "999999" not in Path("report").read_text()


@pytest.mark.parametrize("how", ["no terminal", "Enter", "--no-pin"])
def test_without_a_pin_the_rest_is_done(monkeypatch, how):
    card, options = small(), ["--no-pin"] * (how == "--no-pin")
    monkeypatch.setenv("PIVP11_PIN", PIN * len(options))
    terminal = Terminal({"PIN": ""}) if how == "Enter" else None
    steps = selftest(card, *options, pin=None, terminal=terminal)
    assert not card.pins and having("passed", steps) == ["identify", "list", "sign 9E", "cache"]


def test_a_touch_is_announced_before_it_is_needed(monkeypatch):
    card, said = small("yubikey"), []
    card.state.keys[0x9D].touch = TouchRule.ALWAYS
    monkeypatch.setattr(
        "pivp11.cli.testing.selftest_steps.say",
        lambda text, **_: said.append((text, card.sent(AUTHENTICATE))),
    )
    selftest(card)
    ((text, before),) = said
    assert "9D needs a touch" in text and all(each.p2 != 0x9D for each in before)


def test_an_old_token_that_cannot_say_its_rules_has_them_found():
    state = cards.issue("yubikey", algorithm="P-256")
    extras.make_model(state, "4")
    state.keys[0x9D].pin, state.keys[0x9E].pin = PinRule.ALWAYS, PinRule.ONCE
    assert selftest(Card(state))["derive 9D"]["pin"] == "always"
    result = command("selftest", Card(state), code=0)
    assert "cannot say which keys need a touch" in result.stderr and " 0 failed" in result.stdout


def test_a_bare_key_on_a_standard_card_is_tried_only_as_its_slot_allows():
    card = small("yubikey")
    extras.make_model(card.state, "openfips201")
    card = Card(card.state)
    for slot, key in keys_of(card.state).items():
        cards.put_certificate(card.state, slot, placeholder_certificate.make(key, "Owner"))
    steps = selftest(card)
    assert {"derive 9D", "sign 9E"} <= set(steps) and not {"sign 9D", "derive 9E"} & set(steps)


def test_a_pin_pad_is_asked_once(stopped_pcscd):
    card = readers.FeatureCard(cards.issue(algorithm="P-256"), pin_pad=True)
    stopped_pcscd.start(readers.driver()).insert(card)
    code, shown = converse("selftest", "--report", "report", answers=[])
    assert code == 0 and card.prompts == 1 and "0 failed, 2 skipped" in shown


def test_settings_that_hide_keys_or_forget_the_pin_do_not_weaken_it(configure):
    configure('keys = ["9A"]\nkeep_pin = false\ncache = false\nsigning_keys_only = true')
    assert not having("skipped", steps := selftest(small())) and "derive 9D" in steps


def test_a_failure_names_its_cause_and_the_report():
    card = small()
    card.on_command = lambda c, normal: cards.refuse(0x6581) if c.p2 == 0x9D else normal(c)
    Path("pin").write_text(PIN)
    result = command("selftest --pin-file pin", card, code=1)
    assert "derive 9D: The card refused to use key 9D (status 6581)" in result.stdout
    assert "--report" in result.stderr


@pytest.mark.parametrize("path", ["pin", "nowhere/report"])
def test_a_report_that_cannot_be_written_is_refused_first(path):
    card = small()
    Path("pin").write_text(PIN)
    command(f"selftest --report {path}", Reader(card), code=1)
    assert not card.apdus and Path("pin").read_text() == PIN


def test_a_readers_whole_name_stands_for_no_longer_one():
    names = ["Reader 1", "Reader 10"]
    with mock.patch("pivp11.readers.Readers.poll", lambda _: {names[0]: None, names[1]: (0, 0)}):
        result = CliRunner().invoke(main, ["selftest", "--reader", names[0]])
    assert result.exit_code == 1 and "no card in the reader" in result.output


def test_a_mistake_in_the_settings_is_told_once(insert, configure):
    configure("no_such_setting = 1")
    insert(small())
    assert cli("selftest", "--no-pin").err.count("no_such_setting") == 1
