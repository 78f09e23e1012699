"""Connects each C entry point to its handler, behind the one guard that they all share."""

from __future__ import annotations

import _imp
import builtins
import sys

from pivp11 import environment, log
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki import library, results
from pivp11.errors import Error

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

# A handler has the name of its function. The files are searched in this order, so that a host
# imports no more than it needs.
_FILES = ("general", "tokens", "sessions", "objects", "crypto", "session_keys", "management")


def _unsupported(*_: object) -> None:
    raise results.Refused(ck.CKR_FUNCTION_NOT_SUPPORTED)


def _handler(name: str) -> Callable[..., int | None]:
    """It fails by raising, or, where the time must not tell, by returning the code."""
    for file in _FILES:
        module = __import__(f"{__package__}.{file}", fromlist=["*"])
        found: Callable[..., int | None] | None = getattr(module, name, None)
        if found:
            return found
    return _unsupported


def _guarded(name: str, lib: Any) -> Callable[..., int]:
    """The entry gives its return code plus one: see `from_engine` in exports.c."""
    handler = None

    def entry(*arguments: object) -> int:
        nonlocal handler
        try:
            if name != "C_Initialize":
                library.current()
            handler = handler or _handler(name)
            code = handler(*arguments) or ck.CKR_OK
        except BaseException as problem:
            code = results.code_for(problem)
            _report(name, code, problem)
            if isinstance(problem, KeyboardInterrupt | SystemExit) and not lib.pivp11_owns_python():
                lib.pivp11_defer(id(problem))
            return code + 1
        if log.enabled():
            log.trace(f"{name}: {results.name_of(code)}")
        return code + 1

    return entry


def _report(name: str, code: int, problem: BaseException) -> None:
    if isinstance(problem, Error):
        if log.enabled():
            log.trace(f"{name}: {results.name_of(code)} {problem}".rstrip())
    elif isinstance(problem, ImportError):
        log.notice(f"{problem}. Reinstall pivp11.")
    elif log.enabled():
        import traceback

        # The place and the kind only: a message could quote a secret.
        place = "".join(traceback.format_tb(problem.__traceback__))
        log.trace(f"{name}: {results.name_of(code)} {type(problem).__name__}\n{place}")


def _prepare_own_python() -> None:
    # hashlib and ssl would load the host's OpenSSL, whose engine may be this very module.
    sys.modules.update(dict.fromkeys(("_hashlib", "_ssl")))  # type: ignore[arg-type]
    plain_import = builtins.__import__

    def whole_import(*arguments: Any, **options: Any) -> Any:
        # fork() waits for this lock, so a child never inherits half a module.
        _imp.acquire_lock()
        try:
            return plain_import(*arguments, **options)
        finally:
            _imp.release_lock()

    builtins.__import__ = whole_import


def attach() -> None:
    """Runs for each copy of the library that a process loads. They then share one engine."""
    ffi, lib = sys.modules["_pivp11_shim"].ffi, sys.modules["_pivp11_shim"].lib
    if lib.pivp11_privileged():
        environment.distrust()
    if lib.pivp11_owns_python():
        _prepare_own_python()
    for symbol in dir(lib):
        if symbol.startswith("engine_"):
            entry = _guarded(symbol.removeprefix("engine_"), lib)
            ffi.def_extern(name=symbol, error=0)(entry)
