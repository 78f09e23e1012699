"""Loads the library as a host in C does. That Python can import pivp11 proves nothing of it."""

import os
import platform
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pivp11 import __version__, module_path
from pivp11.errors import Unsupported
from pivp11.integrate.finding import Finding, Level
from pivp11.virtual import state
from pivp11.virtual.issuer import Issuer

_SECONDS = 60
_ROUTES = {"embedded": "inside a C host", "separate": "in a process of its own"}
_REINSTALL = "Reinstall pivp11, in an environment of its own or from the Debian package."


def _probe(*arguments: str, **variables: str) -> str:
    """The route that the library took. Raises Unsupported with the reason why it failed."""
    probe = Path(module_path()).with_name("pivp11-probe")
    chosen = ("PIVP11_ENGINE", "PIVP11_SOCKET", "PIVP11_LOG")
    kept = {name: value for name, value in os.environ.items() if name not in chosen}
    try:
        done = subprocess.run(
            [probe, *arguments],
            env=kept | variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_SECONDS,
        )
    except OSError as problem:
        raise Unsupported(f"{probe.name} cannot be run: {problem.strerror}") from None
    except subprocess.TimeoutExpired:
        raise Unsupported(f"it does not answer within {_SECONDS} seconds") from None
    if done.returncode < 0:
        raise Unsupported(f"it crashes its host with signal {-done.returncode}")
    if done.returncode:
        raise Unsupported(" ".join(done.stderr.strip().splitlines()[-2:]) or "it does not start")
    return done.stdout.partition("\n")[0].removeprefix("route ")


def failure(*arguments: str, **variables: str) -> str | None:
    """Why a C host with those variables cannot use that library."""
    try:
        _probe(*arguments, **variables)
    except Unsupported as problem:
        return str(problem)
    return None


def _signing_failures() -> dict[str, str | None]:
    """By route, with a throwaway card: the user's own is not touched, nor needed."""
    with tempfile.TemporaryDirectory() as folder:
        card, settings = Path(folder, "card.json"), Path(folder, "config.toml")
        state.save(Issuer(algorithm="P-256").issue(), card)
        settings.write_text("cache = false")
        apart = {"PIVP11_VIRTUAL_CARD": str(card), "PIVP11_CONFIG": str(settings)}
        return {r: failure(module_path(), "sign", PIVP11_ENGINE=r, **apart) for r in _ROUTES}


def library() -> Iterator[Finding]:
    version = f"pivp11 {__version__}, Python {platform.python_version()}, {module_path()}"
    failures = _signing_failures()
    try:
        usual = _probe(module_path())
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
        elif (route, usual) == ("embedded", "separate"):
            fix = "Hosts use the separate route. For this one, install Python's shared library."
            yield Finding(f"{route} route", Level.WARNING, cause, fix)
        else:
            yield Finding(f"{route} route", Level.FAILED, cause, _REINSTALL)
