"""What the engine learns of its host before each C_Initialize. host.c writes it."""

import os

from pivp11.cryptoki.abi import imports
from pivp11.cryptoki.abi.memory import lib
from pivp11.system import environment, log

_BEHIND_SOCKET, _IN_CHILD, _IN_HOST = range(3)  # enum place, in calls.h
_PATHS = ("HOME", "PIVP11_CONFIG", "PIVP11_LOG", "PIVP11_VIRTUAL_CARD", "PCSCLITE_CSOCK_NAME")
# Names for the descriptors of whichever process says them. A child's standard error is the host's.
_OWN_FILES = {"/dev/fd/": "fd/", "/dev/stdin": "fd/0", "/dev/stdout": "fd/1", "/proc/self/": ""}
is_forked = False  # by the service, in place of a child
_first: tuple[str, dict[str, str]] | None = None  # a separate engine's folder and variables


def _as_the_host_sees(path: str, folder: str, process: str | None) -> str:
    for start, below in _OWN_FILES.items() if process else ():
        if path.startswith(start):
            return f"/proc/{process}/{below}{path.removeprefix(start)}"
    return os.path.join(folder, path)


def _variables(given: dict[str, str], folder: str, process: str | None) -> dict[str, str]:
    found = {name: value for name, value in given.items() if environment.steers_the_engine(name)}
    for name in filter(found.get, _PATHS):
        if not (name == "PIVP11_LOG" and found[name] in log.STDERR):
            found[name] = _as_the_host_sees(found[name], folder, process)
    return found


def _make_way_unless(folder: str, variables: dict[str, str]) -> None:
    """Ends this engine if it no longer fits, and the library starts another.

    libpcsclite reads its variables once. And a host that has given up root must not get to name
    new files to an engine that has not.
    """
    global _first
    if _first is None:
        _first = folder, variables
        os.environ.update(variables)
    elif variables != _first[1] or imports.is_outdated():
        os._exit(0)


def leave_the_service() -> None:
    """A forked engine becomes what a child is before its host has said anything."""
    global is_forked
    is_forked = True
    os.chdir("/")
    os.environ.clear()
    log.configure()


def make_way_if_broken() -> None:
    """For a host that calls C_Initialize again after a failure, with no C_Finalize."""
    if _first and imports.has_refused:
        os._exit(0)


def adopt(description: bytes, place: int) -> None:
    program, loaded, *rest = map(os.fsdecode, description.split(b"\0"))
    libraries = set(loaded.splitlines())
    if place == _BEHIND_SOCKET:  # it may be in a sandbox, so it says only what it is
        _make_way_unless("", {})
        environment.stand_in_for(program, os.isatty(2), libraries)
        return
    terminal, folder, *entries = rest
    given = dict(entry.partition("=")[::2] for entry in reversed(entries))
    if place == _IN_HOST:
        environment.use_variables(_variables(given, folder, None))
        return
    folder = _first[0] if _first and "stranded" in given else folder  # as in a chroot
    _make_way_unless(folder, variables := _variables(given, folder, given.get("process")))
    environment.stand_in_for(program, bool(terminal), libraries)
    environment.use_variables(variables)
    if given.get("rejected"):
        from pivp11.token import pin_memory

        pin_memory.adopt_rejections(given["rejected"])


def let_go() -> None:
    """A Python host may go on to use other parts of pivp11."""
    if not lib.pivp11_owns_python():
        environment.use_variables(None)
