"""The program of a separate engine: `python -S separate.py child|privileged|socket|serve ...`.

An engine's standard input is the host's control socket. `serve` forks engines, and `socket` is for
a `pivp11 serve` of 0.2.0 that runs on after an upgrade. The file is run by its path, and the
package is not on this Python's path until the engine has put it there.
"""

import ctypes
import gc
import os
import sys
from _thread import start_new_thread

_PR_SET_DUMPABLE, _PR_SET_NAME = 4, 15
# What the service imports for its engines: all that a card in a reader needs, the commonest first.
_SHARED = """
    pivp11.cryptoki.abi.general pivp11.cryptoki.open_token pivp11.cryptoki.abi.tokens
    pivp11.cryptoki.abi.sessions pivp11.cryptoki.abi.objects pivp11.cryptoki.abi.crypto
    pivp11.iso7816.pcsc.card pivp11.system.settings_file pivp11.cryptoki.ca_objects
    pivp11.cryptoki.abi.session_keys pivp11.keys.operations.elliptic asn1crypto.x509
    cryptography.hazmat.backends.openssl.backend
"""


def _set(option: int, value: object) -> None:
    ctypes.CDLL(None).prctl(option, value, *[ctypes.c_ulong(0)] * 3)


def _close_other_files(first: int) -> None:
    try:
        last = max(map(int, os.listdir("/proc/self/fd")))  # it may lie above today's limit
    except OSError:
        last = os.sysconf("SC_OPEN_MAX")
    os.closerange(first, last + 1)


def _end_with(lifeline: int) -> None:
    """Nothing is written to it. It closes when `pivp11 serve` ends, however that does."""
    os.read(lifeline, 1)
    os._exit(0)


def _answer(engine: ctypes.CDLL, is_child: bool) -> None:
    _set(_PR_SET_NAME, b"pivp11-engine")
    engine.pivp11_serve(is_child)
    os._exit(0)  # calls may still be in progress, and an embedded engine's would end as abruptly


def _serve(engine: ctypes.CDLL, package: str, arguments: tuple[str, ...]) -> None:
    from pivp11.cryptoki.abi import host, imports
    from pivp11.cryptoki.service.parent import Parent

    def in_the_fork(lifeline: int | None) -> None:
        if lifeline is not None:
            start_new_thread(_end_with, (os.dup2(lifeline, 3),))
            _close_other_files(4)
            _answer(engine, False)
        _close_other_files(3)
        if (notices := engine.pivp11_meet(os.fsencode(package))) >= 0:
            os.dup2(os.dup2(notices, 1), 2)
            os.close(notices)
            host.leave_the_service()
            _answer(engine, True)

    _set(_PR_SET_NAME, b"pivp11")
    if arguments:
        Parent(arguments, in_the_fork, imports.is_outdated).run(_SHARED.split())
    os._exit(0)


def main(kind: str, *arguments: str) -> None:
    if not sys.flags.no_site:  # as 0.2.0 starts it. `site` could bring another pivp11 first
        os.execv(sys.executable, [sys.executable, "-SI", "-Xutf8", __file__, kind, *arguments])
    # An engine holds a PIN: no core dump, and no tracing by the user's other programs.
    _set(_PR_SET_DUMPABLE, ctypes.c_ulong(0))
    if kind != "serve":
        _close_other_files(3)
    package = os.path.normpath(os.path.join(os.path.abspath(__file__), "../../.."))
    # Root's bytecode in a user's installation would keep that user from removing it.
    sys.dont_write_bytecode |= os.stat(package).st_uid != os.geteuid()
    engine = ctypes.CDLL(os.path.join(package, "libpivp11-engine.so"))
    gc.disable()  # see `_import` in dispatch.py
    if not engine.pivp11_start(*map(os.fsencode, (sys.executable, package)), kind == "privileged"):
        os._exit(1)
    gc.freeze()
    gc.enable()
    if kind == "serve":
        _serve(engine, package, arguments)
    _answer(engine, kind != "socket")


if __name__ == "__main__":
    main(*sys.argv[1:])
