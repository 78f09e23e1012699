"""Diagnosis of the modules that programs name. Each is judged by its files, and none is loaded."""

import os
import re
from collections.abc import Callable, Iterator
from functools import partial

from pivp11.integrate import edits, locations, openssl, profiles, programs
from pivp11.integrate.finding import Finding, Level, tried
from pivp11.integrate.profiles import Profile
from pivp11.system.places import Place

_RIVALS = ("opensc", "cackey", "coolkey", "ykcs11")
_SYSTEMS = programs.SYSTEM_P11_KIT[0] / programs.P11_KIT_FILE
Fault = tuple[Level, str]


def _rivals(program: str, libraries: list[str]) -> Iterator[Finding]:
    rivals = [name for name in _RIVALS if any(name in each.lower() for each in libraries)]
    if rivals and any("pivp11" in os.path.basename(each) for each in libraries):
        detail = f"{program} also loads {' and '.join(rivals)}, so each key appears twice"
        yield Finding("modules", Level.WARNING, detail, f"Remove the other one from {program}.")


def _danger(source: Place, code: Place) -> Fault | None:
    facts = code.facts()
    if facts.sandbox:
        return Level.FAILED, "a sandbox can replace"
    if facts.weak_spot and (source == _SYSTEMS or locations.owner(source) == 0):
        return Level.FAILED, "somebody other than root can replace"
    return None


def _fault(source: Place, path: str) -> Fault | None:
    library = source.naming(path)
    if not library.is_there():
        return Level.FAILED, "is gone"
    pointer = library.naming(locations.POINTER)
    folders = [] if locations.is_installed(library) else locations.pointed_folders(pointer)
    code = library, *([pointer, *folders] if folders else [])
    if danger := next(filter(None, (_danger(source, each) for each in code)), None):
        return danger
    if library.facts().forbids_code:
        return Level.FAILED, "does not load: its file system is mounted noexec"
    if not library.read(edits.MAX_FILE).startswith(b"\x7fELF"):
        return Level.FAILED, "does not load: it is damaged"
    if folders and not any(map(Place.is_folder, folders)):
        return Level.FAILED, "does not load: its installation is gone"
    stable = locations.stable(source, source == _SYSTEMS)
    if path == stable.path and any(each.before != each.after for each in stable.edits):
        return Level.WARNING, "is of another version or installation"
    if path != stable.path and locations.names_a_python(path):
        return Level.WARNING, "an upgrade of Python will take away"
    return None


def _named(program: str, fault: Fault | None) -> Iterator[Finding]:
    if fault:
        detail = f"{program} names a pivp11 library that {fault[1]}"
        yield Finding("modules", fault[0], detail, f"Run `pivp11 setup {program}`.")


def _ours(libraries: list[str]) -> list[str]:
    return [
        each for each in libraries if os.path.isabs(each) and "pivp11" in os.path.basename(each)
    ]


def _in_profile(program: str, profile: Profile) -> Iterator[Finding]:
    libraries, sandbox = edits.nss_libraries(edits.read(profile.modules)), profile.sandbox
    yield from _rivals(program, libraries)
    for path in dict.fromkeys(_ours(libraries)):
        if sandbox and path != str(sandbox.library):
            yield from _named(program, (Level.FAILED, f"its {sandbox.kind} cannot load"))
        elif sandbox:
            yield from _named(
                program, None if sandbox.library.is_there() else (Level.FAILED, "is gone")
            )
        else:
            yield from _named(program, _fault(profile.modules, path))


def _in_profiles(program: str) -> Iterator[Finding]:
    found = profiles.find(program)
    for path in found.outside:
        detail = f"a sandbox of {program} leads to {path}, which cannot be set up for it"
        fix = f"Move it into the sandbox's folder. See `pivp11 setup {program} --dry-run`."
        yield Finding("modules", Level.WARNING, detail, fix)
    for profile in found.profiles:
        yield from tried("modules", partial(_in_profile, program, profile))


def _in_file(program: str, source: Place) -> Iterator[Finding]:
    text = edits.read(source)
    if program == "ssh":  # it loads only one for a host, so it has no rivals
        libraries = _ours(programs.ssh_libraries(text))
    else:
        libraries = re.findall(r'^[^#\n]*?(/[^"\n]*/libpivp11\.so)', os.fsdecode(text), re.M)
    for path in libraries:
        yield from _named(program, _fault(source, path))


def _in_p11_kit() -> Iterator[Finding]:
    own = programs.users_p11_kit()
    folders = *([own] if locations.owner(own) else []), *programs.SYSTEM_P11_KIT
    for folder in folders:
        yield from tried("modules", partial(_in_file, "p11-kit", folder / programs.P11_KIT_FILE))
    names = [name for folder in folders for name in folder.names() if name.endswith(".module")]
    yield from _rivals("p11-kit", names)


def modules() -> Iterator[Finding]:
    checks: tuple[Callable[[], Iterator[Finding]], ...] = (
        *(partial(_in_profiles, program) for program in profiles.PROGRAMS),
        partial(_in_file, "ssh", programs.ssh_file()),
        *(partial(_in_file, "openssl", path) for path in openssl.paths()),
        _in_p11_kit,
    )
    found = list(dict.fromkeys(finding for check in checks for finding in tried("modules", check)))
    yield from found or [Finding("modules", Level.OK, "no program loads two for one card")]
