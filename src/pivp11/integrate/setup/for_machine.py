"""Plans for every user, present and future: Mozilla's policies, and ssh_config.d.

JSON has no comments, so what we did to a policy is kept beside "policies", where Firefox does not
look: "pivp11": {"version": 1, and the fields of `_Record`}
"""

import json
import re
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from pivp11.errors import BadInput
from pivp11.integrate.programs import (
    library_paths,
    module_list,
    other_modules,
    p11_kit,
    policies,
    ssh,
)
from pivp11.integrate.programs.policies import DEVICES
from pivp11.integrate.setup.plan import Plan
from pivp11.system import machine
from pivp11.system.places import Place

_NAME, _VERSION = "pivp11", 1


@dataclass
class _Record:
    made_file: bool = False
    added: bool = False  # our own entry
    switched_off: dict[str, str] = field(default_factory=dict)  # libraries, by their names
    deleted: list[str] = field(default_factory=list)  # the names that we put in "Delete"


def _take_record(file: Place, document: dict[str, Any]) -> _Record:
    try:
        fields = dict(document.pop(_NAME, {"version": _VERSION}))
        if fields.pop("version") == _VERSION:
            found = _Record(**fields)
            return replace(found, switched_off={**found.switched_off}, deleted=[*found.deleted])
    except (KeyError, TypeError, ValueError):
        pass
    raise BadInput(f'The "{_NAME}" in {file} is damaged, or is from a later pivp11.')


def _deleted(document: dict[str, Any]) -> list[str]:
    return list(document["policies"].get(DEVICES, {}).get("Delete", []))


def _put(document: dict[str, Any], added: dict[str, str], deleted: list[str]) -> None:
    """In the form that the policy has, where that can say it."""
    setting = document["policies"].get(DEVICES, {})
    is_old_form = policies.is_old_form(setting)
    new = {**({} if is_old_form else setting), "Add": added, "Delete": deleted}
    new = added if is_old_form and not deleted else {key: each for key, each in new.items() if each}
    document["policies"][DEVICES] = new
    if not new:
        del document["policies"][DEVICES]


def _write(plan: Plan, file: Place, document: dict[str, Any]) -> None:
    indent = re.search(rb"\n([ \t]+)", plan.read(file))
    text = json.dumps(document, indent=indent[1].decode() if indent else 2, ensure_ascii=False)
    plan.write(file, f"{text}\n".encode(errors="backslashreplace"), public=not file.is_there())


def _has_ours(plan: Plan, file: Place, libraries: list[str]) -> bool:
    """Through p11-kit, or by another of its paths."""
    brought = other_modules.through_proxy(libraries, plan.read, p11_kit.MACHINES)
    if any(each.is_ours for each in brought):
        return True
    return any(module_list.is_ours(each) and file.naming(each).is_there() for each in libraries)


def _set_up_policy(plan: Plan, file: Place) -> None:
    library = plan.provide(library_paths.to_register(file, for_everyone=True), public=True)
    document = policies.parse(file, plan.read(file))
    record = _take_record(file, document)
    added, deleted, was = dict(policies.devices(document)), _deleted(document), asdict(record)
    if record.added or not _has_ours(plan, file, [*added.values()]):
        added[_NAME], record.added = library, True
    for name in [name for name in added if other_modules.name_of(added[name])]:
        plan.rivals.append(f"{other_modules.name_of(added[name])} in {file}")
        if plan.request.displace:
            record.switched_off[name] = added.pop(name)
            if name not in deleted:  # or the profiles that have it would keep it
                deleted.append(name)
                record.deleted.append(name)
    record.made_file |= not file.is_there()
    if added == policies.devices(document) and asdict(record) == was:
        plan.write(file, plan.read(file))
    else:
        _put(document, added, deleted)
        _write(plan, file, document | {_NAME: {"version": _VERSION, **asdict(record)}})


def _undo_policy(plan: Plan, file: Place) -> None:
    document = policies.parse(file, plan.read(file))
    record = _take_record(file, document)
    if record == _Record():
        return
    added = dict(policies.devices(document))
    if record.added:
        added.pop(_NAME, None)
    deleted = [name for name in _deleted(document) if name not in record.deleted]
    _put(document, record.switched_off | added, deleted)
    if record.made_file and document == {"policies": {}}:
        plan.write(file, b"")
    else:
        _write(plan, file, document)


def for_mozilla(plan: Plan) -> None:
    program = plan.program
    if plan.request.undo:
        for file in filter(Place.is_there, policies.candidates(program)):
            _undo_policy(plan, file)
        plan.advice.append(
            f"A profile that has the module keeps it until `pivp11 setup {program} --undo`."
        )
        return
    for file in policies.in_effect(program):
        _set_up_policy(plan, file)
        plan.notes += machine.faults(file)
    plan.advice.append(f"Each profile gets the module when {program} next starts.")


def for_ssh(plan: Plan) -> None:
    """The first PKCS11Provider counts, and ours is read first. So it yields to another's."""
    if plan.request.undo:
        plan.block(ssh.FOR_EVERYONE, None)
        return
    if not re.search(rb"(?im)^[ \t]*Include\b.*ssh_config\.d/", plan.read(ssh.MACHINES)):
        plan.notes.append(f"{ssh.MACHINES} includes no ssh_config.d, so ssh will not read ours.")
    named = [
        (file, each)
        for file in ssh.machines_files()
        for each in ssh.libraries(plan.read(file))
        if not module_list.is_ours(each)
    ]
    if strangers := [file for file, each in named if not other_modules.name_of(each)]:
        plan.notes.append(f"Not set up, since {strangers[0]} has a PKCS11Provider of its own.")
        plan.block(ssh.FOR_EVERYONE, None)
        return
    if named and not plan.read(ssh.FOR_EVERYONE):
        plan.rivals += (f"{other_modules.name_of(each)} in {file}" for file, each in named)
        if not plan.request.displace:
            return
    library = plan.provide(library_paths.to_register(ssh.FOR_EVERYONE, for_everyone=True), True)
    plan.block(ssh.FOR_EVERYONE, [f'PKCS11Provider "{library}"'], public=True)
    plan.notes += machine.faults(ssh.FOR_EVERYONE)
    plan.advice.append(
        "Each key of a card uses up one of a server's attempts. To offer fewer, set `keys` under "
        "[program.ssh] in /etc/pivp11/config.toml."
    )
