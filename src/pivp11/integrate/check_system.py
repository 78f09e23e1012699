"""Diagnosis of this machine: the settings, sandboxes, and the modules that programs name."""

import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from pivp11 import module_path
from pivp11.errors import BadInput
from pivp11.integrate import check_library, edits, locations, openssl, profiles, programs
from pivp11.integrate.finding import Finding, Level
from pivp11.integrate.profiles import Sandbox
from pivp11.system.settings import Settings

_RIVALS = ("opensc", "cackey", "coolkey", "ykcs11")


def configuration(settings: Settings) -> Iterator[Finding]:
    for problem in settings.problems:
        yield Finding("configuration", Level.FAILED, problem, "Correct that line.")
    if not settings.problems:
        yield Finding("configuration", Level.OK, "no mistakes")


def _sandbox(sandbox: Sandbox) -> Finding:
    name = f"{sandbox.program} is a {sandbox.kind}"
    fix = f"Run `pivp11 setup {sandbox.program}`."
    inside = [each for each in profiles.find(sandbox.program) if each.sandbox == sandbox]
    named = (edits.nss_libraries(edits.read(each.modules)) for each in inside)
    if not any(str(sandbox.library) in each for each in named) or not sandbox.library.exists():
        return Finding("sandbox", Level.WARNING, f"{name}, and is not set up for the card", fix)
    # Never the sandbox's own copy, which the sandbox could have replaced.
    if cause := check_library.failure(module_path(), PIVP11_SOCKET=str(sandbox.socket)):
        fix = f"Run `pivp11 setup {sandbox.program}`, which starts it or says how to."
        return Finding("sandbox", Level.FAILED, f"{name}, and its socket fails: {cause}", fix)
    copy = locations.copy(sandbox.library)
    if copy.before != copy.after:
        return Finding("sandbox", Level.WARNING, f"{name}, with another version's library", fix)
    return Finding("sandbox", Level.OK, f"{name}, and its socket answers")


def sandboxes() -> Iterator[Finding]:
    found = profiles.sandboxes()
    for sandbox in found:
        try:
            yield _sandbox(sandbox)
        except (OSError, BadInput) as problem:
            yield Finding("sandbox", Level.WARNING, str(problem), "Mend that file, and try again.")
    if "SNAP" in os.environ or Path("/.flatpak-info").exists():
        detail = "this command runs inside a snap or flatpak, which may hide pcscd"
        yield Finding("sandbox", Level.WARNING, detail, "Run it from an ordinary terminal.")
    elif not found:
        yield Finding("sandbox", Level.OK, "no snap or flatpak browser")


def _module_lists() -> Iterator[tuple[str, list[str], Sandbox | None]]:
    for program in profiles.PROGRAMS:
        for profile in profiles.find(program):
            yield program, edits.nss_libraries(edits.read(profile.modules)), profile.sandbox
    named = programs.ssh_libraries(edits.read(programs.ssh_file()))
    yield "ssh", list(filter(locations.is_ours, named)), None  # it loads only one for a host
    written = dict.fromkeys(openssl.paths(), "openssl") | {programs.p11_kit_file(): "p11-kit"}
    for path, program in written.items():
        text = os.fsdecode(edits.read(path))
        yield program, re.findall(r'^[^#\n]*?(/[^"\n]*/libpivp11\.so)', text, re.M), None
    folders = {programs.p11_kit_file().parent, *programs.SYSTEM_P11_KIT}
    yield "p11-kit", [path.name for folder in folders for path in folder.glob("*.module")], None


def _module_findings() -> Iterator[Finding]:
    failure = cache(check_library.failure)
    for program, libraries, sandbox in _module_lists():
        ours = [each for each in libraries if "pivp11" in Path(each).name]
        rivals = [name for name in _RIVALS if any(name in each.lower() for each in libraries)]
        if ours and rivals:
            detail = f"{program} also loads {' and '.join(rivals)}, so each key appears twice"
            yield Finding("modules", Level.WARNING, detail, f"Remove the other one from {program}.")
        for path in filter(os.path.isabs, ours):
            level, fault = Level.FAILED, ""
            if not os.path.exists(path):
                fault = "is gone"
            elif sandbox:
                fault = "" if path == str(sandbox.library) else f"its {sandbox.kind} cannot load"
            elif path != module_path() and not profiles.named(Path(path)).sandbox and failure(path):
                fault = f"does not load: {failure(path)}"
            elif locations.names_a_python(path) and path != locations.stable().path:
                level, fault = Level.WARNING, "an upgrade of Python will take away"
            if fault:
                detail = f"{program} names a pivp11 library that {fault}"
                yield Finding("modules", level, detail, f"Run `pivp11 setup {program}`.")


def modules() -> Iterator[Finding]:
    try:
        found = list(dict.fromkeys(_module_findings()))
    except (OSError, BadInput) as problem:
        found = [Finding("modules", Level.WARNING, str(problem), "Mend that file, and try again.")]
    yield from found or [Finding("modules", Level.OK, "no program loads two for one card")]
