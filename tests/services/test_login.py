"""The real su, with each PAM module that the manual has a recipe for."""

import os
from pathlib import Path

import pytest

from support import pki, recipes
from support.installation import NOBODY
from support.recipes import AS_A_SERVICE
from support.ssh import running
from support.tools import PIN, openssl, run, wait_until

pytestmark = pytest.mark.timeout(600)


def add_to_su(module):
    line = recipes.block("# /etc/pam.d/su\n", module)
    own = Path("/etc/pam.d/su")
    own.write_text(
        own.read_text().replace("@include common-auth", f"{line}auth required pam_deny.so")
    )


def logs_in(pin):
    done = run(*NOBODY, "su", "-c", "id -un", "alice", stdin=f"{pin}\n".encode(), code=None)
    return done.returncode == 0 and done.out.endswith("alice\n")


def check_login(card):
    assert (
        run("su", "-c", "cat", "alice", stdin=b"20240101\n").out == "20240101\n" and not card.pins
    )
    assert logs_in(PIN) and not logs_in("999999")
    assert card.pins.count("999999") == 1 and card.state.secrets[0x80].tries == 2


def test_sssd(alice):
    recipes.follow("/etc/sssd/sssd.conf").chmod(0o600)
    recipes.follow("/etc/pivp11/config.d/sssd.toml")
    for name in ("db", "mc", "pubconf", "pipes/private"):
        os.makedirs(f"/var/lib/sss/{name}")
    add_to_su("pam_sss")
    with running(*AS_A_SERVICE, "sssd", "--interactive"):
        # It writes that file once all of its parts have started.
        wait_until(Path("/run/sssd.pid").exists, "SSSD", 60)
        check_login(alice)


def test_pam_pkcs11(agency, alice):
    recipes.follow("/etc/pam_pkcs11/pam_pkcs11.conf")
    for name in ("root", "policy", "issuing"):
        pki.save(f"/etc/pam_pkcs11/cacerts/{name}.pem", getattr(agency, name))
    openssl("rehash", "/etc/pam_pkcs11/cacerts")
    add_to_su("pam_pkcs11")
    check_login(alice)


def test_pam_p11(alice):
    recipes.follow("/etc/pivp11/config.d/pam_p11.toml")
    add_to_su("pam_p11")
    assert "No authorized keys" in run(*NOBODY, "su", "-c", "id", "alice", code=1).err
    recipes.write(f"{alice.home}/.ssh/authorized_keys", run("pivp11", "export", "ssh", "9A").out)
    check_login(alice)


def test_the_screen_is_locked_when_the_card_goes(alice, pcscd):
    recipes.follow("/etc/pam_pkcs11/pkcs11_eventmgr.conf")
    recipes.write("bin/loginctl", f'#!/bin/sh\necho "$*" > {Path.cwd()}/told\n').chmod(0o755)
    env = os.environ | {"PATH": f"{Path.cwd()}/bin:/usr/bin", "PIVP11_LOG": "trace"}
    Path("trace").touch()
    with running("pkcs11_eventmgr", env=env):
        wait_until(lambda: Path("trace").read_text().count("C_GetSlotList") > 5, "its first looks")
        assert not Path("told").exists()
        pcscd.remove()
        wait_until(lambda: Path("told").exists() and Path("told").read_text(), "the lock")
    assert Path("told").read_text() == "lock-session\n"
