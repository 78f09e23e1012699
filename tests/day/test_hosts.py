"""What a host process does to us, and what we must not do to it."""

import os
import shutil
import tempfile
from pathlib import Path

import pytest

from support.tools import MODULE, PIN, python, run


@pytest.mark.parametrize(
    "scenario", ["forks", "fork_during_start", "reload", "at_exit", "exit_while_busy"]
)
def test_row_29_a_c_host(insert, c_host, scenario):
    card = insert()
    done = run(c_host, MODULE, scenario)
    assert (done.out, done.err) == ("", "")
    if scenario == "forks":  # no child disturbed the parent's login
        assert card.pins == [PIN]


def test_signals_locale_and_streams_are_untouched(insert, c_host):
    insert()
    done = run(c_host, MODULE, "untouched", stdin=b"all mine", env={"LANG": "C.UTF-8"})
    assert (done.out, done.err) == ("all mine", "")


def test_row_29_a_python_host(insert):
    card = insert()
    python("""
import os, threading
from support.p11 import Module
module = Module().start()
session = module.open(login=True)
key = session.one("01")
signer = threading.Thread(target=lambda: [session.sign(key) for _ in range(40)])
signer.start()
for _ in range(5):
    if (child := os.fork()) == 0:
        fresh = module.code("Logout", session.handle) == "CRYPTOKI_NOT_INITIALIZED"
        os._exit(not (fresh and module.start().open().ids() and module.start()))
    assert os.waitpid(child, 0)[1] == 0
signer.join()
session.sign(key)
""")
    assert card.pins == [PIN]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can make a program set-gid to any group")
def test_a_privileged_host_ignores_the_environment(embed, c_host):
    embed()
    with tempfile.TemporaryDirectory(dir="/run") as folder:
        host = shutil.copy(c_host, folder)
        env = {"PIVP11_LOG": "log", "PIVP11_CONFIG": "absent"}
        assert run(host, MODULE, "count_slots", env=env).out == "1\n"
        Path("log").unlink()
        os.chown(host, 0, 65534)
        os.chmod(host, 0o2755)
        done = run(host, MODULE, "count_slots", env=env)
    assert (done.out, done.err) == ("0\n", "") and not Path("log").exists()


def test_a_second_copy_of_the_library(embed):
    embed()
    script = """
import sys
from support.p11 import Module, fails
Module().start().Finalize(None)
with fails("PIN_INCORRECT"):
    Module(sys.argv[1]).start().open().login("654321")
"""
    assert python(script, shutil.copy(MODULE, Path("second.so").resolve())).err == ""


def test_a_python_host_with_a_sub_interpreter(embed):
    embed()
    python("""
import importlib, importlib.util
from support.p11 import Module
name = next(filter(importlib.util.find_spec, ("_interpreters", "_xxsubinterpreters")))
kept = importlib.import_module(name).create()
assert Module().start().slots() == [0]
""")


def test_a_python_hosts_signal_handler_can_end_a_wait(embed):
    embed()
    script = """
import ctypes, signal, sys, time
from support.p11 import Module
signal.signal(signal.SIGALRM, lambda *_: sys.exit(7))
module = Module().start()
signal.alarm(1)
module.code("WaitForSlotEvent", 0, ctypes.c_ulong(), None)
time.sleep(0.1)
"""
    assert python(script, code=7).err == ""
