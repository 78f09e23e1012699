"""Whether the browsers, mail and PDF programs outside a sandbox have been set up."""

from collections.abc import Iterator
from functools import partial

from pivp11.integrate.doctor.finding import Finding, Level, tried
from pivp11.integrate.programs import (
    chromium,
    installed,
    module_list,
    mozilla,
    other_modules,
    pdf,
    policies,
)
from pivp11.integrate.programs.profiles import Profile

_CHECK = "programs"


def _has_module(profile: Profile) -> bool:
    listed = profile.libraries()
    by_proxy = any(each.is_ours for each in other_modules.through_proxy(listed))
    return by_proxy or any(map(module_list.is_ours, listed))


def _warning(program: str, detail: str) -> Finding:
    return Finding(_CHECK, Level.WARNING, detail, f"Run `pivp11 setup {program}`.")


def _is_set_up(program: str) -> Finding:
    return Finding(_CHECK, Level.OK, f"{program} is set up")


def _never_started(program: str) -> Iterator[Finding]:
    """Thunderbird cannot be set up until it has been."""
    if program != "thunderbird" and installed.is_native(program):
        detail = f"{program} is installed, and is not set up for the card"
        yield Finding(_CHECK, Level.WARNING, detail, "Run `pivp11 setup`.")


def _mozilla(program: str) -> Iterator[Finding]:
    found = mozilla.find(program).profiles
    states = [_has_module(each) for each in found if not each.sandbox]
    by_policy = [
        any(map(module_list.is_ours, each)) for each in policies.libraries(program).values()
    ]
    if all(by_policy) and (states or installed.is_native(program)):
        yield Finding(_CHECK, Level.OK, f"{program} is set up for every user")
    elif not states:
        if not found:
            yield from _never_started(program)
    elif all(states):
        yield _is_set_up(program)
    else:
        count = f" in {states.count(False)} of its {len(states)} profiles" if any(states) else ""
        yield _warning(program, f"{program} is not set up for the card{count}")


def _chromium() -> Iterator[Finding]:
    found = chromium.find()
    if not found.native.folder.is_folder():
        yield from _never_started("chromium")
    elif installed.is_native("chromium"):  # or the database is Evolution's, or a PDF program's
        if _has_module(found.native):
            yield _is_set_up("chromium")
        elif found.hidden:
            detail = f"chromium has moved to ~/{chromium.OLD}, which lacks the module"
            yield _warning("chromium", detail)
        else:
            yield _warning("chromium", "chromium is not set up for the card")
    for each in found.lost():
        detail = f"~/{chromium.OLD} hides the certificates that chromium had in {each.folder}"
        fix = f"To have them back, move ~/{chromium.OLD} aside; if not, move the other."
        yield Finding(_CHECK, Level.WARNING, detail, fix)


def _pdf() -> Iterator[Finding]:
    if not installed.has_command(*installed.PDF_SIGNERS):
        return
    found = pdf.find()
    is_unmade = found.fallback and not found.fallback.has_database
    lacks_a_database = is_unmade or found.link or found.office_has_none
    if lacks_a_database or not all(map(_has_module, found.profiles)):
        yield _warning("pdf", "PDF programs are not set up for the card")
    elif found.obstacle:
        yield Finding(_CHECK, Level.WARNING, "poppler does not find the card", found.obstacle)
    else:
        yield Finding(_CHECK, Level.OK, "PDF programs are set up")


def programs() -> Iterator[Finding]:
    for check in (partial(_mozilla, "firefox"), partial(_mozilla, "thunderbird"), _chromium, _pdf):
        yield from tried(_CHECK, check)
