"""Root in a user's home, as under `sudo -E`, and root with a user's installation."""

import os
import shlex
import shutil
from pathlib import Path

import pytest

from pivp11.virtual.issuing.authority import Authority
from support import cards, firefox, pki, traps
from support.engines import running
from support.installation import NOBODY, Installation
from support.retired import card_with
from support.tools import MODULE, cli, pkcs11_tool, run, wait_until

USER = 65534


@pytest.fixture
def theirs(public, monkeypatch):
    (public / "home").mkdir(0o700)
    monkeypatch.setenv("HOME", str(give(public / "home")))
    return public / "home"


def give(folder):
    run("chown", "-hR", f"{USER}:{USER}", folder)
    return folder


def roots_files(folder):
    return run("find", folder, "-uid", "0", "-o", "-gid", "0").out


def test_no_command_leaves_a_file_of_roots(theirs, public, embed):
    agency, installed = pki.Agency(), Installation(public / "env")
    embed(agency.card())
    firefox.new_profile(theirs / ".mozilla/firefox")
    firefox.new_profile(theirs / "snap/firefox/common/.mozilla/firefox")
    give(theirs)
    root = "--trust", pki.save("root.pem", agency.root)
    for program in (["firefox", *root], ["chromium", *root], ["ssh"], ["openssl"]):
        installed.cli("setup", *program)
    installed.cli("chain", "add", pki.save("cas.pem", agency.issuing, agency.policy))
    installed.cli("doctor", code=None)
    assert "Issuing CA" in pkcs11_tool("-O", module=installed.library).out
    assert not roots_files(theirs)
    listing = run(*NOBODY, "certutil", "-L", "-d", f"sql:{theirs}/.pki/nssdb").out
    assert "Agency Root" in listing
    installed.cli("setup", "chromium", "--undo")
    assert not roots_files(theirs)


def test_root_leaves_a_named_profile_usable(public):
    installed, profile = Installation(public / "env"), Path("theirs")
    profile.mkdir()
    root = pki.save("root.pem", pki.Agency().root)
    installed.cli("setup", "firefox", "--profile", give(profile), "--trust", root)
    assert (profile / "key4.db").exists() and not roots_files(profile)
    assert f"library={installed.library}\n" in (profile / "pkcs11.txt").read_text()


@pytest.mark.parametrize(
    ("link", "command"),
    [
        (".mozilla/firefox/test/pkcs11.txt", "setup firefox"),
        (".mozilla/firefox/test/cert9.db", "setup firefox --trust root.pem"),
        (".mozilla/firefox/test/pivp11-trust.json", "setup firefox --trust root.pem"),
        (".mozilla/firefox/test/", "setup firefox"),
        (".ssh/config", "setup ssh"),
        (".ssh/", "setup ssh"),
        (".config/", "setup openssl"),
        (".local/", "chain add root.pem"),
        (".cache/pivp11/", "cache clear"),
    ],
)
def test_no_link_leads_root_to_its_own_files(theirs, public, link, command):
    roots = public / "roots"
    (roots / "v1").mkdir(parents=True)
    for path in (roots / "file", roots / "v1/file"):
        path.write_text("root's secret\n")
        path.chmod(0o660)  # root's group is not the user's either
    roots.chmod(0o775)
    firefox.new_profile(theirs / ".mozilla/firefox")
    (theirs / link).parent.mkdir(parents=True, exist_ok=True)
    shutil.rmtree(theirs / link, ignore_errors=True)
    (theirs / link).symlink_to(roots if link.endswith("/") else roots / "file")
    give(theirs)
    pki.save("root.pem", Authority().root)
    before = run("ls", "-lR", "--full-time", roots).out
    done = run(
        "setpriv", "--groups=0", *Installation(public / "env").command, *command.split(), code=1
    )
    assert "Permission denied" in done.err and "secret" not in done.out + done.err
    assert run("ls", "-lR", "--full-time", roots).out == before


def test_a_users_files_name_nothing_that_root_then_opens(theirs, public, embed, configure):
    embed(cards.issue("yubikey"))
    (public / "roots").mkdir()
    (public / "keys").write_text("default")
    (public / "keys").chmod(0o600)
    profile = firefox.new_profile(theirs / ".mozilla/firefox")
    (profile.parent / "profiles.ini").write_text(f"[Profile0]\nPath={public}/roots\n")
    (theirs / "config.toml").write_text(f'scp03_key_file = "{public}/keys"')
    give(theirs)
    assert "Permission denied" in cli("setup", "firefox", code=1).err
    assert not list((public / "roots").iterdir())
    settings = {"PIVP11_CONFIG": theirs / "config.toml"}
    assert "Permission denied" in cli("status", env=settings, code=1).err


def test_doctor_loads_nothing_that_the_users_files_name(theirs, public, embed):
    embed()
    trap, installed = traps.lay(theirs / "trap"), Installation(public / "env")
    firefox.new_profile(theirs / ".mozilla/firefox")
    give(theirs)
    for program in ("firefox", "ssh", "openssl"):
        installed.cli("setup", program)
    assert not installed.troubles(0)
    (trap.folder / "libpivp11-engine.so").touch()
    (theirs / ".local/share/pivp11/installation").write_text(f"{trap.library}\n")
    assert all("another version or installation" in each for _, each in installed.troubles(0))
    shutil.copy(trap.library, theirs / ".local/share/pivp11")
    (theirs / ".ssh/config").write_text(f"PKCS11Provider {trap.library}\n")
    assert installed.troubles(0) and not trap.was_sprung


def test_root_reads_no_openssl_configuration_of_the_users(theirs, embed):
    embed()
    trap = traps.lay(theirs / "trap")
    lines = "openssl_conf = a", "[a]", "providers = b", "[b]", "x = c", "[c]", "activate = 1"
    (theirs / "openssl.cnf").write_text("\n".join([*lines, f"module = {trap.library}"]))
    give(theirs)
    env = {"OPENSSL_CONF": theirs / "openssl.cnf"}
    cli("doctor", env=env)
    cli("setup", "openssl", env=env)
    assert not trap.was_sprung
    run("openssl", "list", "-providers", env=env, code=None)
    assert trap.was_sprung


@pytest.mark.parametrize("way", ["snap/firefox/common/.mozilla", ".mozilla"])
def test_a_profile_in_another_homes_sandbox_is_for_that_home(theirs, home, way):
    profile = firefox.new_profile(theirs / "snap/firefox/common/.mozilla/firefox")
    (theirs / ".mozilla").symlink_to(profile.parents[1])
    (profile / "pkcs11.txt").symlink_to(theirs / ".bashrc")
    naming = "--profile", give(theirs) / way / "firefox/test"
    assert "HOME set to" in cli("setup", "firefox", *naming, env={"HOME": home}, code=1).err
    assert not (theirs / ".bashrc").exists() and not list(home.iterdir())


def test_a_home_on_another_users_disk_is_its_owners(theirs, public):
    os.chown(public, 12345, 12345)
    cli("setup", "ssh")
    assert (theirs / ".ssh/config").stat().st_uid == USER
    (public / "third").mkdir(0o755)
    os.chown(public / "third", 54321, 54321)
    (theirs / ".config").symlink_to(public / "third")
    assert "rights of user 65534" in cli("setup", "openssl", code=1).err


def test_doctor_asks_a_sandboxs_socket_as_its_user(theirs, public, insert):
    insert()
    installed = Installation.for_everyone(public)
    firefox.new_profile(theirs / "snap/firefox/common/.mozilla/firefox")
    give(theirs)
    socket = Path(shlex.split(installed.cli("setup", "firefox").out.split(" serve ")[1])[0])
    with running(*NOBODY, *installed.command, "serve", socket):
        wait_until(socket.exists, "the socket")
        assert not installed.troubles(0)


def test_what_an_earlier_release_stored_as_root_still_opens(theirs, embed, home):
    embed(card_with(["82"]))
    cli("chain", "add", pki.save("ca.pem", Authority("Stored CA").root), env={"HOME": home})
    shutil.move(home / ".local", theirs)
    assert "Stored CA" in cli("chain", "show").out
    shutil.move(theirs / ".local", home)
    (theirs / ".local").symlink_to(home / ".local")
    assert "Stored CA" not in cli("chain", "show", code=1).out


@pytest.mark.parametrize("program", ["p11-kit", "ssh", "chromium"])
@pytest.mark.parametrize("part", ["all", "pivp11/token/login.py"])
def test_root_registers_no_library_that_a_user_can_change(public, private_etc, home, program, part):
    installed = Installation(public / "env")
    installed.give_to(USER) if part == "all" else (installed.packages / part).chmod(0o666)
    refusal = installed.cli("setup", program, code=1).err
    assert "other than root can change" in refusal and "make install" in refusal
    assert not list(home.iterdir()) and not Path("/etc/pkcs11/modules/pivp11.module").exists()
    installed.cli("setup", program, "--undo")


def test_a_users_installation_is_registered_for_that_user_alone(theirs, public):
    installed = Installation(public / "env", bytecode=False)
    installed.give_to(USER)
    installed.cli("setup", "ssh")
    assert not list(installed.packages.glob("pivp11/integrate/__pycache__"))
    run("chown", "-R", "12345", theirs)
    assert "other than root can change" in installed.cli("setup", "openssl", code=1).err


def test_doctor_finds_a_users_library_in_the_machines_configuration(public, private_etc, embed):
    embed()
    users = Installation(public / "env")
    users.give_to(USER)
    copy = shutil.copy(MODULE, public)
    (public / "installation").write_text(f"{users.prefix}/lib/python3.*/pivp11/libpivp11.so\n")
    os.makedirs("/etc/pkcs11/modules", exist_ok=True)
    Path("/etc/pkcs11/modules/pivp11.module").write_text(f"module: {copy}\n")
    assert "somebody other than root can replace" in cli("doctor", code=1).out
