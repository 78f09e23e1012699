"""What `doctor` says of the programs that are installed."""

import pytest

from pivp11.virtual.issuing.authority import Authority
from support import firefox, pki
from support.tools import cli, findings, run


def said(env):
    return [(result, detail) for result, detail, _ in findings("programs", env=env)]


def test_a_browser_that_is_not_set_up_is_named(home, machine):
    assert not said(machine())
    env = machine("firefox", "thunderbird")
    assert said(env) == [("warning", "firefox is installed, and is not set up for the card")]
    firefox.new_profile(home / ".config/mozilla/firefox")
    assert said(env) == [("warning", "firefox is not set up for the card")]
    cli("setup", "firefox")
    assert said(env) == [("ok", "firefox is set up")]


def test_a_browser_that_was_never_started_is_named_beside_one_that_is_set_up(machine):
    cli("setup", "chromium")
    assert [result for result, _ in said(machine("firefox", "chromium"))] == ["warning", "ok"]


@pytest.mark.parametrize("has_certificate", [False, True])
def test_chromium_is_followed_to_the_database_that_it_opens(home, machine, has_certificate):
    old, new = home / ".pki/nssdb", home / ".local/share/pki/nssdb"
    new.mkdir(parents=True)
    run("certutil", "-N", "--empty-password", "-d", f"sql:{new}")
    assert not said(machine())
    env = machine("chromium")
    cli("setup", "chromium", *["--trust", pki.save("ca.pem", Authority().root)] * has_certificate)
    assert said(env) == [("ok", "chromium is set up")]
    old.mkdir(parents=True)  # as Evolution does
    assert said(env)[0] == ("warning", "chromium has moved to ~/.pki/nssdb, which lacks the module")
    assert (f"hides {new}" in cli("setup", "chromium").out) == has_certificate
    hides = "~/.pki/nssdb hides the certificates that chromium had in ~/.local/share/pki/nssdb"
    assert said(env) == [("ok", "chromium is set up"), *[("warning", hides)] * has_certificate]


def test_undo_takes_away_the_empty_folder_that_would_hide_a_later_database(home):
    cli("setup", "chromium")
    cli("setup", "chromium", "--undo")
    assert not (home / ".pki/nssdb").exists()
