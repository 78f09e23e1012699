"""What the engine learns of its host before each C_Initialize. host.c writes it."""

import os

from pivp11.cryptoki.abi import imports
from pivp11.cryptoki.abi.memory import lib
from pivp11.system import environment, log

_BEHIND_SOCKET, _IN_CHILD, _IN_HOST = range(3)  # enum place, in calls.h
_PATHS = ("HOME", "PIVP11_CONFIG", "PIVP11_LOG", "PIVP11_VIRTUAL_CARD", "PCSCLITE_CSOCK_NAME")
_first_variables: dict[str, str] | None = None


def _variables(folder: str, entries: list[str]) -> dict[str, str]:
    """With paths made absolute, since a child is not in its host's folder."""
    found: dict[str, str] = {}
    for name, _, value in (entry.partition("=") for entry in entries):
        is_path = name in _PATHS and value and not (name == "PIVP11_LOG" and value in log.STDERR)
        if environment.steers_the_engine(name):
            found.setdefault(name, os.path.join(folder, value) if is_path else value)
    return found


def _make_way_unless(variables: dict[str, str]) -> None:
    """Ends this engine if it no longer fits, and the library starts another.

    libpcsclite reads its variables once. And a host that has given up root must not get to name
    new files to an engine that has not.
    """
    global _first_variables
    if _first_variables is None:
        _first_variables = variables
        os.environ.update(variables)
    elif variables != _first_variables or imports.is_outdated():
        os._exit(0)


def adopt(description: bytes, place: int) -> None:
    program, loaded, *rest = map(os.fsdecode, description.split(b"\0"))
    libraries = set(loaded.splitlines())
    if place == _BEHIND_SOCKET:  # it may be in a sandbox, so it says only what it is
        _make_way_unless({})
        environment.stand_in_for(program, os.isatty(2), libraries)
        return
    terminal, folder, *entries = rest
    variables = _variables(folder, entries)
    if place == _IN_CHILD:
        _make_way_unless(variables)
        environment.stand_in_for(program, bool(terminal), libraries)
    environment.use_variables(variables)


def let_go() -> None:
    """A Python host may go on to use other parts of pivp11."""
    if not lib.pivp11_owns_python():
        environment.use_variables(None)
