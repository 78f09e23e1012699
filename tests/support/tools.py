"""Running other people's programs, and ours."""

import json
import os
import pty
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import pivp11
from support import forked_command

ROOT = Path(__file__).resolve().parents[2]
MODULE = pivp11.module_path()
PIN = "123456"


def missing(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not available")


def need(program):
    found = shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin")
    return found or missing(program)


def system_file(pattern):
    """A file below /usr/lib, in whichever architecture's folder."""
    found = [*Path("/usr/lib").glob(pattern), *Path("/usr/lib").glob(f"*/{pattern}")]
    return str(found[0]) if found else missing(pattern)


def run(program, *arguments, code=0, env=None, stdin=b"", timeout=120, cwd=None, may_fork=False):
    """`out` and `err` are text, `stdout` is bytes. With code=None any exit status will do."""
    command, start = [need(str(program)), *map(str, arguments)], time.perf_counter()
    env = {**os.environ, **{name: str(value) for name, value in (env or {}).items()}}
    done = forked_command.run(command, stdin, env, timeout, cwd) if may_fork else None
    done = done or subprocess.run(
        command,
        input=stdin,
        capture_output=True,
        env=env,
        timeout=timeout,
        cwd=cwd,
        start_new_session=True,  # no terminal, so nothing can prompt
    )
    done.seconds = time.perf_counter() - start
    done.out, done.err = (each.decode(errors="replace") for each in (done.stdout, done.stderr))
    assert code in (None, done.returncode), f"exit {done.returncode}\n{done.out}\n{done.err}"
    return done


def cli(*arguments, **options):
    done = run(Path(sys.executable).with_name("pivp11"), *arguments, may_fork=True, **options)
    assert "Traceback" not in done.err, done.err
    return done


def findings(check, **options):
    """Those of `doctor` with this name, each as its result, its detail and its fix."""
    found = json.loads(cli("doctor", "--json", code=None, **options).out)["checks"]
    return [(f["result"], f["detail"], f["fix"]) for f in found if f["check"] == check]


def python(source, *arguments, **options):
    env = {"PYTHONPATH": ROOT / "tests", **options.pop("env", {})}
    return run(sys.executable, "-c", source, *arguments, env=env, **options)


def opensc():
    return system_file("opensc-pkcs11.so")


def pkcs11_tool(*arguments, module=MODULE, login=False, **options):
    logging_in = ("--login", "--pin", PIN) if login else ()
    return run("pkcs11-tool", "--module", module, *logging_in, *arguments, **options)


def openssl(*arguments, **options):
    return run("openssl", *arguments, **options)


def engine_env(module=MODULE):
    system_file("engines-3/pkcs11.so")
    return {"PKCS11_MODULE_PATH": module}


def key_uri(key_id):
    escaped = "".join(f"%{byte:02x}" for byte in bytes.fromhex(key_id))
    return f"pkcs11:id={escaped};type=private;pin-value={PIN}"


def compile_c(source, output, *flags):
    """With NSS's PKCS#11 header, which is the system's one for version 3."""
    if not Path("/usr/include/nss/pkcs11.h").exists():
        missing("libnss3-dev")
    includes = "-I/usr/include/nss", "-I/usr/include/nspr", "-I/usr/include/PCSC"
    run("gcc", "-Wall", "-Werror", *includes, source, "-o", output, "-ldl", "-pthread", *flags)
    return output


def wait_until(condition, what, seconds=20):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return result


def freeze(process):
    """Its threads run on for a moment after the signal is sent."""
    process.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, process.pid, os.WSTOPPED)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for_port(port):
    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    wait_until(listens, f"port {port}", 60)


def converse(*arguments, answers, env=None):
    """Runs the command on a terminal, and gives each answer after its prompt."""
    child, terminal = pty.fork()
    if child == 0:
        os.environ.update({name: str(value) for name, value in (env or {}).items()})
        os.execv(Path(sys.executable).with_name("pivp11"), ["pivp11", *arguments])
    seen = b""
    try:
        for prompt, answer in answers:
            start = len(seen)
            while prompt.encode() not in seen[start:]:
                seen += os.read(terminal, 1000)
            os.write(terminal, (answer() if callable(answer) else answer).encode() + b"\n")
        while True:
            seen += os.read(terminal, 1000)
    except OSError:
        os.close(terminal)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), seen.decode()
