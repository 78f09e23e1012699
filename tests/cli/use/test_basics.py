"""status, export, virtual and demo, and what the command says when there is no card to use."""

import json
import os
import subprocess
import sys
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from pivp11.cli.main import main
from pivp11.virtual import state as card_state
from pivp11.virtual.issuing import authority
from support import cards
from support.cards import refuse
from support.checks import tool_signs
from support.pcscd import has_card
from support.tools import MODULE, cli, opensc, openssl, pkcs11_tool, run, wait_until


def one_sentence(*arguments):
    done = cli(*arguments, code=1)
    assert done.out == "" and done.err.count("\n") == 1
    return done.err


def test_module_path():
    assert cli("module-path").out == MODULE + "\n" and os.path.isabs(MODULE)


def test_status_of_a_nist_card(insert):
    insert(cards.shared_card("nist-04"))
    report = json.loads(cli("status", "--json").out)
    assert report["reader"] == "Virtual PCD 00 00"
    assert report["card_uuid"].startswith("a4eb5a09")  # as in its card verifiable certificate
    assert report["fascn"].startswith("3201-") and report["pin"]["tries_left"] == 3
    assert [key["slot"] for key in report["keys"]][3:6] == ["9E", "82", "83"]
    assert report["keys_without_certificate"] == ["94", "95"] and report["problems"] == {}
    text = cli("status").out
    assert report["holder"] in text and report["expires"] in text and "Retired Key 7" in text


def test_a_cards_text_stays_text(embed, p11):
    issuer = cards.new_issuer()
    state = issuer.issue()
    name = "\x1b]0;x\x07[red]\u202eEve\n"
    cards.put_certificate(
        state, "9A", authority.der(issuer.ca.certify(state.keys[0x9A].key.public_key, name))
    )
    embed(state)
    assert "\\x1b]0;x\\x07[red]\\u202eEve\\n" in cli("status").out
    assert json.loads(cli("status", "--json").out)["holder"] == name
    assert p11.start().token().label.decode().isprintable()


def test_export(embed):
    state = embed(cards.issue(retired=1))
    assert cli("export", "certificate", "82", "--der").stdout == cards.certificate_of(state, "82")
    assert cli("export", "certificate").out.count("BEGIN CERTIFICATE") == 5
    lines = cli("export", "ssh").out.splitlines()
    assert len(lines) == 3 and set(lines) < set(run("ssh-keygen", "-D", MODULE).out.splitlines())
    assert "Slot 83 has no certificate" in one_sentence("export", "certificate", "83")
    Path("taken").write_text("mine")
    assert "--force" in one_sentence("export", "ssh", "-o", "taken")
    assert Path("taken").read_text() == "mine"
    cli("export", "certificate", "77", code=2)


def test_no_pcscd(stopped_pcscd, p11):
    assert "start pcscd" in one_sentence("status")
    assert p11.start().slots(with_token=False) == []


def test_no_reader(stopped_pcscd):
    stopped_pcscd.start(readers=False)
    assert "No card reader" in one_sentence("status")


def test_choosing_among_cards(insert):
    assert "insert one" in one_sentence("status")
    first = insert()
    first.on_command = lambda command, normal: refuse(0x6A82)
    assert "neither a PIV card nor a CAC" in one_sentence("status")
    insert(cards.issue(holder="Second"), 1)
    assert "Second" in cli("status").out
    first.on_command = lambda command, normal: normal(command)
    assert "--reader" in one_sentence("status")
    assert "Second" in cli("status", "--reader", "00 01").out
    assert "choose from" in one_sentence("status", "--reader", "absent")


def test_a_virtual_card_keeps_its_counters(monkeypatch):
    assert "NOT FOR REAL SECRETS" in cli("virtual", "create", "card.json", "--retired", "1").err
    assert Path("card.json").stat().st_mode & 0o777 == 0o600
    assert "exists" in one_sentence("virtual", "create", "card.json")
    monkeypatch.setenv("PIVP11_VIRTUAL_CARD", "card.json")
    assert "CKR_PIN_INCORRECT" in pkcs11_tool("-O", "--login", "--pin", "654321", code=1).err
    assert json.loads(cli("status", "--json").out)["pin"]["tries_left"] == 2
    tool_signs(card_state.load("card.json"), "9A", "01")
    assert card_state.load("card.json").secrets[0x80].tries == 3


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not a virtual card"),
        (b'{"format": "pivp11 virtual card", "version": 1}', "lacks 'profile'"),
        (b'{"format": "pivp11 virtual card", "version": 2}', "newer pivp11"),
        (None, "does not exist"),
    ],
)
def test_a_bad_card_file(monkeypatch, p11, content, cause):
    if content is not None:
        Path("card.json").write_bytes(content)
    monkeypatch.setenv("PIVP11_VIRTUAL_CARD", "card.json")
    assert cause in one_sentence("status")
    code = p11.start().code("OpenSession", 0, 4, None, None, bytes(8))
    assert code == ("TOKEN_NOT_PRESENT" if content is None else "TOKEN_NOT_RECOGNIZED")


def test_virtual_serve(pcscd):
    cli("virtual", "create", "card.json")
    assert "No virtual reader" in one_sentence("virtual", "serve", "card.json", "--port", "9")
    command = [Path(sys.executable).with_name("pivp11"), "virtual", "serve", "card.json"]
    with subprocess.Popen(command) as server:
        try:
            wait_until(lambda: has_card(0), "the card")
            tool_signs(card_state.load("card.json"), "9A", "01", module=opensc())
        finally:
            server.terminate()


@pytest.mark.parametrize("options", [(), ("--card", "cac")])
def test_demo(home, options):
    out = cli("demo", *options).out
    assert ("CAC" in out) == bool(options)
    assert "verifies" in out and "The budget is approved." in out
    assert not list(home.iterdir())


def commands(group=main, path=()):
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        yield (*path, name), command
        if isinstance(command, click.Group):
            yield from commands(command, (*path, name))


def test_every_command_has_help_and_completes():
    found = list(commands())
    assert len(found) == len(dict(found)) > 30
    for path, command in found:
        assert command.help and "Usage:" in CliRunner().invoke(main, [*path, "--help"]).output
        for option in command.params:
            assert not isinstance(option, click.Option) or option.help or option.show_default, path
    env = {"_PIVP11_COMPLETE": "bash_complete", "COMP_WORDS": "pivp11 history ro", "COMP_CWORD": 2}
    assert cli(env=env).out == "plain,rotate\n"


@pytest.mark.parametrize(
    ("profile", "slots"), [("cac", ["9A", "9C"]), ("cac-v2", ["CAC1", "CAC2"])]
)
def test_status_says_which_certificate_to_choose(embed, profile, slots):
    embed(cards.issue(profile))
    chosen, shown = json.loads(cli("status", "--json").out)["choose"], cli("status").out
    assert [chosen[use]["slot"] for use in ("web_sites", "signing")] == slots
    pem = cli("export", "certificate", slots[0]).stdout
    serial = openssl("x509", "-noout", "-serial", stdin=pem).out.strip().partition("=")[2]
    (row,) = (line for line in shown.splitlines() if line.startswith("Web sites"))
    assert row.split()[2] == slots[0] and row.split()[-2].removeprefix("00") == serial


def test_status_names_no_other_certificate_in_place_of_a_damaged_one(embed):
    state = cards.issue("cac")
    state.objects[cards.tag_of("9A")] = b"\x53\x03\x70\x01\x30"
    embed(state)
    assert list(json.loads(cli("status", "--json").out)["choose"]) == ["signing"]
