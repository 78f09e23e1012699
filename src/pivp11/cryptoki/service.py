"""The user's socket, for hosts that cannot see the installation. Each gets an engine of its own."""

import os
import selectors
import socket
import stat
import struct
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pivp11.errors import BadInput
from pivp11.system import environment, files, log

_ENGINE = Path(__file__).parent / "abi/separate.py"
_FIRST_PASSED = 3  # sd_listen_fds(3)
_CREDENTIALS = struct.Struct("iII")  # struct ucred: process, user, group
_MAX_ENGINES = 128


def default_path() -> Path:
    runtime = environment.get("XDG_RUNTIME_DIR") or f"/run/user/{os.geteuid()}"
    return Path(runtime, "pivp11/socket")


def passed_by_systemd() -> list[socket.socket]:
    process, count = (os.environ.pop(name, "") for name in ("LISTEN_PID", "LISTEN_FDS"))
    if process != str(os.getpid()) or not count.isdecimal():
        return []
    passed = [socket.socket(fileno=_FIRST_PASSED + index) for index in range(int(count))]
    for each in passed:
        listens = each.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
        if not listens or (each.family, each.type) != (socket.AF_UNIX, socket.SOCK_STREAM):
            raise BadInput("The socket unit needs ListenStream= with a path, and Accept=no.")
    return passed


def _remove_if_stale(address: str, path: Path) -> None:
    try:
        mode = os.lstat(address).st_mode
    except FileNotFoundError:
        return
    if not stat.S_ISSOCK(mode):
        raise BadInput(f"{path} exists, and is not a socket.")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(address)
        except ConnectionRefusedError:
            os.unlink(address)
            return
    raise BadInput(f"{path} is already being served.")


@contextmanager
def listening(path: Path) -> Iterator[socket.socket]:
    files.make_private_dirs(str(path.absolute().parent))
    folder = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    address = f"/proc/self/fd/{folder}/{path.name}"  # a socket's address holds only 107 bytes
    try:
        with socket.socket(socket.AF_UNIX) as listener:
            try:
                _remove_if_stale(address, path)
                os.fchmod(listener.fileno(), 0o600)  # bind gives the file this mode
                listener.bind(address)
            except OSError as problem:
                raise BadInput(f"{path} cannot be used: {problem.strerror or problem}.") from None
            listener.listen()
            try:
                yield listener
            finally:
                with suppress(OSError):
                    os.unlink(address)
    finally:
        os.close(folder)


def _admit(listener: socket.socket, engines: list[subprocess.Popen[bytes]]) -> None:
    connection, _ = listener.accept()
    with connection:
        peer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        user = _CREDENTIALS.unpack(peer)[1]
        if user != os.geteuid():
            log.notice(f"refused a program of user {user}.")
        elif len(engines) >= _MAX_ENGINES:
            log.notice(f"refused a program: {_MAX_ENGINES} are being served.")
        else:
            command = [sys.executable, "-I", "-Xutf8", str(_ENGINE), "socket"]
            engines.append(subprocess.Popen(command, stdin=connection.fileno(), process_group=0))


def serve(listeners: Sequence[socket.socket]) -> None:
    """Until an exception, such as Ctrl-C. The engines end with it, and so do their logins."""
    engines: list[subprocess.Popen[bytes]] = []
    try:
        with selectors.DefaultSelector() as selector:
            for listener in listeners:
                listener.setblocking(False)
                selector.register(listener, selectors.EVENT_READ, listener)
            while True:
                ready = selector.select(timeout=1 if engines else None)
                engines[:] = [engine for engine in engines if engine.poll() is None]
                for key, _ in ready:
                    try:
                        _admit(key.data, engines)
                    except OSError as problem:
                        log.notice(f"cannot serve a program: {problem.strerror}.")
    finally:
        for engine in engines:
            engine.kill()
            engine.wait()
