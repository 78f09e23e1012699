"""Diagnosis of this machine: the library, the settings, sandboxes and other modules."""

import os
import platform
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from pivp11 import __version__, module_path
from pivp11.errors import BadInput
from pivp11.integrate import edits, programs
from pivp11.integrate.finding import Finding, Level
from pivp11.settings import Settings

_RIVALS = ("opensc", "cackey", "coolkey", "ykcs11")
_LOAD = "import ctypes, sys; sys.exit(ctypes.CDLL(sys.argv[1]).C_Initialize(None) != 0)"


def library() -> Iterator[Finding]:
    command = [sys.executable, "-I", "-c", _LOAD, module_path()]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=60)
    version = f"pivp11 {__version__}, Python {platform.python_version()}, {module_path()}"
    if done.returncode == 0:
        yield Finding("library", Level.OK, version)
    else:
        cause = (done.stderr.strip().splitlines() or ["it does not start"])[-1]
        yield Finding("library", Level.FAILED, f"{version}: {cause}", "Reinstall pivp11.")


def configuration(settings: Settings) -> Iterator[Finding]:
    for problem in settings.problems:
        yield Finding("configuration", Level.FAILED, problem, "Correct that line.")
    if not settings.problems:
        yield Finding("configuration", Level.OK, "no mistakes")


def sandboxes() -> Iterator[Finding]:
    confined = [
        f"{program} is a {kind}, which hides this library and its Python"
        for program in programs.NSS_PROGRAMS
        for kind in programs.sandboxes(program)
    ]
    if "SNAP" in os.environ or Path("/.flatpak-info").exists():
        confined.append("this command runs inside a snap or flatpak, which may hide pcscd")
    fix = "Use the distribution's package, or p11-kit remoting: Sandboxes in docs/clients.md."
    yield from (Finding("sandbox", Level.WARNING, detail, fix) for detail in confined)
    if not confined:
        yield Finding("sandbox", Level.OK, "no snap or flatpak browser")


def _module_lists() -> Iterator[tuple[str, list[str]]]:
    for program in programs.NSS_PROGRAMS:
        for folder in programs.nss_folders(program):
            yield program, edits.nss_libraries(edits.read(folder / "pkcs11.txt"))
    folders = {programs.p11_kit_file().parent, *programs.SYSTEM_P11_KIT}
    yield "p11-kit", [path.name for folder in folders for path in folder.glob("*.module")]


def _module_findings() -> Iterator[Finding]:
    for program, libraries in _module_lists():
        ours = [each for each in libraries if "pivp11" in Path(each).name]
        rivals = [name for name in _RIVALS if any(name in each.lower() for each in libraries)]
        if ours and rivals:
            detail = f"{program} also loads {' and '.join(rivals)}, so each key appears twice"
            yield Finding("modules", Level.WARNING, detail, f"Remove the other one from {program}.")
        if any(os.path.isabs(each) and not os.path.exists(each) for each in ours):
            detail = f"{program} names a pivp11 library that is gone"
            yield Finding("modules", Level.FAILED, detail, f"Run `pivp11 setup {program}`.")


def modules() -> Iterator[Finding]:
    try:
        found = list(dict.fromkeys(_module_findings()))
    except (OSError, BadInput) as problem:
        found = [Finding("modules", Level.WARNING, str(problem), "Mend that file, and try again.")]
    yield from found or [Finding("modules", Level.OK, "no program loads two for one card")]
