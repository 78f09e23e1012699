"""Diagnosis of this machine: the settings, and sandboxes."""

import os
from collections.abc import Iterator
from functools import partial

from pivp11.integrate import check_library, edits, locations, profiles
from pivp11.integrate.finding import Finding, Level, tried
from pivp11.integrate.profiles import Sandbox
from pivp11.system.places import Place
from pivp11.system.settings import Settings


def configuration(settings: Settings) -> Iterator[Finding]:
    for problem in settings.problems:
        yield Finding("configuration", Level.FAILED, problem, "Correct that line.")
    if not settings.problems:
        yield Finding("configuration", Level.OK, "no mistakes")


def _as_set_up(sandbox: Sandbox) -> Sandbox | None:
    for profile in profiles.find(sandbox.program).profiles:
        if (used := profile.sandbox) and used.root == sandbox.root:
            named = edits.nss_libraries(edits.read(profile.modules))
            if str(used.library) in named and used.library.is_there():
                return used
    return None


def _sandbox(started: Sandbox) -> Finding:
    name = f"{started.program} is a {started.kind}"
    fix = f"Run `pivp11 setup {started.program}`."
    sandbox = _as_set_up(started)
    if sandbox is None:
        return Finding("sandbox", Level.WARNING, f"{name}, and is not set up for the card", fix)
    if cause := check_library.socket_failure(sandbox.socket):
        fix = f"Run `pivp11 setup {sandbox.program}`, which starts it or says how to."
        return Finding("sandbox", Level.FAILED, f"{name}, and its socket fails: {cause}", fix)
    copy = locations.copy(sandbox.library)
    if copy.before != copy.after:
        return Finding("sandbox", Level.WARNING, f"{name}, with another version's library", fix)
    return Finding("sandbox", Level.OK, f"{name}, and its socket answers")


def sandboxes() -> Iterator[Finding]:
    found = profiles.sandboxes()
    for sandbox in found:
        yield from tried("sandbox", partial(map, _sandbox, [sandbox]))
    if "SNAP" in os.environ or Place("/.flatpak-info").is_there():
        detail = "this command runs inside a snap or flatpak, which may hide pcscd"
        yield Finding("sandbox", Level.WARNING, detail, "Run it from an ordinary terminal.")
    elif not found:
        yield Finding("sandbox", Level.OK, "no snap or flatpak browser")
