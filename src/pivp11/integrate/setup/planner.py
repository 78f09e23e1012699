"""The plan for any program, by its name."""

from collections.abc import Callable, Sequence

from pivp11.integrate.programs import (
    BROWSERS,
    installed,
    module_list,
    openssl,
    p11_kit,
    profile_search,
    sandboxes,
    texts,
)
from pivp11.integrate.programs.profiles import Profile
from pivp11.integrate.setup import databases, for_machine, systemd, text_files, user_service
from pivp11.integrate.setup.plan import Plan, Request

_MAKERS: dict[str, Callable[[Plan], None]] = {
    "ssh": text_files.for_ssh,
    "openssl": text_files.for_openssl,
    "p11-kit": text_files.for_p11_kit,
    "service": user_service.make,
}
FOR_MACHINE: dict[str, Callable[[Plan], None]] = {
    "p11-kit": text_files.for_p11_kit,  # which for root is the machine's
    "firefox": for_machine.for_mozilla,
    "thunderbird": for_machine.for_mozilla,
    "ssh": for_machine.for_ssh,
}


def make(program: str, request: Request, earlier: Sequence[Plan] = ()) -> Plan:
    plan = Plan(program, request, earlier)
    makers = FOR_MACHINE if request.system else _MAKERS
    makers.get(program, databases.make)(plan)
    return plan


def _is_made_for_pdf(program: str, profile: Profile) -> bool:
    """`setup pdf` makes Chromium's folder where there is no Chromium."""
    return program == "chromium" and module_list.is_for_pdf_alone(texts.read(profile.modules))


def is_here(program: str) -> bool:
    if program == "p11-kit":
        return p11_kit.PACKAGES.is_folder() or installed.is_native(program)
    if program == "service":
        return systemd.is_running()
    if program == "openssl":
        return bool(openssl.provider() or openssl.engine())
    if installed.is_native(program):
        return True
    if program not in BROWSERS:
        return False
    is_confined = sandboxes.started(program) or sandboxes.kinds_installed(program)
    # A program that has a profile need not be in PATH.
    return bool(is_confined) or any(
        p.folder.is_folder() and not _is_made_for_pdf(program, p)
        for p in profile_search.find(program).profiles
    )
