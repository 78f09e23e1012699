"""What a host process does to us, and what we must not do to it."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from pivp11.card.credential import TouchRule
from support import cards, traps
from support.checks import tool_signs
from support.engines import LOG_IN, obeying
from support.installation import NOW, Installation
from support.p11 import fails
from support.tools import MODULE, PIN, python, run, system_file, wait_until

pytestmark = pytest.mark.usefixtures("route")


@pytest.mark.parametrize(
    "scenario",
    [
        "forks",
        "fork_during_start",
        "fork_among_new_threads",
        "start_during_fork",
        "reload",
        "at_exit",
        "exit_while_busy",
        "waits_for_children",
    ],
)
def test_a_c_host(insert, c_host, scenario):
    card = insert()
    done = run(c_host, MODULE, scenario)
    assert (done.out, done.err) == ("", "")
    if scenario == "forks":  # no child disturbed the parent's login
        assert card.pins == [PIN]


def test_signals_locale_and_streams_are_untouched(insert, c_host):
    insert()
    done = run(c_host, MODULE, "untouched", stdin=b"all mine", env={"LANG": "C.UTF-8"})
    assert (done.out, done.err) == ("all mine", "")


def test_a_python_host_that_forks(insert):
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


def test_a_python_host_that_forks_while_the_engine_starts(embed):
    embed()
    python("""
import ctypes, os, signal, sys, threading, pivp11
library, importing, forked = ctypes.CDLL(pivp11.module_path()), threading.Event(), threading.Event()
parent = os.getpid()

def pause(event, arguments):
    if event == "exec" and "cryptoki/library" in str(arguments[0]) and os.getpid() == parent:
        importing.set()
        forked.wait()

sys.addaudithook(pause)
starter = threading.Thread(target=lambda: (library.C_Initialize(None), importing.set()))
starter.start()
importing.wait()
if (child := os.fork()) == 0:
    signal.alarm(30)
    os._exit(library.C_Initialize(None))
forked.set()
assert os.waitpid(child, 0)[1] == 0
""")


def test_a_touch_is_asked_for_on_a_terminal_only(embed):
    state = cards.issue("yubikey")
    state.keys[0x9A].touch = TouchRule.ALWAYS
    embed(state)
    script = "from support.p11 import *; s = Module().start().open(login=True); s.sign(s.one('01'))"
    assert python(script).err == ""
    on_terminal = "import pty, sys; pty.spawn([sys.executable, '-c', sys.argv[1]])"
    assert "touch" in python(on_terminal, script).out.lower()


def test_each_start_reads_the_variables_anew(insert, embed, c_host, monkeypatch):
    real = insert()
    embed()
    monkeypatch.delenv("PIVP11_VIRTUAL_CARD")
    with obeying(c_host) as host:
        assert host("initialize", "open", "finalize") == [0] * 3
        host("putenv PIVP11_VIRTUAL_CARD=card.json")
        assert host(*LOG_IN, "sign", "finalize") == [0] * 5 and not real.pins
        assert host("putenv PIVP11_VIRTUAL_CARD", *LOG_IN, "sign") == [0] * 5
    assert real.pins == [PIN]


def test_a_python_host_may_set_a_variable_behind_os_environ(embed, monkeypatch):
    embed()
    monkeypatch.delenv("PIVP11_VIRTUAL_CARD")
    python("""
import os
from support.p11 import Module
assert Module().start().slots() == []
os.putenv("PIVP11_VIRTUAL_CARD", "card.json")
assert Module().start().slots() == [0]
""")


def test_a_host_that_offers_more_room_than_it_may_have(embed, c_host):
    embed()
    assert run("prlimit", f"--as={1 << 30}", c_host, MODULE, "offers_too_much").err == ""


def test_no_variable_of_the_host_steers_python(embed, c_host):
    embed()
    trap = traps.lay(Path("trap").resolve())
    env = {name: value for name, value in trap.variables.items() if "PY" in name}
    assert not trap.is_touched_by(c_host, MODULE, "reload", env=env)


def test_no_start_up_code_runs_and_no_umask_is_kept(embed, c_host, tmp_path):
    embed()
    installed = Installation(tmp_path / "env", bytecode=False)
    for name in ("other.pth", "sitecustomize.py"):
        (installed.packages / name).write_text(f"import os; os.mkdir('{tmp_path}/ran')\n")
    run("sh", "-c", 'umask 0; "$@"', "-", c_host, installed.library, "reload")
    assert not run("find", "env", "!", "-type", "l", "-perm", "/022").out
    assert not Path("ran").exists()
    run(installed.prefix / "bin" / NOW, "-c", "", code=None)
    assert Path("ran").exists()


@pytest.mark.parametrize("finalizes", [True, False])
def test_an_upgrade_never_mixes_two_versions(embed, c_host, route, tmp_path, finalizes):
    embed()
    installed = Installation(tmp_path / "env")
    with obeying(c_host, installed.library) as host:
        before = host("initialize", "version")[1]
        installed.upgrade("0.99.0")
        assert host("open", "version") == [5, before]
        if finalizes or route == "embedded":
            assert host("finalize") == [0]
        if route == "separate":
            assert host(*LOG_IN, "sign", "version") == [0, 0, 0, 0, 99]
        else:
            assert host("initialize", "open") == [0, 5]
        assert "was upgraded" in host.said()


def test_pkcs11_spy_can_stand_between(embed):
    env = {"PKCS11SPY": MODULE, "PKCS11SPY_OUTPUT": "calls"}
    tool_signs(embed(), "9A", "01", module=system_file("pkcs11-spy.so"), env=env)
    assert "C_GetInterface" in Path("calls").read_text() and "C_Sign" in Path("calls").read_text()


def test_a_rejected_pin_is_not_sent_again_after_a_new_start(insert, p11):
    card = insert()
    for _ in range(3):
        with fails("PIN_INCORRECT"):
            p11.start().open().login("654321")
    assert card.pins == ["654321"]


@pytest.mark.parametrize("change", ["fork", "putenv XDG_CACHE_HOME=/run/cache{}"])
def test_nor_by_a_fork_or_with_other_variables(insert, c_host, change):
    card = insert()
    with obeying(c_host) as host:
        for number in range(3):
            assert host("initialize", "open", "login 654321", "finalize") == [0, 0, 0xA0, 0]
            host(change.format(number))
    assert card.pins == ["654321"]


def test_a_variable_can_name_one_of_the_hosts_descriptors(embed, c_host):
    embed()
    Path("settings").write_text("mistake = 1")
    env = {"PIVP11_CONFIG": "/dev/fd/7", "PIVP11_LOG": "/dev/stdout"}
    script = 'exec 7<settings; rm settings; "$@"'
    assert "mistake: no such" in run("sh", "-c", script, "-", c_host, MODULE, "reload", env=env).out


def test_settings_for_the_hosts_name_apply(embed, configure, c_host):
    embed()
    configure("mistake = 1\n[program.picky]\nkeys = ['9D']")
    picky = shutil.copy(c_host, Path("picky").resolve())
    assert "mistake: no such setting" in run(c_host, MODULE, "reload").err
    assert "C_SignInit" in run(picky, MODULE, "reload", code=1).err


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


def test_a_wait_that_was_cut_short_swallows_no_event(insert, pcscd):
    insert()
    script = """
import ctypes, pathlib, signal, time
from support.p11 import Module
signal.signal(signal.SIGALRM, signal.default_int_handler)
module, slot = Module().start(), ctypes.c_ulong(9)
module.slots()
signal.setitimer(signal.ITIMER_REAL, 0.5)
try:
    module.code("WaitForSlotEvent", 0, slot, None)
    time.sleep(5)
except KeyboardInterrupt:
    pathlib.Path("interrupted").touch()
while not pathlib.Path("removed").exists():
    time.sleep(0.05)
time.sleep(0.6)
print(module.code("WaitForSlotEvent", 1, slot, None), slot.value)
"""
    with ThreadPoolExecutor() as pool:
        host = pool.submit(python, script)
        wait_until(Path("interrupted").exists, "the interruption")
        pcscd.remove()
        Path("removed").touch()
    assert host.result().out == "OK 0\n"
