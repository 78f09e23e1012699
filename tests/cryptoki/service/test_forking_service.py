"""`pivp11 serve` on the user's socket forks an engine that stands in for a host's child."""

import os
import shutil
import signal
import socket
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from subprocess import TimeoutExpired

import pytest

from pivp11.system.log import SERVED
from support import cards
from support.checks import tool_signs
from support.engines import (
    COMMAND,
    LOG_IN,
    PROBE,
    all_ended,
    engines,
    forks_of,
    obeying,
    probe,
    running,
    serving,
    wait_until_ready,
)
from support.installation import NOBODY, Installation
from support.tools import MODULE, findings, freeze, need, pkcs11_tool, run, wait_until

TRACED = {"PIVP11_LOG": "stderr"}


@pytest.fixture(autouse=True)
def address(home, monkeypatch):
    with tempfile.TemporaryDirectory() as folder:  # a short one
        monkeypatch.setenv("XDG_RUNTIME_DIR", folder)
        Path(folder, "pivp11").mkdir()
        yield Path(folder, "pivp11/socket")


def is_served(library=MODULE, wrapper=(), **variables):
    """Either way, the host must get its token, and hear of nothing."""
    done = run(*wrapper, PROBE, library, env=TRACED | variables)
    assert done.out.endswith("tokens 1\n") and "pivp11: " not in done.err
    return SERVED in done.err


def test_the_hosts_variables_settings_folder_and_standard_error_apply(embed, tmp_path):
    Path("theirs.toml").write_text("keys = ['9D']")
    Path("work").mkdir()
    servers = {"PIVP11_VIRTUAL_CARD": "absent", "PIVP11_LOG": "log", "PIVP11_CONFIG": "theirs.toml"}
    with serving(env=os.environ | servers) as server:
        state = embed()
        tool_signs(state, "9A", "01")
        Path("work/ours.toml").write_text("keys = ['9C']\nmistake = 1")
        hosts = {"PIVP11_CONFIG": "ours.toml", "PIVP11_VIRTUAL_CARD": "../card.json"}
        done = pkcs11_tool("-O", env=hosts | {"PIVP11_LOG": "trace"}, cwd="work")
        server.terminate()
        assert server.stderr.read() == ""
    assert SERVED in Path("work/trace").read_text() and not Path("log").exists()
    assert "mistake" in done.err and "Digital Signature" in done.out
    assert "PIV Authentication" not in done.out


def test_each_host_reaches_the_pcscd_that_it_names(insert):
    insert()
    with serving(env=os.environ | {"PCSCLITE_CSOCK_NAME": "/nowhere"}):
        assert is_served()
        done = probe(env=TRACED | {"PCSCLITE_CSOCK_NAME": "/nowhere"})
        assert SERVED in done.err and "slots 0" in done.out


def test_engines_share_no_login_and_no_randomness(insert, c_host):
    insert()
    with serving() as server, obeying(c_host) as one, obeying(c_host) as other:
        assert one(*LOG_IN, "sign") == [0] * 4
        assert other("initialize", "open", "login 654321") == [0, 0, 0xA0]
        assert sorted(forks_of(server)) == engines() and len(engines()) == 2
        assert len({*one("random", "random"), *other("random", "random")}) == 4


def test_forks_make_their_own_keys_for_a_secure_channel(insert):
    """These come from cryptography's OpenSSL, which the parent has loaded."""
    card = insert(cards.issue("contactless"))
    with serving():
        assert all(SERVED in pkcs11_tool("-T", env=TRACED).err for _ in range(3))
    offers = [each.data for each in card.commands if (each.ins, each.p2) == (0x87, 0x04)]
    assert len(set(offers)) == len(offers) >= 3


def test_the_parent_holds_no_card_pin_or_thread(insert, c_host, as_root):
    state = cards.issue(pin=b"31415926")
    insert(state)
    with serving() as server, obeying(c_host) as host:
        process = Path(f"/proc/{server.pid}")
        files = sorted(map(os.readlink, (process / "fd").iterdir()))
        assert host("initialize", "open", "login 31415926", "sign") == [0] * 4
        assert sorted(map(os.readlink, (process / "fd").iterdir())) == files
        assert os.listdir(process / "task") == [str(server.pid)]
        assert "pcsclite" not in (process / "maps").read_text()
        (engine,) = forks_of(server)
        assert b"31415926" in memory_of(engine) and b"31415926" not in memory_of(server.pid)
        held = set(map(os.readlink, Path(f"/proc/{engine}/fd").iterdir()))
        assert not held & set(files) and os.readlink(f"/proc/{engine}/cwd") == "/"
        assert os.getsid(engine) == engine


def memory_of(process):
    parts = []
    with open(f"/proc/{process}/mem", "rb", buffering=0) as memory:
        for line in Path(f"/proc/{process}/maps").read_text().splitlines():
            start, end = (int(each, 16) for each in line.split()[0].split("-"))
            if " rw-p " in line:
                with suppress(OSError):  # a thread may have ended since
                    parts.append(os.pread(memory.fileno(), end - start, start))
    return b"".join(parts)


@pytest.mark.parametrize("algorithm", ["RSA-2048", "P-256"])
def test_an_engine_imports_nothing_to_list_and_sign(insert, configure, algorithm, as_root):
    insert(cards.issue(algorithm=algorithm))
    configure("timeout = 20")
    Path("data").write_bytes(bytes(32))
    with serving() as server:
        with running("strace", "-f", "-e", "trace=openat", "-o", "calls", "-p", server.pid) as spy:
            assert "attached" in spy.stderr.readline()
            mechanism = "RSA-PKCS" if "RSA" in algorithm else "ECDSA"
            pkcs11_tool("-O", "--sign", "-m", mechanism, "--id", "01", "-i", "data", login=True)
            # strace hangs if it is told to detach from a process whose threads are ending.
            wait_until(lambda: not forks_of(server), "the engine to be reaped")
        opened = Path("calls").read_text()
    assert "libpcsclite" in opened and [n for n in opened.splitlines() if ".py" in n] == []


def test_a_fork_of_the_host_does_not_try_a_rejected_pin_again(insert, c_host):
    card = insert()
    wrong = "initialize", "open", "login 654321"
    with serving() as server, obeying(c_host) as host:
        assert host(*wrong, "fork", *wrong) == [0, 0, 0xA0, 0, 0, 0, 0xA0]
        assert len(forks_of(server)) == 2 and card.pins == ["654321"]


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_a_login_outlasts_the_service_and_ends_with_its_host(insert, c_host, ending):
    card = insert()
    with serving() as server, obeying(c_host) as host:
        assert host(*LOG_IN) == [0] * 3 and forks_of(server)
        server.send_signal(ending)
        assert server.stdout.read() == ""
        assert host("sign", "finalize", *LOG_IN, "sign") == [0] * 6
        assert is_served() is False
    all_ended()
    wait_until(lambda: not card.piv.verified, "the login to end")


def test_a_killed_engine_is_replaced(embed, c_host):
    embed()
    with serving() as server, obeying(c_host) as host:
        assert host(*LOG_IN) == [0] * 3
        os.kill(*forks_of(server), signal.SIGKILL)
        all_ended()
        assert host("open", *LOG_IN, "sign") == [0x30, 0, 0, 0, 0]
        assert forks_of(server) == engines() != []


def test_a_stuck_service_is_waited_for_once(embed, c_host, address):
    embed()
    with socket.socket(socket.AF_UNIX) as stuck, obeying(c_host) as host:
        stuck.bind(str(address))
        stuck.listen()
        assert host(*LOG_IN, "finalize", *LOG_IN, "sign") == [0] * 8 and host.said() == ""
        stuck.setblocking(False)
        stuck.accept()[0].close()
        with pytest.raises(BlockingIOError):
            stuck.accept()


def test_a_stopped_service_with_a_full_queue_holds_up_nobody(embed, address):
    embed()
    with serving() as server, ExitStack() as stack:
        stack.callback(server.send_signal, signal.SIGCONT)
        freeze(server)
        assert not is_served()
        with suppress(BlockingIOError):
            while True:
                waiting = stack.enter_context(socket.socket(socket.AF_UNIX))
                waiting.setblocking(False)
                waiting.connect(str(address))
        assert run(PROBE, MODULE, timeout=20).out.endswith("tokens 1\n")


@pytest.mark.parametrize("answer", [b"", b"H", b"?" * 24, b"H\1" + bytes(22), b"H" * 99])
def test_whatever_else_listens_there_is_told_nothing(embed, address, answer):
    embed()
    with socket.socket(socket.AF_UNIX) as other:
        other.bind(str(address))
        other.listen()
        with running(PROBE, MODULE) as host, other.accept()[0] as connection:
            heard, files, *_ = socket.recv_fds(connection, 1000, 1)
            connection.sendall(answer)
            assert host.communicate() == ("route separate\nslots 1\ntokens 1\n", "")
    assert len(heard) == 24 and not files


def test_another_installations_service_is_not_used(embed, tmp_path):
    embed()
    other = Installation(tmp_path / "env")
    with serving(command=other.command):
        assert not is_served() and is_served(other.library)
        assert findings("service")[0][0] == "warning"


def test_the_variables_still_decide(embed):
    embed()
    with serving():
        assert is_served() and "starts programs' engines" in findings("service")[0][1]
        assert not is_served(PIVP11_ENGINE="separate") and not is_served(PIVP11_ENGINE="embedded")


def test_a_lone_copy_outside_a_sandbox_has_its_own_variables(embed, tmp_path):
    with serving():
        embed()
        assert is_served(copy := shutil.copy(MODULE, tmp_path))
        assert not is_served(copy, PIVP11_ENGINE="separate")
        assert not is_served(copy, ("setpriv", "--no-new-privs"))


CONFINEMENTS = {
    "mounts": ("unshare", "--mount"),
    "no new privileges": ("setpriv", "--no-new-privs"),
    "fewer rights": ("setpriv", "--bounding-set=-dac_override"),
    "other groups": ("setpriv", "--groups=4321"),
    "processes": ("unshare", "--pid", "--fork", "--kill-child"),
}


@pytest.mark.parametrize("wrapper", CONFINEMENTS.values(), ids=CONFINEMENTS)
def test_neither_end_works_with_one_that_is_confined_otherwise(embed, as_root, wrapper):
    embed()
    with serving():
        assert not is_served(wrapper=wrapper) and is_served()
    with running(*wrapper, COMMAND, "serve") as server:
        server.stdout.readline()
        assert probe(env={"PIVP11_SOCKET": os.environ["XDG_RUNTIME_DIR"] + "/pivp11/socket"}).out
        assert not is_served()
        server.kill()


CLAIMS = """
import os, socket, struct, sys
control = socket.socket(socket.AF_UNIX)
control.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
control.connect(sys.argv[1])
package = os.stat(sys.argv[2])
word = struct.pack("2sQQ", b"H\\1", package.st_dev, package.st_ino)
for _ in range(3):
    control.sendall(word)
    word = control.recv(24)
control.settimeout(2)
try:
    print("refused" if control.recv(1) == b"" else "odd")
except TimeoutError:
    print("trusted")
"""


def test_a_sandbox_that_claims_to_be_a_plain_host_is_refused(address, as_root):
    with serving():
        claim = sys.executable, "-c", CLAIMS, address, Path(MODULE).parent
        assert (run(*claim).out, run("unshare", "--mount", *claim).out) == (
            "trusted\n",
            "refused\n",
        )


def test_a_host_under_a_filter_is_not_lent_the_services_freedom(embed, c_host):
    embed()
    with serving() as server, obeying(c_host) as host:
        assert host("forbid_exec", *LOG_IN, "has_python") == [0, 0, 0, 0, 1]
        assert not engines() and server.poll() is None


def test_a_filter_alone_tells_a_host_from_the_service(embed, c_host):
    embed()
    alike = "setpriv", "--no-new-privs"
    with serving(command=(*alike, COMMAND)) as server:
        with obeying(c_host, wrapper=alike) as host:
            assert host("forbid_new_code", *LOG_IN) == [0] * 4 and engines()
            assert not set(engines()) & set(forks_of(server))
        assert is_served(wrapper=alike)


@pytest.mark.parametrize("label", ["attr/current", "attr/apparmor/current"])
def test_a_security_label_that_cannot_be_read_is_not_taken_for_none(embed, label):
    embed()
    watching = need("strace"), "-o", "calls", "-P", label
    with serving():
        assert is_served(wrapper=watching)
        assert not is_served(wrapper=(*watching, "-e", "inject=openat:error=EACCES"))


def test_two_tokens_have_a_pin_and_a_login_each(insert):
    first = insert(cards.issue(pin=b"111111"))
    second = insert(cards.issue(pin=b"222222", algorithm="P-256"), 1)
    Path("data").write_bytes(bytes(32))
    job = "--sign", "--id", "01", "-i", "data", "-o", "signature", "--slot"
    with serving():
        for slot, mechanism, pin in (0, "RSA-PKCS", "111111"), (1, "ECDSA", "222222"):
            assert SERVED in pkcs11_tool(*job, slot, "-m", mechanism, "-p", pin, env=TRACED).err
    assert (first.pins, second.pins) == (["111111"], ["222222"])
    assert not first.piv.verified and not second.piv.verified


def test_another_user_has_a_service_of_their_own_which_root_leaves_alone(insert, public, address):
    insert()
    installed, host = Installation.for_everyone(public), shutil.copy(PROBE, public)
    for folder in (address.parent, address.parents[1]):
        os.chown(folder, 65534, 65534)
    with serving(command=(*NOBODY, *installed.command), cwd="/") as server:
        assert SERVED in run(*NOBODY, host, installed.library, env=TRACED).err
        assert not is_served(installed.library)
        server.terminate()
        assert server.stderr.read() == ""


def test_it_starts_again_after_an_upgrade_and_no_login_ends(embed, c_host, tmp_path, address):
    embed()
    installed = Installation(tmp_path / "env")
    sandboxed = os.environ | {"PIVP11_SOCKET": str(address)}
    with (
        serving(command=installed.command) as server,
        obeying(c_host, installed.library) as host,
        obeying(c_host, env=sandboxed) as confined,
    ):
        assert host(*LOG_IN) == confined(*LOG_IN) == [0] * 3
        installed.upgrade("0.99.0")
        with obeying(c_host, installed.library) as later:
            assert later("initialize", "version") == [0, 99]
        wait_until(lambda: is_served(installed.library), "the new service")
        assert server.poll() is None
        assert host("sign") == confined("sign") == [0]
        assert host("finalize", "initialize", "version") == [0, 0, 99]
        assert is_served(installed.library)
    assert not address.exists()


def test_half_an_upgrade_does_not_end_it(embed, tmp_path, address):
    embed()
    installed = Installation(tmp_path / "env")
    needed = installed.library.with_name("errors.py")
    with serving(command=installed.command) as server:
        needed.rename("away")
        probe(env={"PIVP11_SOCKET": address}, code=1)
        assert "does not start" in server.stderr.readline()
        shutil.copy("away", needed)
        probe(env={"PIVP11_SOCKET": address})
        wait_until_ready(server)
        assert is_served(installed.library)


def test_it_starts_on_demand_and_leaves_when_no_program_is_left(embed, c_host, address):
    embed()
    start = need("systemd-socket-activate"), "-l", address, COMMAND, "serve", "--idle", 2
    with running(*start) as server:
        wait_until(address.exists, "the socket")
        with obeying(c_host, env=os.environ | {"PIVP11_SOCKET": str(address)}) as first:
            assert first("initialize") == [0]
            wait_until_ready(server)
            assert is_served()
            with pytest.raises(TimeoutExpired):
                server.wait(3)
        assert server.wait(20) == 0 and address.exists()
