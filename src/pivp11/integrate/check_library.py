"""Loads the library as a host in C does. That Python can import pivp11 proves nothing of it."""

import os
import platform
import subprocess
from collections.abc import Iterator
from pathlib import Path

from pivp11 import __version__, module_path
from pivp11.integrate.finding import Finding, Level

_SECONDS = 60


def failure(library: str, **variables: str) -> str | None:
    """Why a C host with those variables cannot use the library."""
    probe = Path(module_path()).with_name("pivp11-probe")
    chosen = ("PIVP11_ENGINE", "PIVP11_SOCKET", "PIVP11_LOG")
    kept = {name: value for name, value in os.environ.items() if name not in chosen}
    try:
        done = subprocess.run(
            [probe, library],
            env=kept | variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_SECONDS,
        )
    except OSError as problem:
        return f"{probe.name} cannot be run: {problem.strerror}"
    except subprocess.TimeoutExpired:
        return f"it does not answer within {_SECONDS} seconds"
    if done.returncode < 0:
        return f"it crashes its host with signal {-done.returncode}"
    lines = done.stderr.strip().splitlines()[-2:]
    return (" ".join(lines) or "it does not start") if done.returncode else None


def library() -> Iterator[Finding]:
    path = module_path()
    version = f"pivp11 {__version__}, Python {platform.python_version()}, {path}"
    usual = failure(path)
    if usual:
        yield Finding("library", Level.FAILED, f"{version}: {usual}", "Reinstall pivp11.")
    else:
        yield Finding("library", Level.OK, version)
    if not (cause := failure(path, PIVP11_ENGINE="embedded")):
        yield Finding("embedded route", Level.OK, "the engine starts inside a C host")
    elif usual:
        yield Finding("embedded route", Level.FAILED, cause, "Reinstall pivp11.")
    else:
        fix = "Hosts use the separate route. For this one, install Python's shared library."
        yield Finding("embedded route", Level.WARNING, cause, fix)
    if cause := failure(path, PIVP11_ENGINE="separate"):
        yield Finding("separate route", Level.FAILED, cause, "Reinstall pivp11.")
    else:
        yield Finding("separate route", Level.OK, "the engine starts in a process of its own")
