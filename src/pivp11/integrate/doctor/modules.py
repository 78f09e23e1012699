"""Diagnosis of the modules that programs name. Each is judged by its files, and none is loaded."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from pivp11.integrate.doctor.finding import Finding, Level, tried
from pivp11.integrate.programs import (
    WITH_NSS,
    library_paths,
    module_list,
    openssl,
    other_modules,
    p11_kit,
    policies,
    profile_search,
    ssh,
    texts,
)
from pivp11.integrate.programs.profiles import Profile
from pivp11.system import machine
from pivp11.system.places import Place

_SYSTEMS = p11_kit.MACHINES / p11_kit.OURS
Fault = tuple[Level, str]


def _rivals(program: str, names: Iterable[str], flags: str = "") -> Iterator[Finding]:
    if listed := " and ".join(dict.fromkeys(names)):
        detail = f"{program} also loads {listed}, so each key appears twice"
        fix = f"Run `pivp11 setup {flags}{program}`, which offers to switch the other off."
        yield Finding("modules", Level.WARNING, detail, fix)


def _fault(source: Place, path: str, for_everyone: bool = False) -> Fault | None:
    library = source.naming(path)
    if not library.is_there():
        return Level.FAILED, "is gone"
    pointer = library.naming(library_paths.POINTER)
    folders = [] if library_paths.is_installed(library) else library_paths.pointed_folders(pointer)
    is_roots = for_everyone or library_paths.owner(source) == 0
    for code in [library, pointer, *folders] if folders else [library]:
        facts = code.facts()
        if facts.sandbox:
            return Level.FAILED, "a sandbox can replace"
        if facts.weak_spot and is_roots:
            return Level.FAILED, "somebody other than root can replace"
    if library.facts().forbids_code:
        return Level.FAILED, "does not load: its file system is mounted noexec"
    if not library.read(texts.MAX_FILE).startswith(b"\x7fELF"):
        return Level.FAILED, "does not load: it is damaged"
    if folders and not any(map(Place.is_folder, folders)):
        return Level.FAILED, "does not load: its installation is gone"
    stable = library_paths.stable(source, for_everyone)
    if path == stable.path and not stable.is_current:
        return Level.WARNING, "is of another version or installation"
    if path != stable.path and library_paths.names_a_python(path):
        return Level.WARNING, "an upgrade of Python will take away"
    return None


def _named(program: str, fault: Fault | None, flags: str = "") -> Iterator[Finding]:
    if fault:
        detail = f"{program} names a pivp11 library that {fault[1]}"
        yield Finding("modules", fault[0], detail, f"Run `pivp11 setup {flags}{program}`.")


def _ours(libraries: list[str]) -> list[str]:
    return [
        each for each in libraries if os.path.isabs(each) and "pivp11" in os.path.basename(each)
    ]


def _in_profile(program: str, profile: Profile) -> Iterator[Finding]:
    text, sandbox = texts.read(profile.modules), profile.sandbox
    ours = _ours(module_list.libraries(text))
    if ours:
        yield from _rivals(program, other_modules.in_list(text).values())
    for path in dict.fromkeys(ours):
        if not sandbox:
            yield from _named(program, _fault(profile.modules, path))
        elif path != str(sandbox.library):
            yield from _named(program, (Level.FAILED, f"its {sandbox.kind} cannot load"))
        elif not sandbox.library.is_there():
            yield from _named(program, (Level.FAILED, "is gone"))


def _in_profiles(program: str, seen: set[str]) -> Iterator[Finding]:
    found = profile_search.find(program)
    for path in found.outside:
        detail = f"a sandbox of {program} leads to {path}, which cannot be set up for it"
        fix = f"Move it into the sandbox's folder. See `pivp11 setup {program} --dry-run`."
        yield Finding("modules", Level.WARNING, detail, fix)
    for cause in found.unread:
        yield Finding("modules", Level.WARNING, cause, "Mend that, and try again.")
    for profile in found.profiles:
        if profile.real_path not in seen:
            seen.add(profile.real_path)
            yield from tried("modules", partial(_in_profile, program, profile))


def _in_file(program: str, source: Place) -> Iterator[Finding]:
    text = texts.read(source)
    if program == "ssh":  # it loads only one for a host, so it has no rivals
        libraries = _ours(ssh.libraries(text))
    else:
        libraries = re.findall(r'^[^#\n]*?(/[^"\n]*/libpivp11\.so)', os.fsdecode(text), re.M)
    for path in libraries:
        yield from _named(program, _fault(source, path, source == _SYSTEMS))


def _for_everyone(program: str) -> Iterator[Finding]:
    is_ssh, file = program == "ssh", ssh.FOR_EVERYONE
    named = {file: ssh.libraries(texts.read(file))} if is_ssh else policies.libraries(program)
    for source, libraries in named.items():
        for path in _ours(libraries):
            for fault in machine.faults(source):
                fix = "Let everyone read it, and only root write it."
                yield Finding("modules", Level.WARNING, fault, fix)
            yield from _named(program, _fault(source, path, True), "--system ")
            names = filter(None, map(other_modules.name_of, libraries))
            yield from _rivals(program, names, "--system ")


def _in_p11_kit() -> Iterator[Finding]:
    for folder in p11_kit.folders(p11_kit.users()):
        yield from tried("modules", partial(_in_file, "p11-kit", folder / p11_kit.OURS))
    loaded = p11_kit.loaded(p11_kit.users())
    if any(each.is_ours for each in loaded):
        yield from _rivals("p11-kit", other_modules.among(loaded).values())


def modules() -> Iterator[Finding]:
    seen: set[str] = set()  # a database that PDF programs borrow is told of once
    checks: tuple[Callable[[], Iterator[Finding]], ...] = (
        *(partial(_in_profiles, program, seen) for program in WITH_NSS),
        partial(_in_file, "ssh", ssh.file()),
        *(partial(_in_file, "openssl", path) for path in openssl.files()),
        _in_p11_kit,
        *(partial(_for_everyone, program) for program in ("firefox", "thunderbird", "ssh")),
    )
    found = list(dict.fromkeys(finding for check in checks for finding in tried("modules", check)))
    yield from found or [Finding("modules", Level.OK, "no program loads two for one card")]
