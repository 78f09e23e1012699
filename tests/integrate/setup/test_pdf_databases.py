"""`setup pdf`, as the real pdfsig finds its result."""

import os
from pathlib import Path

import pytest

from pivp11.virtual.issuing.authority import Authority
from support import firefox, pki
from support.tools import PIN, cli, findings, run

OLD, NEW = ".pki/nssdb", ".local/share/pki/nssdb"
FLATPAKS = ".var/app/org.chromium.Chromium/data/pki/nssdb"
SETTINGS = ".config/libreoffice/4/user/registrymodifications.xcu"


def database(folder):
    folder.mkdir(parents=True, exist_ok=True)
    run("certutil", "-N", "--empty-password", "-d", f"sql:{folder}")
    return folder


def sees_the_card(*options):
    return "Test Cardholder" in run("pdfsig", *options, "-nss-pwd", PIN, "-list-nicks").out


@pytest.mark.parametrize(
    ("databases", "empty"),
    [
        ([], []),
        ([OLD], []),
        ([NEW], []),
        ([".mozilla/firefox/a.default-esr"], []),
        ([".mozilla/firefox/a.default-esr", NEW], [".mozilla/firefox/b.default"]),
        ([".mozilla/firefox/b.default-esr"], [".mozilla/firefox/a.default"]),
        ([".config/mozilla/firefox/a.default", NEW], []),
        ([".mozilla/firefox/work"], []),
    ],
)
def test_pdfsig_finds_the_card_wherever_it_looks(embed, home, machine, databases, empty):
    embed()
    env = machine("okular")
    for name in empty:
        (home / name).mkdir(parents=True)
    lists = {
        each: each.read_bytes() for n in databases for each in [database(home / n) / "pkcs11.txt"]
    }
    assert not sees_the_card() and findings("programs", env=env)[0][0] == "warning"
    cli("setup", "pdf", env=env)
    assert sees_the_card() and findings("programs", env=env)[0][0] == "ok"
    assert "Changed" not in cli("setup", "pdf", env=env).out
    assert NEW not in databases or (home / OLD).samefile(home / NEW)
    cli("setup", "pdf", "--undo", env=env)
    assert not sees_the_card() and not (home / OLD).is_symlink()
    assert {each: each.read_bytes() for each in lists} == lists


def test_the_database_of_chromiums_flatpak_is_never_hidden(embed, home):
    embed()
    database(home / FLATPAKS)
    assert f"-nssdir {home / NEW}" in cli("setup", "pdf").out
    assert not os.path.lexists(home / OLD) and sees_the_card("-nssdir", home / NEW)


def test_a_database_of_the_machines_is_named(as_root, embed, private_etc):
    embed()
    database(Path("/etc/pki/nssdb"))
    assert "--profile /etc/pki/nssdb" in cli("setup", "pdf").out and not sees_the_card()
    cli("setup", "pdf", "--profile", "/etc/pki/nssdb")
    assert sees_the_card() and "/etc/pki" not in cli("setup", "pdf").out


@pytest.mark.parametrize("order", [("pdf", "chromium"), ("chromium", "pdf")])
def test_undo_leaves_a_browser_its_module_and_its_roots(embed, home, order):
    embed()
    root = pki.save("root.pem", Authority("Root").root)
    for program in order:
        cli("setup", program, *["--trust", root] * (program == "chromium"))
    cli("setup", "pdf", "--undo")
    listed = run("certutil", "-L", "-h", "all", "-d", f"sql:{home / OLD}", stdin=b"123456\n").out
    assert "Test Cardholder" in listed and "CT,C," in listed


def test_undo_leaves_a_link_that_the_user_made(home):
    (home / ".pki").mkdir()
    (home / OLD).symlink_to(database(home / NEW))
    cli("setup", "pdf")
    cli("setup", "pdf", "--undo")
    assert (home / OLD).is_symlink()


@pytest.mark.parametrize("line", ["=file://{home}/my%20own", "[$e]=$HOME/my own"])
def test_the_database_that_was_chosen_in_okular_gets_the_module(home, line):
    own = database(home / "my own")
    (home / ".config").mkdir()
    text = f"[Signatures]\nDBCertificatePath{line}\nUseDefaultCertDB=false\n"
    (home / ".config/okular-generator-popplerrc").write_text(text.format(home=home))
    cli("setup", "pdf")
    assert "pivp11" in (own / "pkcs11.txt").read_text()


def test_libreoffice_is_given_a_database_only_where_it_has_none(home, machine):
    env, settings = machine("soffice"), home / SETTINGS
    settings.parent.mkdir(parents=True)
    settings.write_text(before := "<oor:items>\n<item/>\n</oor:items>\n")
    cli("setup", "pdf", env=env)
    ours = settings.read_text()
    assert f"<value>{home / OLD}/.</value>" in ours
    cli("setup", "pdf", "--undo", env=env)
    assert settings.read_text() == before

    mail = firefox.new_profile(home / ".thunderbird")
    cli("setup", "pdf", env=env)
    assert settings.read_text() == before and "pivp11" in (mail / "pkcs11.txt").read_text()

    own = database(home / "R&D")
    settings.write_text(chosen := ours.replace(f"{home / OLD}/.", f"sql:{home}/R&amp;D"))
    cli("setup", "pdf", env=env)
    assert "pivp11" in (own / "pkcs11.txt").read_text()
    cli("setup", "pdf", "--undo", env=env)
    assert settings.read_text() == chosen and not (mail / "pkcs11.txt").exists()


def test_libreoffices_own_choice_stays_although_its_folder_is_away(home, machine):
    env, settings = machine("soffice"), home / SETTINGS
    cli("setup", "pdf", env=env)
    settings.write_text(chosen := settings.read_text().replace(f"{home / OLD}/.", "/media/stick"))
    assert "/media/stick, which is not there" in cli("setup", "pdf", env=env).out
    cli("setup", "pdf", "--undo", env=env)
    assert settings.read_text() == chosen


def test_undo_restores_the_other_module_in_a_browsers_database_and_names_its_roots(home):
    listing = database(home / OLD) / "pkcs11.txt"
    listing.write_text(listing.read_text() + "library=opensc-pkcs11.so\nname=OpenSC\n\n")
    cli("setup", "chromium")
    before, root = listing.read_text(), pki.save("root.pem", Authority("Root").root)
    assert "browsers" in cli("setup", "pdf", "--force", "--trust", root).out
    assert listing.read_text() != before
    assert "stay trusted" in cli("setup", "pdf", "--undo").out and listing.read_text() == before
    assert "Took Root" in cli("setup", "pdf", "--undo", "--trust", root).out


def test_a_sandboxs_files_stop_nothing_outside_it(home, embed):
    embed()
    mail = firefox.new_profile(home / "snap/thunderbird/common/.thunderbird")
    (mail.parent / "profiles.ini").write_bytes(b"\xff\xff")
    (home / "snap/chromium").mkdir()
    (home / "snap/chromium/current").symlink_to(home / "elsewhere")
    cli("setup", "pdf")
    assert sees_the_card()
    assert "profiles.ini" in cli("setup", "pdf", "--undo").out and not sees_the_card()
