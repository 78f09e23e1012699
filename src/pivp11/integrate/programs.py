"""Where each program keeps its list of PKCS#11 modules, and what to write there."""

import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from pivp11.errors import BadInput
from pivp11.integrate import edits, locations, openssl, profiles
from pivp11.integrate.edits import Edit
from pivp11.integrate.profiles import Profile, Sandbox, config_home
from pivp11.integrate.service import Service

PROGRAMS = (*profiles.PROGRAMS, "ssh", "openssl", "p11-kit")
SYSTEM_P11_KIT = (Path("/etc/pkcs11/modules"), Path("/usr/share/p11-kit/modules"))
_SSH_PROVIDER = re.compile(rb'^([ \t]*PKCS11Provider[ \t=]+)("[^"\n]*"|[^"\s]+)', re.M | re.I)


@dataclass(frozen=True, slots=True)
class Plan:
    edits: list[Edit]
    advice: list[str] = field(default_factory=list)
    service: Service | None = None


def ssh_file() -> Path:
    return Path.home() / ".ssh/config"


def p11_kit_file() -> Path:
    # p11-kit reads no user configuration for root.
    folder = SYSTEM_P11_KIT[0] if os.geteuid() == 0 else config_home() / "pkcs11/modules"
    return folder / "pivp11.module"


def ssh_libraries(text: bytes) -> list[str]:
    return [_ssh_path(found) for found in _SSH_PROVIDER.finditer(text)]


def _ssh_path(line: re.Match[bytes]) -> str:
    return os.path.expanduser(os.fsdecode(line[2].strip(b'"')))


def nss_profiles(program: str, folders: list[Path]) -> list[Profile]:
    found = list(map(profiles.named, folders)) or profiles.find(program)
    if not found:
        kind = "".join(f" (its {each.kind} has none)" for each in profiles.sandboxes(program)[:1])
        raise BadInput(
            f"No {program} profile was found{kind}; start {program} once, or give --profile."
        )
    return found


def _still_used(sandbox: Sandbox, undone: list[Profile]) -> bool:
    gone = {each.folder.resolve() for each in undone}
    return any(
        str(sandbox.library) in edits.nss_libraries(edits.read(each.modules))
        for each in profiles.find(sandbox.program)
        if each.folder.resolve() not in gone
    )


def _nss(program: str, undo: bool, folders: list[Path]) -> Plan:
    chosen = nss_profiles(program, folders)
    changes = []
    for profile in chosen:
        if undo:
            changes.append(edits.nss_edit(profile.modules, None))
        else:
            place = (
                locations.in_sandbox(profile.sandbox)
                if profile.sandbox
                else locations.stable(for_another=edits.is_anothers(profile.folder))
            )
            changes += [*place.edits, edits.nss_edit(profile.modules, place.path)]
    touched = list(dict.fromkeys(each.sandbox for each in chosen if each.sandbox))
    advice = [
        f"The {each.kind} of {program} has no profile yet; start it once, and run this again."
        for each in profiles.sandboxes(program)
        if not folders and each not in touched
    ]
    advice.append(f"Restart {program}.")
    if not touched:
        return Plan(list(dict.fromkeys(changes)), advice)
    dropped = [each for each in touched if undo and not _still_used(each, chosen)]
    changes += [edit for each in dropped for edit in locations.in_sandbox(each, False).edits]
    served = [
        each.socket
        for each in profiles.sandboxes()
        if each not in dropped and (each in touched or each.library.exists())
    ]
    service = Service(served)
    return Plan([*dict.fromkeys(changes), *service.edits], advice, service)


def _ssh(library: str | None) -> Plan:
    lines = ["Host *", f'    PKCS11Provider "{library}"'] if library else None
    edit = edits.block_edit(ssh_file(), lines)

    def mended(line: re.Match[bytes]) -> bytes:
        path = _ssh_path(line)
        gone = os.path.isabs(path) and not os.path.exists(path)
        old = library and locations.is_ours(path) and (gone or locations.names_a_python(path))
        return line[1] + os.fsencode(f'"{library}"') if old else line[0]

    edit = replace(edit, after=_SSH_PROVIDER.sub(mended, edit.after))
    advice = ["`pivp11 export ssh 9A` gives the line for a server's authorized_keys."]
    if set(ssh_libraries(edit.after)) - {library}:
        advice.append("An earlier PKCS11Provider line wins where it applies; remove it to switch.")
    return Plan([edit], advice)


def _p11_kit(library: str | None, remote: bool) -> Plan:
    line = f'remote: |p11-kit remote "{library}"' if remote else f"module: {library}"
    edit = edits.block_edit(p11_kit_file(), [line] if library else None)
    edit = replace(edit, public=os.geteuid() == 0)
    return Plan([edit], ["`p11-kit list-modules` now shows the card."])


def plan(program: str, undo: bool, folders: list[Path], remote: bool) -> Plan:
    if program in profiles.PROGRAMS:
        return _nss(program, undo, folders)
    place = None if undo else locations.stable(program == "p11-kit" and os.geteuid() == 0)
    library = place.path if place else None
    if program == "p11-kit":
        made = _p11_kit(library, remote)
    else:
        made = _ssh(library) if program == "ssh" else Plan(*openssl.plan(library))
    return Plan([*(place.edits if place else ()), *made.edits], made.advice)
