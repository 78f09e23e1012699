"""Loads the library as a host in C does. That Python can import pivp11 proves nothing of it.

It is always this installation's library. One that a program's files name is never loaded.
"""

import os
import subprocess

from pivp11 import module_path
from pivp11.errors import Unsupported
from pivp11.system import fewer_rights, log
from pivp11.system.places import Place
from pivp11.system.rights import User

_PROBE, _SECONDS = "pivp11-probe", 60
_NOBODY = 65534


def run(
    *arguments: str, user: User | None = None, passed: tuple[int, ...] = (), **variables: str
) -> str:
    """The route that the library took. Raises Unsupported with the reason why it failed.

    The route is "served" if the service forked the engine, which only a trace shows.
    """
    command = os.path.join(os.path.dirname(module_path()), _PROBE), module_path(), *arguments
    unset = dict.fromkeys(("PIVP11_ENGINE", "PIVP11_SOCKET", "PIVP11_LOG"), "")
    try:
        done = fewer_rights.run(command, _SECONDS, user, unset | variables, passed)
    except OSError as problem:
        raise Unsupported(f"{_PROBE} cannot be run: {problem.strerror}") from None
    except subprocess.TimeoutExpired:
        raise Unsupported(f"it does not answer within {_SECONDS} seconds") from None
    if done.returncode < 0:
        raise Unsupported(f"it crashes its host with signal {-done.returncode}")
    if done.returncode:
        raise Unsupported(" ".join(done.stderr.strip().splitlines()[-2:]) or "it does not start")
    if log.SERVED in done.stderr:
        return "served"
    return done.stdout.partition("\n")[0].removeprefix("route ")


def failure_for_others() -> str | None:
    """Why a user with no rights cannot use the library. Only root can ask."""
    try:
        run(user=User(_NOBODY, _NOBODY, []))
    except Unsupported as problem:
        return str(problem)
    return None


def socket_failure(socket: Place) -> str | None:
    """Why a C host cannot use the engine there. The socket is held, so no link leads elsewhere."""
    try:
        held = socket.handle()
    except FileNotFoundError:
        return "nothing listens on it"
    try:
        address = f"/proc/self/fd/{held}"
        run(user=socket.facts().user, passed=(held,), PIVP11_SOCKET=address)
    except Unsupported as problem:
        return str(problem).replace(address, "it")
    finally:
        os.close(held)
    return None
