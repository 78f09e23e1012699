"""From release 146, Chromium opens ~/.pki/nssdb if it is there, and else one in its data folder."""

import pytest

from support.tools import MODULE, cli

FLATPAK = ".var/app/org.chromium.Chromium"
OLD, USUAL, MOVED = ".pki/nssdb", ".local/share/pki/nssdb", "data/pki/nssdb"
FLATPAKS = f"{FLATPAK}/data/pki/nssdb"


def registered(home):
    return {str(each.parent.relative_to(home)) for each in home.rglob("pkcs11.txt")}


@pytest.mark.parametrize(
    ("there", "expected"),
    [
        ([], {OLD}),
        ([MOVED], {MOVED}),
        ([USUAL], {USUAL}),
        ([OLD, MOVED], {OLD, MOVED}),
        ([FLATPAKS], {MOVED, FLATPAKS}),
        ([MOVED, FLATPAK], {MOVED, FLATPAKS}),
        ([MOVED, FLATPAKS], {MOVED, FLATPAKS}),
    ],
)
def test_setup_hides_no_database_and_undo_finds_each(home, monkeypatch, there, expected):
    monkeypatch.setenv("XDG_DATA_HOME", str(home / "data"))
    for folder in there:
        (home / folder).mkdir(parents=True)
    for _ in range(2):
        cli("setup", "chromium")
        assert registered(home) == expected and (home / OLD).exists() == (OLD in expected)
    cli("setup", "chromium", "--undo")
    assert not registered(home)


def test_the_flatpak_gets_a_library_in_the_old_database_that_hides_its_own(home):
    for folder in (OLD, FLATPAKS):
        (home / folder).mkdir(parents=True)
    cli("setup", "chromium")
    listing = (home / OLD / "pkcs11.txt").read_text()
    assert "pivp11/shared/" in listing and str(MODULE) not in listing


def test_a_database_that_the_flatpak_keeps_behind_a_link_is_not_hidden(home):
    (home / "kept/nssdb").mkdir(parents=True)
    (home / FLATPAK / "data").mkdir(parents=True)
    (home / FLATPAK / "data/pki").symlink_to(home / "kept")
    assert "outside" in cli("setup", "chromium", code=1).err
    cli("setup", "pdf")
    assert not (home / ".pki").exists()
