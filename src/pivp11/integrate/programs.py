"""Where each program keeps its list of PKCS#11 modules, and what to write there."""

import os
import re
from dataclasses import dataclass, field, replace

from pivp11.errors import BadInput
from pivp11.integrate import edits, locations, openssl, profiles, service
from pivp11.integrate.edits import Edit
from pivp11.integrate.profiles import Found, Profile, Sandbox
from pivp11.integrate.service import Service
from pivp11.system.places import Home, Place

PROGRAMS = (*profiles.PROGRAMS, "ssh", "openssl", "p11-kit")
SYSTEM_P11_KIT = (Place("/etc/pkcs11/modules"), Place("/usr/share/p11-kit/modules"))
P11_KIT_FILE = "pivp11.module"
_SSH_PROVIDER = re.compile(rb'^([ \t]*PKCS11Provider[ \t=]+)("[^"\n]*"|[^"\s]+)', re.M | re.I)


@dataclass(frozen=True, slots=True)
class Plan:
    edits: list[Edit]
    advice: list[str] = field(default_factory=list)
    service: Service | None = None
    profiles: list[Profile] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)


def ssh_file() -> Place:
    return Home() / ".ssh/config"


def users_p11_kit() -> Place:
    return Home().config / "pkcs11/modules"


def ssh_libraries(text: bytes) -> list[str]:
    return [_ssh_path(found) for found in _SSH_PROVIDER.finditer(text)]


def _ssh_path(line: re.Match[bytes]) -> str:
    return os.path.expanduser(os.fsdecode(line[2].strip(b'"')))


def _chosen(program: str, folders: list[str]) -> Found:
    found = Found(list(map(profiles.named, folders))) if folders else profiles.find(program)
    if not found.profiles:
        kind = "".join(f" (its {each.kind} has none)" for each in profiles.sandboxes(program)[:1])
        cause = f"No {program} profile was found{kind}; start {program} once, or give --profile."
        raise BadInput(" ".join([cause, *found.notes(program)[:1]]))
    return found


def _still_used(sandbox: Sandbox, undone: list[Profile]) -> bool:
    gone = {each.folder.facts().real_path for each in undone}
    return any(
        str(sandbox.library) in edits.nss_libraries(edits.read(each.modules))
        for each in profiles.find(sandbox.program).profiles
        if each.folder.facts().real_path not in gone
    )


def _nss(program: str, undo: bool, folders: list[str]) -> Plan:
    found, changes = _chosen(program, folders), []
    for profile in found.profiles:
        if undo:
            changes.append(edits.nss_edit(profile.modules, None))
        else:
            place = (
                locations.in_sandbox(profile.sandbox)
                if profile.sandbox
                else locations.to_register(profile.modules)
            )
            changes += [*place.edits, edits.nss_edit(profile.modules, place.path)]
    touched = list(dict.fromkeys(each.sandbox for each in found.profiles if each.sandbox))
    others = [s for s in profiles.sandboxes(program) if s not in touched and not folders]
    unstarted = [
        f"The {each.kind} of {program} has no profile yet; start it once, and run this again."
        for each in others
        if not found.outside and all(each.root != one.root for one in touched)
    ]
    served = service.listening()
    if undo:
        # Another may have a socket from before, for a profile that is no longer taken for its own.
        before = touched + [each for each in others if str(each.socket) in served]
        touched = [each for each in before if not _still_used(each, found.profiles)]
        changes += [edit for each in touched for edit in locations.in_sandbox(each, False).edits]
    sockets = [str(each.socket) for each in touched]
    served = [s for s in served if s not in sockets] if undo else [*dict.fromkeys(served + sockets)]
    units = Service(served) if touched else None
    changes = [*dict.fromkeys(changes), *(units.edits if units else ())]
    advice = [*unstarted, f"Restart {program}."]
    return Plan(changes, advice, units, found.profiles, found.notes(program))


def _ssh(file: Place, library: str | None) -> Plan:
    lines = ["Host *", f'    PKCS11Provider "{library}"'] if library else None
    edit = edits.block_edit(file, lines)

    def mended(line: re.Match[bytes]) -> bytes:
        path = _ssh_path(line)
        if not (library and locations.is_ours(path) and os.path.isabs(path)):
            return line[0]
        is_old = locations.names_a_python(path) or not file.naming(path).is_there()
        return line[1] + os.fsencode(f'"{library}"') if is_old else line[0]

    edit = replace(edit, after=_SSH_PROVIDER.sub(mended, edit.after))
    advice = ["`pivp11 export ssh 9A` gives the line for a server's authorized_keys."]
    if set(ssh_libraries(edit.after)) - {library}:
        advice.append("An earlier PKCS11Provider line wins where it applies; remove it to switch.")
    return Plan([edit], advice)


def _p11_kit(file: Place, library: str | None, remote: bool) -> Plan:
    line = f'remote: |p11-kit remote "{library}"' if remote else f"module: {library}"
    edit = replace(edits.block_edit(file, [line] if library else None), public=os.geteuid() == 0)
    return Plan([edit], ["`p11-kit list-modules` now shows the card."])


def plan(program: str, undo: bool, folders: list[str], remote: bool) -> Plan:
    if program in profiles.PROGRAMS:
        return _nss(program, undo, folders)
    for_everyone = program == "p11-kit" and os.geteuid() == 0  # it reads no file of root's own
    if program == "p11-kit":
        file = (SYSTEM_P11_KIT[0] if for_everyone else users_p11_kit()) / P11_KIT_FILE
    else:
        file = ssh_file() if program == "ssh" else openssl.paths()[0]
    place = None if undo else locations.to_register(file, for_everyone)
    library = place.path if place else None
    if program == "p11-kit":
        made = _p11_kit(file, library, remote)
    else:
        made = _ssh(file, library) if program == "ssh" else Plan(*openssl.plan(library))
    return Plan([*(place.edits if place else ()), *made.edits], made.advice)
