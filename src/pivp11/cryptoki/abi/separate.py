"""The program of a separate engine: `python -I separate.py child|socket`.

Its standard input is the host's control socket. It is run by its path and imports nothing of ours,
since the package may not be on this Python's path until the engine has put it there.
"""

import ctypes
import os
import sys


def main() -> None:
    os.closerange(3, os.sysconf("SC_OPEN_MAX"))  # the host's files
    package = os.path.normpath(os.path.join(os.path.abspath(__file__), "../../.."))
    engine = ctypes.CDLL(os.path.join(package, "libpivp11-engine.so"))
    # Calls may still be in progress, and an embedded engine's would end as abruptly.
    os._exit(engine.pivp11_serve(os.fsencode(package), sys.argv[1] == "child"))


if __name__ == "__main__":
    main()
