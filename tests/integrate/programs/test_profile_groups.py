"""The profiles of Firefox's Profiles menu, which profiles.ini does not list."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from support import firefox
from support.tools import cli, findings

NEW_PROFILE = """
const done = arguments[0];
const { SelectableProfileService: service } = ChromeUtils.importESModule(
    "resource:///modules/profiles/SelectableProfileService.sys.mjs");
service.init().then(() => service.createNewProfile(false))
    .then(made => done(made.path), e => done(`${e}`));
"""


def group(top, *paths):
    (top / "Profile Groups").mkdir(exist_ok=True)
    with closing(sqlite3.connect(top / "Profile Groups/1a2b.sqlite")) as database, database:
        database.execute("CREATE TABLE Profiles (path TEXT)")
        database.executemany("INSERT INTO Profiles VALUES (?)", [(each,) for each in paths])


def test_a_profile_that_the_running_firefox_has_just_made_is_set_up(home, embed, machine):
    embed()
    env = machine("firefox-esr")
    first = firefox.new_profile(home / ".mozilla/firefox")
    (first / "compatibility.ini").write_text("[Compatibility]\n")
    with open(first.parent / "profiles.ini", "a") as index:
        index.write("Name=test\nDefault=1\n")
    cli("setup", "firefox")
    with firefox.browsing(first, chosen=False) as browser, browser.using_context("chrome"):
        made = Path(browser.execute_async_script(NEW_PROFILE, sandbox="system"))
        assert made.is_dir() and made.name not in (first.parent / "profiles.ini").read_text()
        assert "1 of its 2 profiles" in findings("programs", env=env)[0][1]
        cli("setup", "firefox")
    assert "pivp11" in (made / "pkcs11.txt").read_text()
    cli("setup", "firefox", "--undo")
    assert not (made / "pkcs11.txt").exists()


@pytest.mark.parametrize("top", ["snap/firefox/common", ".var/app/org.mozilla.firefox"])
def test_a_sandboxs_list_leads_to_nothing_outside_it(home, top):
    folder = firefox.new_profile(home / top / ".mozilla/firefox").parent
    for each in (folder / "Profile 1", home / "Documents"):
        each.mkdir()
    group(folder, "Profile 1", str(home / "Documents"), "gone", "a\0b", None, b"bytes", "")
    assert "Documents, which is outside" in cli("setup", "firefox").out
    assert top in (folder / "Profile 1/pkcs11.txt").read_text()
    assert len(list(home.rglob("pkcs11.txt"))) == 2


def test_a_damaged_list_is_named_and_stops_no_other_profile(home, embed):
    embed()
    profile = firefox.new_profile(home / ".mozilla/firefox")
    group(profile.parent)
    (profile.parent / "Profile Groups/bad.sqlite").write_text("no database " * 100)
    (profile.parent / "Profile Groups/new.sqlite").touch()
    said = cli("setup", "firefox").out
    assert "bad.sqlite cannot be read" in said and "new.sqlite" not in said
    assert (profile / "pkcs11.txt").exists() and "bad.sqlite" in findings("modules")[0][1]
