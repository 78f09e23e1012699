"""Snaps and flatpaks."""

import os
import shlex
import shutil
from pathlib import Path

import pytest

from support import firefox, pki
from support.confinement import FLATPAK, SNAP, confined
from support.ssh import running
from support.tools import MODULE, cli, findings, run, wait_until


def serving(advice):
    return running(*shlex.split(next(line for line in advice.splitlines() if " serve " in line)))


def diagnosis():
    return [result for result, *_ in findings("sandbox")]


def test_firefox_logs_in_from_a_sandbox(insert, home, configure):
    agency = pki.Agency()
    card = insert(agency.card())
    configure('[program.firefox-esr]\nkeys = ["9A"]')
    profile = firefox.new_profile(home / SNAP / "common/.mozilla/firefox")
    cli("chain", "add", pki.save("cas.pem", agency.issuing, agency.policy))
    advice = cli("setup", "firefox", "--trust", pki.save("root.pem", agency.root)).out
    wrapper = confined(home, home / SNAP)
    for path in (MODULE, "/run/pcscd/pcscd.comm", os.__file__):
        run("test", "-e", path)
        run(*wrapper, "test", "-e", path, code=1)
    with serving(advice), firefox.site(agency.root_ca) as address:
        wait_until((home / SNAP / "common/pivp11/socket").exists, "the socket")
        assert "CN=Test Cardholder" in firefox.visit(profile, address, wrapper)
    assert set(card.pins) == {"123456"}


@pytest.mark.parametrize(
    ("program", "root", "below"),
    [
        ("firefox", FLATPAK, "config/mozilla/firefox"),
        ("thunderbird", "snap/thunderbird", "common/.thunderbird"),
        ("thunderbird", ".var/app/org.mozilla.thunderbird_esr", ".thunderbird"),
        ("chromium", "snap/chromium", "current/.pki/nssdb"),
        ("chromium", ".var/app/com.google.Chrome", "data/pki/nssdb"),
    ],
)
def test_nss_sees_the_card_in_each_kind_of_profile(embed, home, program, root, below):
    embed()
    profile = home / root / below
    if program == "chromium":
        profile.mkdir(parents=True)
    else:
        profile = firefox.new_profile(profile)
    run("certutil", "-N", "--empty-password", "-d", f"sql:{profile}")
    before = (profile / "pkcs11.txt").read_bytes()
    with serving(cli("setup", program).out):
        wait_until(lambda: list((home / root).glob("*/pivp11/socket")), "the socket")
        listing = "certutil", "-L", "-h", "Test Cardholder", "-d", f"sql:{profile}"
        assert run(*confined(home, home / root), *listing).out.count("u,u,u") == 4
    cli("setup", program, "--undo")
    assert (profile / "pkcs11.txt").read_bytes() == before
    assert not list((home / root).rglob("libpivp11.so"))


def test_doctor_follows_a_sandbox_from_start_to_upgrade(embed, home):
    embed()
    firefox.new_profile(home / FLATPAK / ".mozilla/firefox")
    assert diagnosis() == ["warning"]
    advice = cli("setup", "firefox").out
    assert diagnosis() == ["failed"]
    with serving(advice):
        wait_until((home / FLATPAK / "data/pivp11/socket").exists, "the socket")
        (home / FLATPAK / "data/pivp11/libpivp11.so").write_bytes(b"an older one")
        assert diagnosis() == ["warning"]
        cli("setup", "firefox")
        assert diagnosis() == ["ok"]


def test_a_link_does_not_lead_the_copy_out_of_the_sandbox(home):
    firefox.new_profile(home / SNAP / "common/.mozilla/firefox")
    Path("mine").write_text("mine")
    (home / SNAP / "common/pivp11").mkdir()
    (home / SNAP / "common/pivp11/libpivp11.so").symlink_to(Path("mine").resolve())
    assert "leads out" in cli("setup", "firefox", code=1).err
    assert Path("mine").read_text() == "mine"


def test_a_server_that_ends_leaves_the_socket_of_a_later_one(embed, home):
    embed()
    firefox.new_profile(home / FLATPAK / ".mozilla/firefox")
    socket = home / FLATPAK / "data/pivp11/socket"
    with serving(cli("setup", "firefox").out) as first:
        wait_until(socket.exists, "the socket")
        shutil.rmtree(home / FLATPAK)
        firefox.new_profile(home / FLATPAK / ".mozilla/firefox")
        with serving(cli("setup", "firefox").out):
            wait_until(lambda: diagnosis() == ["ok"], "the second server")
            first.terminate()
            first.wait()
            assert diagnosis() == ["ok"]
