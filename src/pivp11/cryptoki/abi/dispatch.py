"""Connects each C entry point to its handler, behind the one guard that they all share."""

from __future__ import annotations

import gc
import sys

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki import library, return_codes
from pivp11.cryptoki.abi.memory import ffi, lib
from pivp11.errors import Error, NotLoaded
from pivp11.system import log

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

# A handler has the name of its function. The files are searched in this order, so that a host
# imports no more than it needs.
_FILES = ("general", "tokens", "sessions", "objects", "crypto", "session_keys", "management")
# Above the numbers that Python keeps ready, so that every code takes it equally long to make.
_ANSWERED = 0x1000


def _unsupported(*_: object) -> None:
    raise return_codes.Refused(ck.CKR_FUNCTION_NOT_SUPPORTED)


def _import(file: str) -> object:
    name = f"{__package__}.{file}"
    if file != "tokens" or name in sys.modules or not lib.pivp11_owns_python():
        return __import__(name, fromlist=["*"])
    # This one brings in most of the engine, before any PIN. Imports leave little garbage, and
    # looking for it takes a tenth of their time.
    gc.disable()
    try:
        return __import__(name, fromlist=["*"])
    finally:
        gc.freeze()
        gc.enable()


def _handler(name: str) -> Callable[..., int | None]:
    """It fails by raising, or, where the time must not tell, by returning the code."""
    for file in _FILES:
        found: Callable[..., int | None] | None = getattr(_import(file), name, None)
        if found:
            return found
    return _unsupported


def _guarded(name: str) -> Callable[..., int]:
    """The entry gives its return code plus _ANSWERED: see `call` in engine.c."""
    handler = None

    def entry(*arguments: object) -> int:
        nonlocal handler
        try:
            if name not in ("describe_host", "C_Initialize"):
                library.current()
            handler = handler or _handler(name)
            answer = handler(*arguments)
            code = ck.CKR_OK if answer is None else answer  # no branch on which code it is
        except BaseException as problem:
            code = return_codes.code_for(problem)
            _report(name, code, problem)
            if isinstance(problem, KeyboardInterrupt | SystemExit) and not lib.pivp11_owns_python():
                lib.pivp11_defer(id(problem))
            return code + _ANSWERED
        if log.enabled():
            log.trace(f"{name}: {return_codes.name_of(code)}")
        return code + _ANSWERED

    return entry


def _report(name: str, code: int, problem: BaseException) -> None:
    if isinstance(problem, Error):
        if return_codes.watch:
            return_codes.watch(problem)
        if log.enabled():
            log.trace(f"{name}: {return_codes.name_of(code)} {problem}".rstrip())
    elif isinstance(problem, NotLoaded):
        log.notice(str(problem))
    elif isinstance(problem, ImportError):
        log.notice(f"{problem}. Reinstall pivp11.")
    elif log.enabled():
        import traceback

        # The place and the kind only: a message could quote a secret.
        place = "".join(traceback.format_tb(problem.__traceback__))
        log.trace(f"{name}: {return_codes.name_of(code)} {type(problem).__name__}\n{place}")


def attach() -> None:
    if lib.pivp11_owns_python():
        # hashlib and ssl would load the system's OpenSSL, whose engine may be this very module.
        sys.modules.update(dict.fromkeys(("_hashlib", "_ssl")))  # type: ignore[arg-type]
    ffi.def_extern(name="greet")(lambda: None)
    for symbol in dir(lib):
        if symbol.startswith("engine_"):
            ffi.def_extern(name=symbol, error=0)(_guarded(symbol.removeprefix("engine_")))
