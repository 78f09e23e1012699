"""A sandbox can write its own folder. Nothing there may reach outside through setup or doctor."""

import json
import os
import shutil
import socket
from pathlib import Path

import pytest

from pivp11.virtual.issuing.authority import Authority, der
from support import firefox, pki, traps
from support.tools import MODULE, cli, converse, findings, run


@pytest.fixture(params=["snap/firefox/common", ".var/app/org.mozilla.firefox"])
def inside(request, home):
    return firefox.new_profile(home / request.param / ".mozilla/firefox")


@pytest.fixture
def native(home):
    return firefox.new_profile(home / ".mozilla/firefox")


def ours(inside):
    top = inside.parents[2]
    return top / ("pivp11" if top.name == "common" else "data/pivp11")


def listed(profile):
    return run("certutil", "-L", "-d", f"sql:{profile}").out


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def details(check):
    return [detail for _, detail, _ in findings(check)]


@pytest.mark.parametrize("folder", [".mozilla/firefox", "plain/firefox"])
@pytest.mark.parametrize("way", ["absolute", "relative", "link"])
def test_a_profile_outside_never_gets_the_sandboxs_copy(home, inside, folder, way):
    outside = firefox.new_profile(home / folder)
    if folder == "plain/firefox":
        (home / ".mozilla").symlink_to(home / "plain")
    (inside.parent / "link").symlink_to(outside)
    paths = {
        "absolute": outside,
        "relative": os.path.relpath(outside, inside.parent),
        "link": "link",
    }
    with open(inside.parent / "profiles.ini", "a") as index:
        index.write(f"[Profile1]\nPath={paths[way]}\n")
    cli("setup", "firefox")
    assert (outside / "pkcs11.txt").read_text() == f"library={MODULE}\nname=pivp11\n\n"
    assert str(ours(inside)) in (inside / "pkcs11.txt").read_text()


def test_a_folder_that_only_a_sandbox_lists_is_not_written(home, inside):
    (home / "Documents").mkdir()
    (inside.parent / "profiles.ini").write_text(f"[Profile0]\nPath={home}/Documents\n")
    root = pki.save("root.pem", Authority().root)
    assert "outside" in cli("setup", "firefox", "--trust", root, code=1).err
    assert not list((home / "Documents").iterdir())


@pytest.mark.parametrize("is_linked", [False, True])
def test_a_profile_outside_is_named_and_stops_no_other(home, inside, embed, is_linked):
    embed()
    (home / "work").mkdir()
    with open(inside.parent / "profiles.ini", "a") as index:
        index.write(f"[Profile1]\nPath={home}/work\n[Profile2]\nPath=a\0b\n")
    if is_linked:
        (home / ".mozilla").symlink_to(inside.parents[1])
    for options in (["--dry-run"], [], ["--undo"]):
        assert f"{home}/work, which is outside" in cli("setup", "firefox", *options).out
        assert (inside / "pkcs11.txt").exists() == (not options)
    assert any("leads to ~/work" in each for each in details("modules")) and not snapshot(
        home / "work"
    )


def test_a_sandbox_that_shares_the_native_folder_leaves_it_native(home, native):
    (home / ".var/app/org.mozilla.firefox").mkdir(parents=True)
    (home / ".var/app/org.mozilla.firefox/.mozilla").symlink_to(home / ".mozilla")
    (home / ".var/app/org.example.Loop").symlink_to("org.example.Loop")
    cli("setup", "firefox")
    assert (native / "pkcs11.txt").read_text() == f"library={MODULE}\nname=pivp11\n\n"


def test_a_database_that_chromium_shares_names_nothing_in_its_flatpak(home, embed):
    embed()
    flatpak = home / ".var/app/org.chromium.Chromium"
    flatpak.mkdir(parents=True)
    assert " serve " in cli("setup", "chromium").out
    assert ".var" not in (home / ".pki/nssdb/pkcs11.txt").read_text()
    assert not snapshot(flatpak)
    cli("setup", "chromium", "--undo")
    assert not snapshot(home)


@pytest.mark.parametrize("exists", [True, False])
@pytest.mark.parametrize(
    "name", ["pkcs11.txt", "pivp11-trust.json", "cert9.db", "key4.db", "cert9.db-journal", "copy"]
)
def test_no_link_leads_a_write_outside(home, inside, name, exists):
    outside = home / "outside"
    outside.mkdir()
    if exists:
        (outside / "bashrc").write_text("")
    run("certutil", "-N", "--empty-password", "-d", f"sql:{inside}")
    link = ours(inside) / "libpivp11.so" if name == "copy" else inside / name
    link.parent.mkdir(parents=True, exist_ok=True)
    link.unlink(missing_ok=True)
    link.symlink_to(outside / "bashrc")
    before, root = snapshot(outside), pki.save("root.pem", Authority().root)
    assert "leads out of the sandbox" in cli("setup", "firefox", "--trust", root, code=1).err
    cli("setup", "firefox", "--undo", code=None)
    assert snapshot(outside) == before


@pytest.mark.parametrize(
    "name", ["test/pkcs11.txt", "test/pivp11-trust.json", "test/cert9.db", "test"]
)
def test_nor_does_one_that_is_made_while_setup_asks(home, inside, name):
    outside = home / "outside/test"
    outside.mkdir(parents=True)

    def agree():
        shutil.rmtree(inside) if name == "test" else None
        (inside.parent / name).symlink_to(outside.parent / name)
        return "y"

    root = pki.save("root.pem", Authority().root)
    code, seen = converse("setup", "firefox", "--trust", root, answers=[("[y/N]", agree)])
    assert code == 1 and "leads out of the sandbox" in seen and not list(outside.iterdir())


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_made_up_record_grants_no_trust_outside(native, inside, link):
    root = Authority("Theirs").root
    run("certutil", "-N", "--empty-password", "-d", f"sql:{native}")
    adding = "-A", "-n", "Theirs", "-t", "CT,C,", "-i", pki.save("root.pem", root)
    run("certutil", *adding, "-d", f"sql:{native}")
    for name in ("cert9.db", "key4.db"):
        link(native / name, inside / name)
    made_up = {"certificate": der(root).hex(), "before": [0x98, 0x98, 0x18]}
    (inside / "pivp11-trust.json").write_text(json.dumps({"version": 1, "roots": [made_up]}))
    before = snapshot(native)
    cli("setup", "firefox", "--undo", code=None)
    assert snapshot(native) == before


@pytest.mark.parametrize("made_up", [[0x98, 0x18, 0x18], [3, 3, 3], None])
def test_nor_where_it_lies(native, made_up):
    root = Authority("Theirs").root
    run("certutil", "-N", "--empty-password", "-d", f"sql:{native}")
    adding = "-A", "-n", "Theirs", "-t", "p,p,p", "-i", pki.save("root.pem", root)
    run("certutil", *adding, "-d", f"sql:{native}")
    record = {"version": 1, "roots": [{"certificate": der(root).hex(), "before": made_up}]}
    (native / "pivp11-trust.json").write_text(json.dumps(record))
    cli("setup", "firefox", "--undo")
    assert listed(native).split()[-1] == "p,p,p"


@pytest.mark.parametrize("layout", ["listed", "link into the sandbox", "link to a plain folder"])
def test_doctor_loads_no_library_that_a_profile_names(home, inside, embed, layout):
    embed()
    trap, profile = traps.lay(home / "trap"), inside
    if layout == "link into the sandbox":
        (home / ".mozilla").symlink_to(inside.parents[1])
    elif layout == "link to a plain folder":
        profile = firefox.new_profile(home / "plain/firefox")
        (home / ".mozilla").symlink_to(home / "plain")
    (profile / "pkcs11.txt").write_text(f"library={trap.library}\nname=pivp11\n\n")
    assert details("modules") and not trap.was_sprung


def test_doctor_finds_a_native_profile_that_has_the_sandboxs_copy(native, inside, embed):
    embed()
    cli("setup", "firefox")
    shutil.copy(inside / "pkcs11.txt", native)
    assert "firefox names a pivp11 library that a sandbox can replace" in details("modules")
    cli("setup", "firefox")
    assert not any("replace" in each for each in details("modules"))


def test_no_link_leads_doctor_or_serve_to_a_socket_outside(home, inside, embed):
    embed()
    cli("setup", "firefox")
    with socket.socket(socket.AF_UNIX) as other:
        other.bind("other")
        (ours(inside) / "socket").symlink_to(Path("other").resolve())
        assert "leads out" in cli("serve", ours(inside) / "socket", code=1).err
        other.listen()
        other.setblocking(False)
        assert any("leads out" in each for each in details("sandbox"))
        with pytest.raises(BlockingIOError):
            other.accept()


def test_a_sandbox_cannot_give_itself_a_socket(home, inside):
    planted = home / ".var/app/com.google.Chrome/data/pivp11"
    planted.mkdir(parents=True)
    shutil.copy(MODULE, planted)
    (command,) = (line for line in cli("setup", "firefox").out.splitlines() if " serve " in line)
    assert str(ours(inside)) in command and "Chrome" not in command


@pytest.mark.parametrize("name", ["profiles.ini", "test/pkcs11.txt"])
def test_a_pipe_holds_nothing_up(inside, embed, name):
    embed()
    (inside.parent / name).unlink(missing_ok=True)
    os.mkfifo(inside.parent / name)
    assert "not a regular file" in cli("setup", "firefox", code=1).err
    assert any("not a regular file" in each for each in details("modules"))
