"""The engine as a child of its host."""

import hashlib
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from support.cards import AUTHENTICATE
from support.checks import signs
from support.engines import all_ended, engines, running
from support.p11 import fails, mechanism
from support.tools import MODULE, python, run


@pytest.fixture(autouse=True)
def separate(home, monkeypatch):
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
        held = {os.readlink(each) for each in Path(f"/proc/{engine}/fd").iterdir()}
        given = {os.readlink(f"/proc/{host.pid}/fd/{n}") for n in (0, 1, 2, private.fileno())}
        assert not held & given and os.readlink(f"/proc/{engine}/cwd") == "/"
        assert os.getsid(engine) == engine  # out of reach of the terminal's Ctrl-C
        assert "python" not in Path(f"/proc/{host.pid}/maps").read_text().replace(MODULE, "")
        assert os.listdir(f"/proc/{host.pid}/task") == [str(host.pid)]
        host.send_signal(ending) if ending else host.stdin.close()
        all_ended()


KILLING = """
import ctypes, os, signal, sys
from concurrent.futures import ThreadPoolExecutor
from support.engines import all_ended, engines
from support.p11 import Module, fails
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
