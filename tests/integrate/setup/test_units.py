"""The systemd units that start `pivp11 serve`: for each sandbox, and for every other program."""

import configparser
import os
import shlex
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from support import firefox
from support.confinement import FLATPAK, SNAP, confined
from support.engines import probe
from support.ssh import running
from support.tools import cli, findings, run, wait_until

UNITS, MAIL = ".config/systemd/user", "snap/thunderbird"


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


def told(home):
    """Since this was last asked."""
    text = (home / "told").read_text()
    (home / "told").write_text("")
    return text


def setting(unit, section, name):
    parser = configparser.RawConfigParser()
    parser.read(unit)
    return parser[section][name]


def unit_of(home, program):
    (found,) = (home / UNITS).glob(f"pivp11-{program}-*.socket")
    return found


@contextmanager
def activated(unit):
    socket = setting(unit, "Socket", "ListenStream").replace("%t", os.environ["HOME"])
    start = shlex.split(setting(unit.with_suffix(".service"), "Service", "ExecStart"))
    with running("systemd-socket-activate", "-l", socket, "-E", "PIVP11_VIRTUAL_CARD", *start):
        wait_until(Path(socket).exists, "the socket")
        yield


def test_systemd_starts_the_engine_for_every_sandbox(systemd, embed):
    embed()
    firefox.new_profile(systemd / SNAP / "common/.mozilla/firefox")
    profile = firefox.new_profile(systemd / MAIL / "common/.thunderbird")
    run("certutil", "-N", "--empty-password", "-d", f"sql:{profile}")
    units = systemd / UNITS
    cli("setup", "firefox", "--dry-run")
    assert not units.exists() and not (systemd / "told").exists()
    assert " serve " in cli("setup", "firefox", env={"FAIL": 1}).out
    assert " serve " not in cli("setup", "thunderbird").out
    mails = unit_of(systemd, "thunderbird")
    assert told(systemd).endswith(f"--user enable --now {mails.name}\n")
    assert not run("systemd-analyze", "verify", *units.iterdir()).err
    with activated(mails):
        listing = "certutil", "-L", "-h", "Test Cardholder", "-d", f"sql:{profile}"
        assert "u,u,u" in run(*confined(systemd, systemd / MAIL), *listing).out
    cli("setup", "firefox", "--undo")
    assert sorted(units.iterdir()) == [mails.with_suffix(".service"), mails]
    cli("setup", "thunderbird", "--undo")
    assert not list(units.iterdir()) and f"disable {mails.name}" in told(systemd)


def test_no_setup_takes_the_card_from_a_sandbox_that_has_it(systemd, embed):
    embed()
    firefox.new_profile(systemd / FLATPAK / ".mozilla/firefox")
    firefox.new_profile(systemd / MAIL / "common/.thunderbird")
    cli("setup", "firefox")
    with activated(unit_of(systemd, "firefox")):
        for words in (["thunderbird"], ["firefox"], ["thunderbird", "--undo"]):
            cli("setup", *words)
        stops = [line for line in told(systemd).splitlines() if " stop " in line]
    assert len(stops) == 1 and "firefox" not in stops[0]


def test_a_sandbox_that_was_installed_anew_gets_a_new_socket(systemd, embed):
    embed()
    firefox.new_profile(systemd / FLATPAK / ".mozilla/firefox")
    cli("setup", "firefox")
    unit = unit_of(systemd, "firefox")
    with activated(unit):
        shutil.rmtree(systemd / FLATPAK)
        firefox.new_profile(systemd / FLATPAK / ".mozilla/firefox")
        told(systemd)
        cli("setup", "firefox")
    said = told(systemd)
    assert said.index(f"stop {unit.name}") < said.index(f"enable --now {unit.name}")


@pytest.mark.parametrize("has_native", [False, True])
def test_undo_takes_out_the_units_of_a_sandbox_that_is_gone(systemd, has_native):
    firefox.new_profile(systemd / FLATPAK / ".mozilla/firefox")
    if has_native:
        firefox.new_profile(systemd / ".mozilla/firefox")
    cli("setup", "firefox")
    shutil.rmtree(systemd / FLATPAK)
    cli("setup", "firefox", "--undo")
    assert not list((systemd / UNITS).iterdir()) and not (systemd / FLATPAK).exists()


def test_the_one_unit_of_the_second_release_runs_on_until_it_must_change(systemd, embed):
    embed()
    roots = SNAP, MAIL, ".var/app/com.google.Chrome"
    firefox.new_profile(systemd / SNAP / "common/.mozilla/firefox")
    firefox.new_profile(systemd / MAIL / "common/.thunderbird")
    (systemd / roots[2] / "data/pki/nssdb").mkdir(parents=True)
    for program in ("firefox", "thunderbird"):
        cli("setup", program)
    shutil.rmtree(systemd / UNITS)
    (systemd / UNITS).mkdir()
    sockets = [systemd / root / "common/pivp11/socket" for root in roots[:2]]
    lines = {"socket": ["[Socket]", *(f"ListenStream={each}" for each in sockets)], "service": []}
    for kind, own in lines.items():
        text = "\n".join(["# Added by pivp11 setup.", *own, "# End of pivp11 setup.", ""])
        (systemd / UNITS / f"pivp11.{kind}").write_text(text)
    told(systemd)
    cli("setup", "chromium")
    assert "pivp11.socket" not in told(systemd)
    cli("setup", "firefox", "--undo")
    assert "disable pivp11.socket" in told(systemd) and not list(systemd.rglob("pivp11.s*"))
    assert setting(unit_of(systemd, "thunderbird"), "Socket", "ListenStream") == str(sockets[1])


SERVICE = "pivp11-serve.socket"


def test_setup_has_systemd_start_the_service_for_every_program(systemd, embed, monkeypatch):
    embed()
    assert (
        "pivp11-serve" in cli("setup", "service", "--dry-run").out
        and not (systemd / UNITS).exists()
    )
    cli("setup", "service")
    assert told(systemd).endswith(f"--user enable --now {SERVICE}\n")
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(systemd))
    assert not run("systemd-analyze", "--user", "verify", *(systemd / UNITS).iterdir()).err
    assert setting(systemd / UNITS / "pivp11-serve.service", "Service", "KillMode") == "process"
    assert findings("service") == [("ok", "none, so each program starts its own engine", None)]
    with activated(systemd / UNITS / SERVICE):
        probe(env={"PIVP11_SOCKET": systemd / "pivp11/socket"})
        assert "starts programs' engines" in findings("service")[0][1]
    assert "Nothing to change" in cli("setup", "service").out and " stop " not in told(systemd)
    cli("setup", "service", "--undo")
    assert not list((systemd / UNITS).iterdir()) and f"disable {SERVICE}" in told(systemd)


def test_the_service_is_part_of_the_one_plan_and_apart_from_a_sandboxs(systemd, embed, private_etc):
    embed()
    alone = {"PATH": systemd}
    firefox.new_profile(systemd / FLATPAK / ".mozilla/firefox")
    cli("setup", "--force", "--offline", env=alone, code=None)
    cli("setup", "firefox", "--undo", env=alone)
    assert sorted(each.stem for each in (systemd / UNITS).iterdir()) == ["pivp11-serve"] * 2
    cli("setup", "--undo", "--force", env=alone)
    assert not list((systemd / UNITS).iterdir())


def test_without_systemd_setup_says_how_to_start_the_service(isolated):
    assert isolated and "`pivp11 serve`" in cli("setup", "service", code=1).err


@pytest.mark.parametrize("unit", [SERVICE, "pivp11-serve.service"])
def test_a_masked_service_stays_off_and_is_in_nobodys_way(systemd, embed, private_etc, unit):
    embed()
    (systemd / UNITS).mkdir(parents=True)
    (systemd / UNITS / unit).symlink_to("/dev/null")
    firefox.new_profile(systemd / FLATPAK / ".mozilla/firefox")
    assert "masked" in cli("setup", "service").out
    for words in (["firefox"], ["--dry-run", "--offline"], ["--undo", "--force"]):
        cli("setup", *words, env={"PATH": systemd})
    assert os.listdir(systemd / UNITS) == [unit] and "pivp11-serve" not in told(systemd)
