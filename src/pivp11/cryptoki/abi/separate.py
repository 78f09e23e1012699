"""The program of a separate engine: `python -S separate.py child|privileged|socket [LIFELINE]`.

Its standard input is the host's control socket. It is run by its path and imports nothing of ours,
since the package is not on this Python's path until the engine has put it there.
"""

import ctypes
import os
import sys
from _thread import start_new_thread

_PR_SET_DUMPABLE = 4


def _close_the_hosts_files(first: int) -> None:
    try:
        last = max(map(int, os.listdir("/proc/self/fd")))  # it may lie above today's limit
    except OSError:
        last = os.sysconf("SC_OPEN_MAX")
    os.closerange(first, last + 1)


def _end_with(lifeline: int) -> None:
    """Nothing is written to it. It closes when `pivp11 serve` ends, however that does."""
    os.read(lifeline, 1)
    os._exit(0)


def main(kind: str, lifeline: str = "") -> None:
    # It will hold a PIN: no core dump, and no tracing by the user's other programs.
    ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, *[ctypes.c_ulong(0)] * 4)
    if lifeline:
        start_new_thread(_end_with, (os.dup2(int(lifeline), 3),))
    _close_the_hosts_files(4 if lifeline else 3)
    package = os.path.normpath(os.path.join(os.path.abspath(__file__), "../../.."))
    # Root's bytecode in a user's installation would keep that user from removing it.
    sys.dont_write_bytecode |= os.stat(package).st_uid != os.geteuid()
    engine = ctypes.CDLL(os.path.join(package, "libpivp11-engine.so"))
    paths = map(os.fsencode, (sys.executable, package))
    # Calls may still be in progress, and an embedded engine's would end as abruptly.
    os._exit(engine.pivp11_serve(*paths, kind != "socket", kind == "privileged"))


if __name__ == "__main__":
    main(*sys.argv[1:])
