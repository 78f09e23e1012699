"""Diagnosis of this machine: the settings, and sandboxes."""

import os
from collections.abc import Iterator
from functools import partial

from pivp11.integrate.doctor.finding import Finding, Level, tried
from pivp11.integrate.programs import library_paths, probe, profile_search, sandboxes
from pivp11.integrate.programs.sandboxes import Sandbox
from pivp11.system import machine
from pivp11.system.places import Place
from pivp11.system.settings import Settings, machines_files
from pivp11.token import chain_store


def configuration(settings: Settings) -> Iterator[Finding]:
    for problem in settings.problems:
        fix = "Correct that line." if ": line " in problem else "Mend that file."
        yield Finding("configuration", Level.FAILED, problem, fix)
    if not settings.problems:
        yield Finding("configuration", Level.OK, "no mistakes")
    for key, file in settings.origins:  # without the values, which may name the card or be secret
        yield Finding("setting", Level.OK, f"{key} is set in {file}")
    for_everyone = [*machines_files([]), *filter(None, [chain_store.MACHINES.folder])]
    for fault in dict.fromkeys(fault for path in for_everyone for fault in _faults(path)):
        fix = "Let everyone read it, and only root write it; or set-uid programs ignore it."
        yield Finding("configuration", Level.WARNING, fault, fix)


def _faults(path: Place) -> list[str]:
    try:
        return machine.faults(path) if path.is_there() else []
    except OSError:  # whoever reads it says so
        return []


def _as_set_up(sandbox: Sandbox) -> Sandbox | None:
    """None unless each of its profiles is."""
    found = None
    for profile in profile_search.find(sandbox.program).profiles:
        if (used := profile.sandbox) and used.root == sandbox.root:
            if str(used.library) not in profile.libraries() or not used.library.is_there():
                return None
            found = used
    return found


def _sandbox(started: Sandbox) -> Iterator[Finding]:
    name = f"{started.program} is a {started.kind}"
    fix = f"Run `pivp11 setup {started.program}`."
    sandbox = _as_set_up(started)
    if sandbox is None:
        yield Finding("sandbox", Level.WARNING, f"{name}, and is not set up for the card", fix)
    elif cause := probe.socket_failure(sandbox.socket):
        fix = f"Run `pivp11 setup {sandbox.program}`, which starts it or says how to."
        yield Finding("sandbox", Level.FAILED, f"{name}, and its socket fails: {cause}", fix)
    elif not library_paths.copy_at(sandbox.library).is_current:
        yield Finding("sandbox", Level.WARNING, f"{name}, with another version's library", fix)
    else:
        yield Finding("sandbox", Level.OK, f"{name}, and its socket answers")


def sandboxed() -> Iterator[Finding]:
    found = sandboxes.started()
    for sandbox in found:
        yield from tried("sandbox", partial(_sandbox, sandbox))
    if "SNAP" in os.environ or Place("/.flatpak-info").is_there():
        detail = "this command runs inside a snap or flatpak, which may hide pcscd"
        yield Finding("sandbox", Level.WARNING, detail, "Run it from an ordinary terminal.")
    elif not found:
        yield Finding("sandbox", Level.OK, "no snap or flatpak browser")
