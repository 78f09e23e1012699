"""Runs `pivp11` as a fork of a process that has done its imports, which are most of a short run.

It is still a process of its own, with the caller's folder, variables, umask and pipes. With
FRESH_COMMANDS set, or a variable that Python or a library reads as it starts, it is not used.
"""

import atexit
import gc
import json
import os
import pkgutil
import signal
import socket
import subprocess
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from importlib import import_module

_READ_AT_START = "PYTHON", "LD_", "LC_", "LANG", "OPENSSL", "SSL_", "TZ"
_IMPORTED_LATE = """
    rich.console rich.table rich.progress pkcs11 pyhanko_certvalidator asn1crypto.x509 tomllib
    asn1crypto.cms Cryptodome.Cipher.ARC2 cryptography.hazmat.backends.openssl.backend
"""
_busy = threading.Lock()


def _read_at_start(variables):
    return {name: value for name, value in variables.items() if name.startswith(_READ_AT_START)}


_USUAL = _read_at_start(os.environ)


@cache
def _parent():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    variables = {"PATH": os.environ["PATH"], **_USUAL}
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with theirs:
        command = sys.executable, "-P", __file__, str(theirs.fileno())
        process = subprocess.Popen(
            command, pass_fds=[theirs.fileno()], env=variables, cwd="/", **pipes
        )
    assert ours.recv(9) == b"ready", process.stderr.read()
    return ours, process


def _feed(end, data):
    with suppress(BrokenPipeError), open(end, "wb") as pipe:
        pipe.write(data)


def _drain(end):
    with open(end, "rb") as pipe:
        return pipe.read()


def _run(command, stdin, env, timeout, cwd):
    parent, (fed, out, err) = _parent()[0], (os.pipe() for _ in range(3))
    os.umask(mask := os.umask(0o022))
    request = json.dumps([command, env, os.path.abspath(cwd or "."), mask]).encode()
    socket.send_fds(parent, [request], theirs := [fed[0], out[1], err[1]])
    for end in theirs:
        os.close(end)
    child = int(parent.recv(20))
    with ThreadPoolExecutor(4) as pool:
        pool.submit(_feed, fed[1], stdin)
        parts = pool.submit(parent.recv, 20), *(pool.submit(_drain, p[0]) for p in (out, err))
        try:
            if wait(parts, timeout).not_done:
                raise subprocess.TimeoutExpired(command, timeout)
        except BaseException:
            with suppress(ProcessLookupError):
                os.killpg(child, signal.SIGKILL)
            raise
    code, stdout, stderr = (each.result() for each in parts)
    return subprocess.CompletedProcess(command, int(code), stdout, stderr)


def run(command, stdin, env, timeout, cwd):
    """None if the command must be started afresh."""
    if env.get("FRESH_COMMANDS") or _read_at_start(env) != _USUAL or not _busy.acquire(False):
        return None
    try:
        return _run(command, stdin, env, timeout, cwd)
    finally:
        _busy.release()


def _be_the_command(request, streams):
    sys.argv, env, cwd, mask = json.loads(request)
    os.setsid()
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
    os.closerange(3, max(streams) + 1)
    os.chdir(cwd)
    os.umask(mask)
    os.environ.clear()
    os.environ.update(env)
    try:
        sys.modules["pivp11.cli.main"].main(prog_name="pivp11")
    except SystemExit as end:
        code = end.code or 0
    except BaseException:
        code = 1
        traceback.print_exc()
    threading._shutdown()
    atexit._run_exitfuncs()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    os._exit(code)


def _serve(control):
    ours = pkgutil.walk_packages(import_module("pivp11").__path__, "pivp11.")
    for name in (*(each.name for each in ours), *_IMPORTED_LATE.split()):
        if "libpivp11" not in name and ".abi." not in name:  # those are the library's
            import_module(name)
    gc.freeze()
    control.send(b"ready")
    while (message := socket.recv_fds(control, 1 << 20, 3))[0]:
        if (child := os.fork()) == 0:
            control.close()
            _be_the_command(*message[:2])
        for stream in message[1]:
            os.close(stream)
        control.send(b"%d" % child)
        control.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
