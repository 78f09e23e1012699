"""Snaps and flatpaks. bubblewrap stands in for both, and shows a program only what they would."""

import configparser
import json
import os
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from support import firefox, pki
from support.ssh import running
from support.tools import MODULE, ROOT, cli, need, run, wait_until

SNAP, FLATPAK = "snap/firefox", ".var/app/org.mozilla.firefox"


def confined(home, root):
    """No pcscd, no installation, no Python, and of the home only the sandbox's own folder."""
    hidden = [Path("/run"), Path("/tmp"), ROOT, Path(sys.prefix), Path(os.__file__).parent, home]
    mounts = [word for path in hidden for word in ("--tmpfs", path)]
    system = "--ro-bind", "/", "/", "--dev", "/dev", "--proc", "/proc"
    own = "--bind", root, root, "--chdir", root, "--setenv", "HOME", root
    plain = "setpriv", "--ambient-caps=-all"  # bwrap refuses a user who holds the tests' rights
    return *plain, need("bwrap"), "--die-with-parent", "--unshare-pid", *system, *mounts, *own


def serving(advice):
    return running(*shlex.split(next(line for line in advice.splitlines() if " serve " in line)))


def diagnosis():
    checks = json.loads(cli("doctor", "--json", code=None).out)["checks"]
    return [each["result"] for each in checks if each["check"] == "sandbox"]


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


@pytest.fixture
def systemd(isolated, monkeypatch):
    """A short home, as people have, and a systemctl that writes down what it is told."""
    assert isolated
    Path("/run/systemd/system").mkdir(parents=True)
    with tempfile.TemporaryDirectory(prefix="a home") as name:
        home = Path(name)
        (home / "systemctl").write_text(f'#!/bin/sh\necho "$*" >> "{home}/told"\nexit ${{FAIL:-0}}')
        (home / "systemctl").chmod(0o755)
        monkeypatch.setenv("HOME", name)
        monkeypatch.setenv("PATH", f"{home}:{os.environ['PATH']}")
        yield home
    shutil.rmtree("/run/systemd")


def test_systemd_starts_the_engine_for_every_sandbox(systemd, embed):
    embed()
    firefox.new_profile(systemd / SNAP / "common/.mozilla/firefox")
    profile = firefox.new_profile(systemd / "snap/thunderbird/common/.thunderbird")
    run("certutil", "-N", "--empty-password", "-d", f"sql:{profile}")
    units = systemd / ".config/systemd/user"
    cli("setup", "firefox", "--dry-run")
    assert not units.exists() and not (systemd / "told").exists()
    assert " serve " in cli("setup", "firefox", env={"FAIL": 1}).out
    assert " serve " not in cli("setup", "thunderbird").out
    assert (systemd / "told").read_text().endswith("--user enable --now pivp11.socket\n")
    assert not run("systemd-analyze", "verify", *units.iterdir()).err

    def sockets():
        lines = (units / "pivp11.socket").read_text().splitlines()
        return [line.partition("=")[2] for line in lines if line.startswith("ListenStream=")]

    service = configparser.RawConfigParser()
    service.read(units / "pivp11.service")
    listening = [f"--listen={path}" for path in sockets()]
    start = "-E", "PIVP11_VIRTUAL_CARD", *shlex.split(service["Service"]["ExecStart"])
    with running("systemd-socket-activate", *listening, *start):
        wait_until(lambda: len(list(systemd.glob("snap/*/common/pivp11/socket"))) == 2, "both")
        listing = "certutil", "-L", "-h", "Test Cardholder", "-d", f"sql:{profile}"
        assert "u,u,u" in run(*confined(systemd, systemd / "snap/thunderbird"), *listing).out
    cli("setup", "firefox", "--undo")
    assert sockets() == [str(systemd / "snap/thunderbird/common/pivp11/socket")]
    cli("setup", "thunderbird", "--undo")
    assert not list(units.iterdir()) and "disable" in (systemd / "told").read_text()
