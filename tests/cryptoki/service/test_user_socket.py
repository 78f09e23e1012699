"""`pivp11 serve`, and a lone copy of the library that reaches it."""

import os
import shutil
import signal
import socket
import stat
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from support.checks import tool_signs
from support.engines import (
    COMMAND,
    INITIALIZE,
    LOG_IN,
    PROBE,
    Client,
    all_ended,
    engines,
    forks_of,
    obeying,
    probe,
    probe_served_as_by_0_2_0,
    running,
    serving,
)
from support.installation import Installation
from support.p11 import fails
from support.tools import MODULE, cli, need, python, run, wait_until

SEPARATE = "route separate\nslots 1\ntokens 1\n"
AS_ROOT = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as two users")


def copy_into(folder):
    folder.mkdir(parents=True, exist_ok=True)
    return shutil.copy(MODULE, folder)


def test_a_copy_signs_through_the_socket_beside_it(embed, tmp_path):
    state, folder = embed(), tmp_path / ("a long name " * 12)
    with serving(folder / "socket") as server:
        assert stat.S_IMODE((folder / "socket").stat().st_mode) == 0o600
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        # The server's variables count, and those of a program in a sandbox do not.
        env = {"PIVP11_VIRTUAL_CARD": "absent", "PIVP11_LOG": tmp_path / "log"}
        tool_signs(state, "9A", "01", module=copy_into(folder), env=env)
        all_ended()
        wait_until(lambda: not forks_of(server), "the engine to be reaped")
    assert server.returncode == 0
    assert not (folder / "socket").exists() and not (tmp_path / "log").exists()


def test_the_sockets_in_the_runtime_folder(embed, tmp_path, monkeypatch):
    embed()
    copy = copy_into(tmp_path / "copy")
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path / "run"))
    hiding_pcscd = "unshare", "-m", "sh", "-c", 'mount -t tmpfs none /run && exec "$@"', "-"
    unset = {"PIVP11_VIRTUAL_CARD": ""}
    with serving():
        assert run(*hiding_pcscd, PROBE, copy, env=unset).out == SEPARATE
    with serving("run/app/org.example.Browser/pivp11/socket"):
        assert probe(copy, env=unset | {"FLATPAK_ID": "org.example.Browser"}).out == SEPARATE


def test_systemd_can_hold_the_sockets(embed):
    embed()
    with tempfile.TemporaryDirectory() as folder:
        first, second = Path(folder, "first"), Path(folder, "second")
        options = "-l", first, "-l", second, "-E", "PIVP11_VIRTUAL_CARD", "-E", "HOME"
        with running(need("systemd-socket-activate"), *options, COMMAND, "serve"):
            wait_until(second.exists, "the sockets")
            for path in (second, first):
                assert probe(env={"PIVP11_SOCKET": path}).out == SEPARATE
        assert first.exists()  # it is systemd's to remove


def test_each_program_has_its_own_login_and_settings(insert, configure, c_host, p11, monkeypatch):
    insert()
    configure("[program.picky]\nkeys = ['9D']")
    monkeypatch.setenv("PIVP11_SOCKET", "socket")
    with serving("socket"), running(c_host, MODULE, "stays") as other:
        assert other.stdout.readline() == "logged in\n"
        assert not p11.start().open().logged_in and len(engines()) == 2
        picky = shutil.copy(c_host, Path("picky").resolve())
        assert "C_SignInit" in run(picky, MODULE, "reload", code=1).err


def test_a_host_recovers_when_the_server_is_back(embed, p11, monkeypatch, capfd):
    embed()
    monkeypatch.setenv("PIVP11_SOCKET", "socket")
    with serving("socket"):
        session = p11.start().open(login=True)
    with fails("DEVICE_ERROR"):
        session.find()
    with fails("GENERAL_ERROR"):
        p11.start()
    assert "Run `pivp11 serve`" in capfd.readouterr().err
    with serving("socket"):
        assert p11.start().slots() == [0]


def test_silent_connections_shut_nobody_out(embed):
    embed()
    with serving("first", "second"), ExitStack() as stack:
        for _ in range(140):
            stack.enter_context(socket.socket(socket.AF_UNIX)).connect("first")
        assert not engines()
        for path in ("second", "first"):
            assert probe(env={"PIVP11_SOCKET": path}).out == SEPARATE


def test_one_sockets_programs_cannot_use_up_anothers_engines(embed):
    embed()
    with serving("first", "second") as server, ExitStack() as stack:
        for _ in range(128):
            client = Client("first")
            stack.enter_context(client.control)
            assert client.call(INITIALIZE, 0) == [0]
        probe(env={"PIVP11_SOCKET": "first"}, code=1)
        assert "128 are being served" in server.stderr.readline()
        assert probe(env={"PIVP11_SOCKET": "second"}).out == SEPARATE


@pytest.mark.parametrize("ending", [signal.SIGHUP, signal.SIGKILL, signal.SIGUSR1])
def test_engines_and_logins_end_with_the_server(insert, c_host, ending):
    card = insert()
    env = os.environ | {"PIVP11_SOCKET": "socket"}
    command = "env", "--default-signal", COMMAND  # the tests themselves may run under nohup
    with serving("socket", command=command) as server, obeying(c_host, env=env) as host:
        assert host(*LOG_IN) == [0] * 3 and card.piv.verified
        server.send_signal(ending)
        all_ended()
        wait_until(lambda: not card.piv.verified, "the login to end")


def test_a_server_under_nohup_and_its_logins_outlive_the_terminal(embed, c_host):
    embed()
    env, command = os.environ | {"PIVP11_SOCKET": "socket"}, ("nohup", COMMAND)
    with serving("socket", command=command) as server, obeying(c_host, env=env) as host:
        assert host(*LOG_IN) == [0] * 3
        server.send_signal(signal.SIGHUP)
        assert probe(env={"PIVP11_SOCKET": "socket"}).out == SEPARATE
        assert host("sign") == [0] and server.poll() is None


def test_a_new_start_gets_an_engine_of_the_upgraded_installation(embed, c_host, tmp_path):
    embed()
    installed, env = Installation(tmp_path / "env"), os.environ | {"PIVP11_SOCKET": "socket"}
    with running(*installed.command, "serve", "socket") as server, obeying(c_host, env=env) as host:
        server.stdout.readline()
        assert host(*LOG_IN, "finalize") == [0] * 4
        installed.upgrade("0.99.0")
        assert host(*LOG_IN, "sign", "version") == [0, 0, 0, 0, 99]


def test_only_a_stale_socket_is_replaced():
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind("socket")
    with serving("socket"):
        assert "already being served" in cli("serve", "socket", code=1).err
        assert Path("socket").is_socket()
    Path("letter").write_text("kept")
    assert "is not a socket" in cli("serve", "letter", code=1).err
    assert Path("letter").read_text() == "kept"


@AS_ROOT
def test_the_server_refuses_another_user():
    script = """
import os, socket
connection = socket.socket(socket.AF_UNIX)
os.seteuid(65534)
connection.connect("socket")
connection.settimeout(20)
assert connection.recv(1) == b""
"""
    with serving("socket") as server:
        os.chmod(".", 0o755)
        os.chmod("socket", 0o666)
        python(script)
        assert "refused a program of user 65534" in server.stderr.readline()


@AS_ROOT
def test_the_library_refuses_another_users_server():
    script = """
import os, socket
listener = socket.socket(socket.AF_UNIX)
listener.bind("socket")
os.seteuid(65534)
listener.listen()
print(flush=True)
print(listener.accept()[0].recv(1))
"""
    with running(sys.executable, "-c", script) as server:
        server.stdout.readline()
        assert "belongs to another user" in probe(env={"PIVP11_SOCKET": "socket"}, code=1).err
        assert server.stdout.readline() == "b''\n"


def test_a_server_of_the_second_release_that_runs_on_after_an_upgrade_gets_engines(embed):
    embed()
    script = Path(MODULE).with_name("cryptoki") / "abi/separate.py"
    assert probe_served_as_by_0_2_0([sys.executable], script) == SEPARATE
