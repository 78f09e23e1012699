"""Whether the library loads in a C host, and signs on each route."""

import os
import platform
from collections.abc import Iterator

from pivp11 import __version__, module_path
from pivp11.errors import Unsupported
from pivp11.integrate.doctor.finding import Finding, Level
from pivp11.integrate.programs import probe
from pivp11.system import environment
from pivp11.system.places import Place, Scratch
from pivp11.virtual import state
from pivp11.virtual.issuing.issuer import Issuer

_ROUTES = {"embedded": "inside a C host", "separate": "in a process of its own"}
_UNUSED = {
    "embedded": "Hosts use the separate route. For this one, install Python's shared library.",
    "separate": "Hosts use the embedded route. For this one, let programs start Python.",
}
_UNUSED_SERVICE = (
    "programs start their own engines: `pivp11 serve` does not answer on your socket, is another "
    "installation's, or has other groups or rights than this login"
)
_RESTART = (
    "Run `pivp11 setup service`, or without systemd `pivp11 serve`. After a change of groups, "
    "restart the machine."
)
_REINSTALL = "Reinstall pivp11, in an environment of its own or from the Debian package."


def _signing_failures() -> dict[str, str | None]:
    """By route, with a throwaway card: the user's own is not touched, nor needed."""
    failures: dict[str, str | None] = dict.fromkeys(_ROUTES)
    with Scratch() as folder:
        card, settings = folder / "card.json", folder / "config.toml"
        card.write(state.dump(Issuer(algorithm="P-256").issue()), durable=False)
        settings.write(b"cache = false", durable=False)
        for route in _ROUTES:
            try:
                probe.run(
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
        usual = probe.run()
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


def service() -> Iterator[Finding]:
    """Nothing needs it, so only one that is there and of no use is a fault."""
    socket = Place(environment.users_socket(os.geteuid()))
    status = socket.facts().status
    if status is None or status.st_uid != os.geteuid():
        yield Finding("service", Level.OK, "none, so each program starts its own engine")
        return
    try:  # the first may only wake it
        is_used = any(probe.run(PIVP11_LOG="stderr") == "served" for _ in range(2))
    except Unsupported:  # `library` tells why
        return
    if is_used:
        yield Finding("service", Level.OK, "`pivp11 serve` starts programs' engines")
    else:
        yield Finding("service", Level.WARNING, _UNUSED_SERVICE, _RESTART)
