"""A set-uid or set-gid host, whose caller must gain nothing. test_packaging.py has the real su."""

import os
import shutil
from pathlib import Path

import pytest

from support import traps
from support.engines import LOG_IN, engines, obeying, serving
from support.installation import NOBODY, NOW, Installation
from support.tools import MODULE, PIN, run

REFUSAL = "loads only what root alone can change"


@pytest.fixture
def privileged(c_host, public):
    """Set-gid, so that root can run it too."""
    host = shutil.copy(c_host, public)
    os.chown(host, 0, 12345)
    os.chmod(host, 0o2755)
    return host


@pytest.fixture
def set_uid(c_host, public):
    host = shutil.copy(c_host, public / "set-uid")
    os.chmod(host, 0o4755)
    return host


def status(process):
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return {name: value.split() for name, _, value in (line.partition(":") for line in lines)}


def test_no_variable_reaches_the_engine(insert, privileged, c_host, public):
    card, trap = insert(), traps.lay(public / "trap")
    assert not trap.is_touched_by(privileged, MODULE, "reload")
    assert card.pins == [PIN] * 3
    with obeying(privileged, env=trap.variables, cwd=trap.folder) as host:
        assert host(*LOG_IN, "has_python") == [0] * 4
        given = Path(f"/proc/{engines()[0]}/environ").read_text()
        assert str(trap.folder) not in given and host.said() == ""
    assert trap.is_touched_by(c_host, MODULE, "count_slots", env={"HOME": trap.folder})


def test_it_uses_no_socket_and_never_embeds(embed, privileged, public):
    embed()
    copy = shutil.copy(MODULE, public)
    with serving(public / "socket"):
        assert run(privileged, copy, "count_slots").out == "0\n"
    with obeying(privileged) as host:
        assert host("forbid_exec", "initialize", "has_python") == [0, 5, 0]


def test_it_leaves_no_file_behind_whatever_the_umask(insert, privileged, public):
    insert()
    installed = Installation(public / "env", bytecode=False)
    before = set(installed.prefix.rglob("*"))
    run("sh", "-c", 'umask 0; "$@"', "-", privileged, installed.library, "reload")
    assert set(installed.prefix.rglob("*")) == before


def test_the_engine_has_none_of_the_callers_ids(insert, set_uid, public):
    insert()
    library = Installation.for_everyone(public).library
    with obeying(set_uid, library, NOBODY) as host:
        assert host(*LOG_IN, "sign", "finalize") == [0] * 5
        assert status(host.pid)["Uid"][:2] == ["65534", "0"]
        assert status(*engines())["Uid"] == ["0"] * 4
        run(*NOBODY, "sh", "-c", f"kill -STOP {engines()[0]}", code=1)
        # With its rights set aside, its engine has no more, and is still not the user's.
        assert host("seteuid 65534", *LOG_IN, "sign") == [0] * 5
        assert status(engines()[-1])["Uid"][:2] == ["0", "65534"]


@pytest.mark.parametrize("opening", ["owner", "group", "everyone"])
@pytest.mark.parametrize(
    "part",
    [
        "../../..",
        "../../../bin",
        "../../../pyvenv.cfg",
        ".",
        "pivp11/libpivp11-engine.so",
        "pivp11/cryptoki/abi/separate.py",
        "pivp11/system/__pycache__",
        "asn1crypto/__pycache__",
        "asn1crypto/x509.py",
        "asn1crypto/tsp.py",  # never imported, as a library that a package loads by itself is not
    ],
)
def test_it_loads_nothing_that_another_can_change(insert, privileged, public, part, opening):
    insert()
    installed = Installation(public / "env")
    if "asn1crypto" in part:
        installed.carry_dependencies()
    path = (installed.packages / part).resolve()
    if opening == "owner":
        os.chown(path, 65534, 0)
    else:
        path.chmod(path.stat().st_mode | {"group": 0o020, "everyone": 0o002}[opening])
    said = run(privileged, installed.library, "reload", code=1).err
    assert REFUSAL in said and str(path) in said


def test_roots_private_bytecode_is_no_obstacle(insert, privileged, public):
    insert()
    installed = Installation.for_everyone(public)
    (installed.packages / "pivp11/token/__pycache__").chmod(0o700)
    assert run(*NOBODY, privileged, installed.library, "reload").err == ""


def test_a_sticky_folder_may_be_passed_but_not_searched(insert, privileged, public):
    insert()
    installed = Installation(public / "env")
    public.chmod(0o1777)
    run(privileged, installed.library, "reload")
    installed.packages.chmod(0o1777)
    assert REFUSAL in run(privileged, installed.library, "reload", code=1).err


def test_it_runs_no_python_that_another_can_change(privileged, public):
    trap, installed = traps.lay(public / "trap"), Installation(public / "env")
    os.chown(trap.folder, 65534, 65534)
    (installed.prefix / "pyvenv.cfg").write_text(f"home = {trap.folder}/bin\n")
    assert REFUSAL in run(privileged, installed.library, "count_slots", code=1).err
    (installed.prefix / "pyvenv.cfg").unlink()
    (installed.prefix / "bin" / NOW).unlink()
    (installed.prefix / "bin" / NOW).symlink_to(trap.folder / "bin" / NOW)
    assert REFUSAL in run(privileged, installed.library, "count_slots", code=1).err


def test_it_borrows_no_package_from_a_users_folder(insert, privileged, public):
    insert()
    trap, installed = traps.lay(public / "trap"), Installation(public / "env")
    (trap.folder / "_cffi_backend.py").write_text(trap.code)
    os.chown(trap.folder, 65534, 65534)
    (installed.packages / "first.pth").write_text(str(trap.folder))
    run(privileged, installed.library, "reload")
    assert not trap.was_sprung


def test_with_its_own_dependencies_it_sees_no_other_package(insert, privileged, public):
    insert()
    trap, installed = traps.lay(public / "trap"), Installation(public / "env")
    installed.carry_dependencies()
    (installed.packages / "others.pth").write_text(str(trap.folder))
    assert not trap.is_touched_by(privileged, installed.library, "reload", env={"LANG": "C"})


@pytest.mark.parametrize("theirs", ["installation", "trap"])
def test_a_copy_leads_it_to_no_library_of_a_user(privileged, c_host, public, theirs):
    trap, copy = traps.lay(public / "trap"), shutil.copy(MODULE, public)
    (trap.folder / "libpivp11-engine.so").touch()
    (public / "installation").write_text(f"{trap.library}\n")
    os.chown(public / theirs, 65534, 65534)
    assert REFUSAL in run(privileged, copy, "count_slots", code=None).err and not trap.was_sprung
    run(c_host, copy, "count_slots", code=None)
    assert trap.was_sprung
