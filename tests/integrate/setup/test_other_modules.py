"""OpenSC beside pivp11: it is named, switched off only with consent, and restored."""

import os
from pathlib import Path

import pytest

from support import firefox
from support.tools import cli, converse, findings, key_uri, opensc, openssl, run, system_file


@pytest.fixture
def modules(private_etc, home):
    """The folder whose files p11-kit reads first."""
    opensc()
    folder = Path("/etc/pkcs11/modules") if os.geteuid() == 0 else home / ".config/pkcs11/modules"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def loaded():
    lines = run("p11-kit", "list-modules").out.splitlines()
    return sorted(line.removeprefix("module: ").split(":")[0] for line in lines if line[:1] != " ")


def test_a_script_that_used_opensc_signs_again_once_that_is_off(modules, insert):
    insert()
    system_file("engines-3/pkcs11.so")
    script = "dgst", "-engine", "pkcs11", "-keyform", "engine", "-sign", key_uri("01")
    openssl(*script)
    assert "opensc in p11-kit" in cli("setup", "p11-kit").out
    openssl(*script, code=1)
    assert "also loads opensc" in findings("modules")[0][1]
    cli("setup", "p11-kit", "--force", "--dry-run")
    assert "opensc-pkcs11" in loaded()
    assert converse("setup", "p11-kit", answers=[("[y/N]", "y")])[0] == 0
    assert "opensc-pkcs11" not in loaded() and "module" not in openssl(*script).err
    assert findings("modules")[0][0] == "ok" and "opensc in" not in cli("setup", "p11-kit").out
    cli("setup", "p11-kit", "--undo")
    assert "opensc-pkcs11" in loaded() and not list(modules.iterdir())


@pytest.mark.parametrize(
    ("name", "text", "is_on"),
    [
        ("opensc-pkcs11.module", "module:\n", False),
        ("opensc-pkcs11.module", "# off\r\n  module :  \r\n", False),
        ("opensc-pkcs11.module", "enable-in: nothing\n", False),
        ("opensc-pkcs11.module", "priority: 3", True),
        ("opensc-pkcs11.module", "remote: |p11-kit remote {}\n", True),
        ("cards.module", "module: {}\n", True),
    ],
)
def test_a_module_counts_if_p11_kit_loads_it(modules, embed, name, text, is_on):
    embed()
    (modules / "opensc-pkcs11.module").write_text("module:\n")
    (modules / name).write_bytes(before := text.format(opensc()).encode())
    (modules / name).chmod(0o640)
    cli("setup", "p11-kit")
    assert (name.removesuffix(".module") in loaded()) == is_on
    assert findings("modules")[0][0] == ("warning" if is_on else "ok")
    cli("setup", "p11-kit", "--force")
    assert name.removesuffix(".module") not in loaded()
    (modules / ".an.editors.swp").write_bytes(b"\0")
    cli("setup", "p11-kit", "--undo")
    assert (modules / name).read_bytes() == before
    assert (modules / name).stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("other", ["opensc-pkcs11.so", "p11-kit-proxy.so"])
def test_a_profiles_other_module_is_switched_off_and_on(home, modules, embed, other):
    embed()
    profile = firefox.new_profile(home / ".mozilla/firefox")
    database = "-dbdir", f"sql:{profile}", "-force"
    run("modutil", "-create", *database)
    run("modutil", "-add", "My cards", "-libfile", system_file(other), *database)
    before = (profile / "pkcs11.txt").read_text()
    code, seen = converse("setup", "firefox", answers=[("[y/N]", "n")])
    assert code == 0 and "opensc" in seen and "My cards" in run("modutil", "-list", *database).out
    cli("setup", "firefox", "--force")
    for words in (["-add", "x", "-libfile", system_file("libnssckbi.so")], ["-delete", "x"]):
        run("modutil", *words, *database)  # NSS writes the file anew
    listed = run("modutil", "-list", *database).out
    assert "My cards" not in listed and "Test Cardholder" in listed
    cli("setup", "firefox", "--undo")
    assert (profile / "pkcs11.txt").read_text() == before


def test_a_module_that_was_added_again_does_not_come_twice(home):
    listing = firefox.new_profile(home / ".mozilla/firefox") / "pkcs11.txt"
    listing.write_bytes(entry := b'library="/opt/libcackey.so"\r\nname=CACKey\r\n\r\n')
    cli("setup", "firefox", "--force")
    listing.write_bytes(listing.read_bytes() + entry)
    cli("setup", "firefox", "--undo")
    assert listing.read_bytes() == entry
