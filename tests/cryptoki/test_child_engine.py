"""The engine as a child of its host."""

import hashlib
import os
import shutil
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from support.cards import AUTHENTICATE
from support.checks import signs
from support.engines import LOG_IN, all_ended, engines, obeying, running
from support.installation import NOBODY, NOW, Installation
from support.p11 import fails, mechanism
from support.tools import MODULE, python, run


@pytest.fixture(autouse=True)
def separate(home, monkeypatch):
    """For this Python. It is what every other host gets by itself."""
    monkeypatch.setenv("PIVP11_ENGINE", "separate")


@pytest.mark.parametrize("scenario", ["closed_streams", "closes_all_files"])
def test_a_host_that_closes_descriptors(embed, c_host, scenario):
    embed()
    assert run(c_host, MODULE, scenario).err == ""


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM, None])
def test_it_holds_nothing_of_the_host_and_ends_with_it(embed, c_host, ending):
    embed()
    with (
        open("private", "w") as private,
        running(c_host, MODULE, "stays", pass_fds=[private.fileno()]) as host,
    ):
        assert host.stdout.readline() == "logged in\n"
        (engine,) = engines()
        if os.geteuid() == 0:  # nobody else may look
            held = {os.readlink(each) for each in Path(f"/proc/{engine}/fd").iterdir()}
            given = {os.readlink(f"/proc/{host.pid}/fd/{n}") for n in (0, 1, 2, private.fileno())}
            assert not held & given and os.readlink(f"/proc/{engine}/cwd") == "/"
        assert os.getsid(engine) == engine  # out of reach of the terminal's Ctrl-C
        assert "python" not in Path(f"/proc/{host.pid}/maps").read_text().replace(MODULE, "")
        assert os.listdir(f"/proc/{host.pid}/task") == [str(host.pid)]
        host.send_signal(ending) if ending else host.stdin.close()
        all_ended()


def test_it_gets_only_the_variables_that_are_named(embed, c_host, public, home):
    embed()
    env = {"HOME": str(home), "LD_LIBRARY_PATH": "/theirs", "OPENSSL_CONF": "/theirs", "LANG": "C"}
    with obeying(c_host, env=env | {"PIVP11_LOG": "log"}) as host:
        host("initialize")
        given = Path(f"/proc/{engines()[0]}/environ").read_text()
    assert {each.partition("=")[0] for each in given.split("\0")} <= {"", "PIVP11_LOG", *env}
    assert "PIVP11_LOG" in given and "/theirs" not in given and "LANG" not in given


def test_the_users_other_programs_cannot_read_it(insert, c_host, public):
    insert()
    library, program = Installation.for_everyone(public).library, shutil.copy(c_host, public)
    with obeying(program, library, NOBODY) as host:
        assert host(*LOG_IN) == [0] * 3
        run(*NOBODY, "head", "-c0", f"/proc/{host.pid}/maps")
        assert "denied" in run(*NOBODY, "cat", f"/proc/{engines()[0]}/maps", code=1).err


def test_a_host_whose_input_is_a_folder(embed, c_host):
    embed()
    usual = {"PIVP11_ENGINE": ""}
    assert run("sh", "-c", '"$@" < /', "-", c_host, MODULE, "reload", env=usual).err == ""


def test_a_host_that_enters_a_chroot_and_gives_up_root(insert, c_host, public):
    insert()
    with obeying(c_host, env=os.environ | {"PIVP11_LOG": "trace"}) as host:
        assert host(*LOG_IN, f"chroot {public}", "setuid 65534", "sign") == [0] * 6
        assert host("finalize", *LOG_IN, "sign", "finalize") == [0] * 6
        # The engine is still root's, so this host must not name a file to it.
        assert host(f"putenv PIVP11_LOG={public}/log", "initialize") == [0, 5]
    assert not list(public.iterdir())


def test_a_copy_follows_its_installation_while_the_host_runs(embed, c_host, tmp_path):
    embed()
    installed, copy = Installation(tmp_path / "env"), shutil.copy(MODULE, tmp_path)
    Path("installation").write_text(str(installed.library).replace(NOW, "python3.*"))
    installed.move_to(f"python3.{sys.version_info.minor - 1}")
    with obeying(c_host, copy) as host:
        assert host(*LOG_IN, "finalize") == [0] * 4
        installed.move_to(NOW)
        installed.upgrade("0.99.0")
        assert host(*LOG_IN, "sign", "version") == [0, 0, 0, 0, 99]


def test_an_upgrade_of_a_dependency_is_noticed_too(embed, c_host, tmp_path):
    embed()
    installed = Installation(tmp_path / "env")
    installed.carry_dependencies()
    with obeying(c_host, installed.library) as host:
        assert host(*LOG_IN, "finalize", "initialize") == [0] * 5
        (first,) = engines()
        assert host("finalize") == [0]
        os.utime(installed.packages / "cryptography/__init__.py")
        assert host(*LOG_IN, "sign") == [0] * 4 and engines() != [first]


KILLING = """
import ctypes, os, signal, sys
from concurrent.futures import ThreadPoolExecutor
from support.engines import all_ended, engines, note_earlier_engines
from support.p11 import Module, fails
note_earlier_engines()
ctypes.CDLL(None).prctl(36, int(sys.argv[1]), 0, 0, 0)  # PR_SET_CHILD_SUBREAPER
module, pool = Module().start(), ThreadPoolExecutor()
for finalizes in (False, True):
    session = module.open(login=True)
    files = len(os.listdir("/proc/self/fd"))
    waiting = pool.submit(module.code, "WaitForSlotEvent", 0, ctypes.c_ulong(), None)
    os.kill(*engines(), signal.SIGKILL)
    assert waiting.result() == "DEVICE_ERROR"
    with fails("DEVICE_ERROR"):
        session.find()
    try:
        sys.exit(f"a child is left: {os.waitpid(-1, os.WNOHANG)}")
    except ChildProcessError:
        pass
    if finalizes:
        module.Finalize(None)
    module.Initialize(None)
    assert len(os.listdir("/proc/self/fd")) <= files
module.Finalize(None)
os.kill(*engines(), signal.SIGKILL)
all_ended()
session = module.start().open(login=True)
session.sign(session.one("01"))
"""


@pytest.mark.parametrize("adopts_orphans", [0, 1])
def test_a_dead_engine_fails_calls_and_is_replaced(embed, adopts_orphans):
    embed()
    assert python(KILLING, adopts_orphans).err == ""


def test_a_wait_for_a_touch_holds_up_no_other_call(insert, p11):
    card, reached, touched = insert(), threading.Event(), threading.Event()

    def wait_for_touch(command, normal):
        if command.ins == AUTHENTICATE:
            reached.set()
            touched.wait(25)
        return normal(command)

    card.on_command = wait_for_touch
    session = p11.start().open(login=True)
    with ThreadPoolExecutor(30) as pool:
        signing = pool.submit(signs, session, card.state)
        assert reached.wait(10)
        assert list(pool.map(lambda _: p11.slots(), range(100))) == [[0]] * 100
        assert not signing.done()
        touched.set()
        assert signing.result()


def test_large_data_crosses_whole(embed, p11):
    embed()
    session, data = p11.start().open(), os.urandom(20_000_003)
    session.DigestInit(mechanism("SHA256"))
    assert session.output("Digest", data, len(data)) == hashlib.sha256(data).digest()
    assert session.get(session.make("CreateObject", CLASS=0, VALUE=data), "VALUE") == data
    session.DigestInit(mechanism("SHA256"))
    with fails("ARGUMENTS_BAD"):
        session.DigestUpdate(data, 2**30 + 1)
