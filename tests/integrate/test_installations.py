"""An installation below a Python's own folder, as pip makes it: upgrading it, and breaking it."""

import shutil
import sys
from pathlib import Path

import pytest

from support import firefox
from support.installation import NOW, Installation
from support.tools import missing, pkcs11_tool, run

EARLIER = f"python3.{sys.version_info.minor - 1}"


@pytest.fixture
def installed(tmp_path, embed):
    embed()
    return Installation(tmp_path / "env [1]")


def test_the_registered_path_outlasts_an_upgrade_of_python(installed, home):
    profile = firefox.new_profile(home / ".mozilla/firefox")
    run("certutil", "-N", "--empty-password", "-d", f"sql:{profile}")
    installed.move_to(EARLIER)
    installed.cli("setup", "firefox")
    installed.move_to(NOW)
    traced = {"LD_DEBUG": "files"}  # to see that it is this installation that gets loaded
    listing = run("certutil", "-L", "-h", "Test Cardholder", "-d", f"sql:{profile}", env=traced)
    assert listing.out.count("u,u,u") == 4 and str(installed.library) in listing.err
    assert "Changed" not in installed.cli("setup", "firefox").out

    shutil.copytree(installed.packages, installed.prefix / "lib" / EARLIER / "site-packages")
    stable = home / ".local/share/pivp11/libpivp11.so"
    listing = pkcs11_tool("-L", module=stable, env=traced)
    assert "Test Cardholder" in listing.out and str(installed.library) in listing.err


def test_entries_with_an_old_path_are_found_and_mended(installed, home):
    stable, old = home / ".local/share/pivp11/libpivp11.so", installed.library
    modules = firefox.new_profile(home / ".mozilla/firefox") / "pkcs11.txt"
    modules.write_text(f'library="{old}"\nname="By hand"\n\nlibrary={old}\nname=pivp11\n\n')
    (home / ".ssh").mkdir()
    (home / ".ssh/config").write_text("Host a\n  pkcs11provider=/gone/libpivp11.so\n  Port 2\n")
    assert installed.troubles(1) == [
        ("modules", "firefox names a pivp11 library that an upgrade of Python will take away"),
        ("modules", "ssh names a pivp11 library that is gone"),
    ]
    for program in ("firefox", "ssh"):
        installed.cli("setup", program)
    assert modules.read_text() == f"library={stable}\nname=pivp11\n\n"
    settings = run("ssh", "-G", "-F", home / ".ssh/config", "a").out
    assert f"pkcs11provider {stable}\n" in settings and "port 2\n" in settings
    assert not installed.troubles(0)
    stable.write_text("damaged")
    assert ["does not load" in detail for _, detail in installed.troubles(1)] == [True, True]


@pytest.mark.parametrize("part", ["libpivp11.so", "libpivp11-engine.so", "../others.pth"])
def test_doctor_fails_where_python_works_and_a_c_host_would_not(installed, part):
    (installed.packages / "pivp11" / part).write_text("")
    assert pkcs11_tool("-O", module=installed.library, code=None).returncode
    failing = [check for check, _ in installed.troubles(1)]
    assert failing == ["library", "embedded route", "separate route"]


def test_doctor_fails_where_only_the_command_has_a_working_package(installed):
    Path("old/asn1crypto").mkdir(parents=True)
    Path("old/asn1crypto/__init__.py").write_text("raise ImportError('too old')")
    (installed.packages / "first.pth").write_text(str(Path("old").resolve()))
    troubles = installed.troubles(1)
    assert [check for check, _ in troubles] == ["library", "embedded route", "separate route"]
    assert all("too old" in detail for _, detail in troubles)


def test_a_home_that_forbids_code_gets_a_path_that_loads(installed, home, isolated):
    if not isolated:
        missing("a mount namespace")
    profile = firefox.new_profile(home / ".mozilla/firefox")
    data = home / ".local/share"
    data.mkdir(parents=True, exist_ok=True)
    run("mount", "-t", "tmpfs", "-o", "noexec", "none", data)
    try:
        installed.cli("setup", "firefox")
        registered = (profile / "pkcs11.txt").read_text().splitlines()[0].removeprefix("library=")
        assert "Test Cardholder" in pkcs11_tool("-L", module=registered).out
        assert not installed.troubles(0)
    finally:
        run("umount", data)
