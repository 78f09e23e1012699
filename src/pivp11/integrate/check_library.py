"""Loads the library as a host in C does. That Python can import pivp11 proves nothing of it.

It is always this installation's library. One that a program's files name is never loaded.
"""

import os
import platform
import subprocess
from collections.abc import Iterator

from pivp11 import __version__, module_path
from pivp11.errors import Unsupported
from pivp11.integrate.finding import Finding, Level
from pivp11.system import apart
from pivp11.system.places import Place, Scratch
from pivp11.system.rights import User
from pivp11.virtual import state
from pivp11.virtual.issuer import Issuer

_PROBE, _SECONDS = "pivp11-probe", 60
_ROUTES = {"embedded": "inside a C host", "separate": "in a process of its own"}
_UNUSED = {
    "embedded": "Hosts use the separate route. For this one, install Python's shared library.",
    "separate": "Hosts use the embedded route. For this one, let programs start Python.",
}
_REINSTALL = "Reinstall pivp11, in an environment of its own or from the Debian package."


def _probe(
    *arguments: str, user: User | None = None, passed: tuple[int, ...] = (), **variables: str
) -> str:
    """The route that the library took. Raises Unsupported with the reason why it failed."""
    command = os.path.join(os.path.dirname(module_path()), _PROBE), module_path(), *arguments
    unset = dict.fromkeys(("PIVP11_ENGINE", "PIVP11_SOCKET", "PIVP11_LOG"), "")
    try:
        done = apart.run(command, _SECONDS, user, unset | variables, passed)
    except OSError as problem:
        raise Unsupported(f"{_PROBE} cannot be run: {problem.strerror}") from None
    except subprocess.TimeoutExpired:
        raise Unsupported(f"it does not answer within {_SECONDS} seconds") from None
    if done.returncode < 0:
        raise Unsupported(f"it crashes its host with signal {-done.returncode}")
    if done.returncode:
        raise Unsupported(" ".join(done.stderr.strip().splitlines()[-2:]) or "it does not start")
    return done.stdout.partition("\n")[0].removeprefix("route ")


def socket_failure(socket: Place) -> str | None:
    """Why a C host cannot use the engine there. The socket is held, so no link leads elsewhere."""
    try:
        held = socket.handle()
    except FileNotFoundError:
        return "nothing listens on it"
    try:
        address = f"/proc/self/fd/{held}"
        _probe(user=socket.facts().user, passed=(held,), PIVP11_SOCKET=address)
    except Unsupported as problem:
        return str(problem).replace(address, "it")
    finally:
        os.close(held)
    return None


def _signing_failures() -> dict[str, str | None]:
    """By route, with a throwaway card: the user's own is not touched, nor needed."""
    failures: dict[str, str | None] = dict.fromkeys(_ROUTES)
    with Scratch() as folder:
        card, settings = folder / "card.json", folder / "config.toml"
        card.write(state.dump(Issuer(algorithm="P-256").issue()), durable=False)
        settings.write(b"cache = false", durable=False)
        for route in _ROUTES:
            try:
                _probe(
                    "sign",
                    PIVP11_ENGINE=route,
                    PIVP11_VIRTUAL_CARD=str(card),
                    PIVP11_CONFIG=str(settings),
                )
            except Unsupported as problem:
                failures[route] = str(problem)
    return failures


def library() -> Iterator[Finding]:
    version = f"pivp11 {__version__}, Python {platform.python_version()}, {module_path()}"
    failures = _signing_failures()
    try:
        usual = _probe()
        cause = failures.get(usual)
    except Unsupported as problem:
        usual, cause = "", str(problem)
    if cause:
        yield Finding("library", Level.FAILED, f"{version}: {cause}", _REINSTALL)
    else:
        yield Finding("library", Level.OK, version)
    for route, cause in failures.items():
        if cause is None:
            yield Finding(f"{route} route", Level.OK, f"the engine signs {_ROUTES[route]}")
        elif usual and failures[usual] is None:
            yield Finding(f"{route} route", Level.WARNING, cause, _UNUSED[route])
        else:
            yield Finding(f"{route} route", Level.FAILED, cause, _REINSTALL)
