"""policies.json, by which Firefox and Thunderbird load a module in every profile."""

import json
from typing import Any

from pivp11.errors import BadInput
from pivp11.integrate.programs import texts
from pivp11.system import text
from pivp11.system.places import Place

DEVICES = "SecurityDevices"
_INSTALLED_IN = ("/usr/lib/{}", "/usr/lib/{}-esr", "/usr/lib64/{}", "/opt/{}")


def candidates(program: str) -> list[Place]:
    """The machine's, and then each installation's own."""
    own = (Place(each.format(program)) / "distribution/policies.json" for each in _INSTALLED_IN)
    return [Place(f"/etc/{program}/policies/policies.json"), *own]


def in_effect(program: str) -> list[Place]:
    """The machine's file hides the others whole, so it is never made beside one."""
    machines, *others = candidates(program)
    return [each for each in others if each.is_there() and not machines.is_there()] or [machines]


def parse(file: Place, data: bytes) -> dict[str, Any]:
    try:
        document = json.loads(text.decode(data)) if data.strip() else {"policies": {}}
    except (ValueError, RecursionError) as problem:
        raise BadInput(f"{file} is not JSON ({problem}); mend it first.") from None
    policies = document.get("policies") if isinstance(document, dict) else None
    setting = policies.get(DEVICES, {}) if isinstance(policies, dict) else None
    if not (
        isinstance(setting, dict)
        and isinstance(setting.get("Delete", []), list)
        and isinstance(added := devices(document), dict)
        and all(isinstance(each, str) for each in added.values())
    ):
        raise BadInput(f'{file} lacks "policies", or its {DEVICES} is wrong; mend it first.')
    return dict(document)


def is_old_form(setting: dict[str, Any]) -> bool:
    """That has no "Add" around the devices."""
    return bool(setting) and "Add" not in setting and "Delete" not in setting


def devices(document: dict[str, Any]) -> dict[str, str]:
    """The library of each that is added, by its name."""
    setting = document["policies"].get(DEVICES, {})
    found: dict[str, str] = setting if is_old_form(setting) else setting.get("Add", {})
    return found


def libraries(program: str) -> dict[Place, list[str]]:
    return {f: [*devices(parse(f, texts.read(f))).values()] for f in in_effect(program)}
