"""What 0.1.0 offered still works, and what it stored still opens.

Its folder holds files as that release wrote them. They are never regenerated.
"""

import os
from pathlib import Path

import pytest

from pivp11.virtual import state as card_state
from support import released
from support.mail import LETTER, counts, decrypt, opened
from support.managing import edit, history_of, keys_of
from support.tools import cli

FIRST = released.RELEASES / "0.1.0"


@pytest.fixture
def restore(monkeypatch):
    return lambda name: released.restore(FIRST / name, monkeypatch.setenv)


def test_every_command_flag_setting_field_and_name_is_still_there(restore):
    restore("in-use")
    assert released.lost_since(FIRST) == {}


@pytest.mark.parametrize("slot", ["9D", "83", "95"], ids=["replaced", "single", "in a file"])
def test_the_off_card_store_still_opens_mail(restore, slot):
    restore("in-use")
    assert opened(Path(f"to-{slot}.der").read_bytes(), "--offline") == LETTER


def test_the_configuration_and_the_cache_are_taken_as_they_are(restore, p11, capfd):
    restore("in-use")
    entries = list(Path("cache").rglob("9[AD]"))
    before = [path.stat().st_ino for path in entries]
    assert p11.start().open().ids() == ["03", "01", "05", "06", "24"]
    assert not capfd.readouterr().err
    assert len(entries) == 2 and [path.stat().st_ino for path in entries] == before


@pytest.mark.parametrize("name", ["rotation-moved", "rotation-from-escrow"])
def test_an_unfinished_rotation_is_finished(restore, name):
    restore(name)
    edit("history", "rotate")
    state = card_state.load("card.json")
    assert len(set(keys_of(state).values())) == 2 and history_of(state).on_card == 1
    assert opened(Path("to-9D.der").read_bytes()) == LETTER
    assert not list(Path("data").rglob("rotations/*/*"))


def test_a_pairing_code_still_unlocks_its_card(restore):
    restore("paired")
    assert "REQUEST" in cli("cert", "request", "9A", "--subject", "CN=Name").out


def test_an_unfinished_decrypt_is_resumed(restore, monkeypatch):
    restore("unfinished-decrypt")
    (journal,) = Path().glob("*.resume")
    journal.write_text(journal.read_text().replace("@FOLDER@", os.getcwd()))
    os.utime("in.mbox", ns=(10**18, 10**18))
    monkeypatch.setenv("PIVP11_LOG", "log")
    assert counts(decrypt("in.mbox", "-o", "out.mbox", "--resume")) == (3, 0, 0)
    assert Path("log").read_text().count("> 00 87") == 1
    decrypt("in.mbox", "-o", "whole.mbox")
    assert Path("out.mbox").read_bytes() == Path("whole.mbox").read_bytes()
