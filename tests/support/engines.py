"""Separate engines: finding their processes, serving a socket, and speaking the wire by hand."""

import os
import socket
import struct
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

from support.tools import MODULE, run, wait_until

COMMAND = str(Path(sys.executable).with_name("pivp11"))
PROBE = Path(MODULE).with_name("pivp11-probe")
HEADER = struct.Struct("4sHHQ")  # magic, version, function, size
INITIALIZE, DESCRIBE_HOST = 0, 92
LOG_IN = "initialize", "open", "login 123456"


def probe(library=MODULE, **options):
    return run(PROBE, library, **options)


_earlier = set()


def _runs(process):
    """Our script, that is. One that has ended has no command."""
    return b"abi/separate.py" in (process / "cmdline").read_bytes()


def _processes():
    return set(filter(str.isdecimal, os.listdir("/proc")))


def note_earlier_engines():
    _earlier.clear()  # numbers are used again
    _earlier.update(_processes())


def engines():
    """Those that this test started. One shows its variables only to root, and its mounts to all."""
    found, ours = set(), Path("/proc/thread-self/mountinfo").read_text().splitlines()[0]
    for process in (Path("/proc", name) for name in _processes() - _earlier):
        with suppress(OSError):
            is_engine = (process / "comm").read_text() == "pivp11-engine\n" and _runs(process)
            if is_engine and (process / "mountinfo").read_text().startswith(ours):
                found.add(int(process.name))
    return sorted(found)


@contextmanager
def running(*command, **options):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(list(map(str, command)), text=True, **pipes, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def obeying(c_host, library=MODULE, wrapper=(), **options):
    """Yields a function that gives the C host orders, and returns the result of each."""

    def order(*lines):
        print(*lines, sep="\n", file=host.stdin, flush=True)
        results = [host.stdout.readline() for _ in lines]
        assert all(results), host.stderr.read()
        return list(map(int, results))

    def said():
        host.stdin.close()
        return host.stderr.read()

    with running(*wrapper, c_host, library, "obeys", **options) as host:
        order.said, order.pid = said, host.pid
        yield order


def wait_until_ready(server):
    """It does not sleep until it has imported all."""
    process = Path(f"/proc/{server.pid}")
    wait_until(
        lambda: _runs(process) and "State:\tS" in (process / "status").read_text(), "the service"
    )


def forks_of(server):
    return list(
        map(int, Path(f"/proc/{server.pid}/task/{server.pid}/children").read_text().split())
    )


@contextmanager
def serving(*paths, command=(COMMAND,), **options):
    with running(*command, "serve", *paths, **options) as server:
        for _ in paths or [None]:
            assert server.stdout.readline().startswith("Listening on"), server.stderr.read()
        wait_until_ready(server)
        yield server


def probe_served_as_by_0_2_0(python, script):
    """That release's `serve` starts the script for each connection, in a Python with `site`."""
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
        listener.listen()
        with running(PROBE, MODULE, env=os.environ | {"PIVP11_SOCKET": "socket"}) as host:
            with listener.accept()[0] as connection:
                command = *python, "-I", "-Xutf8", script, "socket"
                subprocess.run(command, stdin=connection, check=True, timeout=60)
            return host.stdout.read()


def all_ended():
    wait_until(lambda: not engines(), "the engines to end")


def message(function, *words, version=1):
    """Numbers and bytes, each padded to a word."""
    body = b"".join(
        struct.pack("L", each) if isinstance(each, int) else each + bytes(-len(each) % 8)
        for each in words
    )
    return HEADER.pack(b"pip1", version, function, len(body)) + body


def receive(lane):
    """One whole message, or b"" if the lane has closed."""
    with suppress(ConnectionResetError):
        if header := lane.recv(HEADER.size, socket.MSG_WAITALL):
            size, body = HEADER.unpack(header)[3], bytearray()
            while len(body) < size and (part := lane.recv(size - len(body))):
                body += part
            return header + body
    return b""


class Client:
    """The host's end of a socket."""

    def __init__(self, path):
        self.control = socket.socket(socket.AF_UNIX)
        self.control.connect(str(path))

    def ask(self, request):
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                socket.send_fds(self.control, [b"L"], [theirs.fileno()])
            ours.settimeout(30)
            ours.sendall(request)
            ours.shutdown(socket.SHUT_WR)
            return receive(ours)

    def call(self, function, *words):
        """The code and the numbers after it, or None if the request was refused as malformed."""
        reply = self.ask(message(function, *words))
        return memoryview(reply[HEADER.size :]).cast("L").tolist() if reply else None
