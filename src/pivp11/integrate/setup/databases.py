"""Plans for the programs that list their modules in an NSS database."""

from pivp11.errors import BadInput
from pivp11.integrate.programs import (
    chromium,
    library_paths,
    module_list,
    other_modules,
    pdf,
    profile_search,
    profiles,
    sandboxes,
)
from pivp11.integrate.programs.profiles import Found, Profile
from pivp11.integrate.setup import first_profile, pdf_paths, sandbox_units
from pivp11.integrate.setup.edits import Action
from pivp11.integrate.setup.plan import Plan


class NoProfile(BadInput):
    pass


def _find(plan: Plan) -> Found:
    program = plan.program
    if plan.request.folders:
        return Found(profiles=list(map(profiles.named, plan.request.folders)))
    found = profile_search.find(program)
    plan.notes += (
        f"A sandbox of {program} leads to {path}, which is outside its own folder, and so is "
        f"left alone. If an earlier pivp11 set that up, `pivp11 setup {program} --undo "
        "--profile FOLDER` undoes it."
        for path in found.outside
    )
    plan.notes += found.unread
    plan.is_partial = bool(found.unread) and program != "pdf"
    return found


def _no_profile(plan: Plan) -> NoProfile:
    program = plan.program
    started = sandboxes.started(program)
    kind = f" (its {started[0].kind} has none)" if started else ""
    cause = f"No {program} profile was found{kind}; start {program} once, or give --profile."
    return NoProfile(" ".join([cause, *plan.notes[:1]]))


def _register(plan: Plan, profile: Profile) -> None:
    file, sandbox, for_pdf = profile.modules, profile.sandbox, plan.program == "pdf"
    place = library_paths.copy_at(sandbox.library) if sandbox else library_paths.to_register(file)
    text = module_list.with_ours(plan.read(file), plan.provide(place), for_pdf)
    with plan.side_look():
        others = other_modules.in_list(text, plan.read)
        plan.rivals += (f"{name} in {profile.folder}" for name in dict.fromkeys(others.values()))
        if plan.request.displace:
            text = module_list.switched_off(text, others, for_pdf)
    plan.write(file, text)


def _advise(plan: Plan, found: Found) -> None:
    program, set_up = plan.program, [each.sandbox for each in plan.profiles if each.sandbox]
    if not (plan.request.folders or found.outside):
        kinds = {
            s.kind for s in sandboxes.started(program) if s.root not in (e.root for e in set_up)
        }
        kinds |= set(sandboxes.kinds_installed(program)) - {each.kind for each in set_up}
        plan.advice += (
            f"The {kind} of {program} has no profile yet; start it once, and run this again."
            for kind in sorted(kinds)
        )
    if isinstance(found, chromium.Databases):
        with plan.side_look():
            plan.advice += (
                f"~/{chromium.OLD} hides {each.folder} from Chromium. To have those certificates "
                f"back, move ~/{chromium.OLD} aside."
                for each in found.lost()
            )
    plan.advice.append("Restart your PDF program." if program == "pdf" else f"Restart {program}.")


def _set_up(plan: Plan, found: Found) -> None:
    plan.profiles = found.profiles
    if plan.request.for_all and plan.program == "firefox":
        plan.profiles += first_profile.make(plan, found)
    if not plan.profiles:
        raise _no_profile(plan)
    for profile in plan.profiles:
        _register(plan, profile)
    if isinstance(found, pdf.Databases):
        pdf_paths.make(plan, found)
    if sockets := [str(each.sandbox.socket) for each in plan.profiles if each.sandbox]:
        sandbox_units.arrange(plan, sockets, ())
    _advise(plan, found)


def _release_sandboxes(plan: Plan) -> bool:
    """Those of which no profile names the library any more. Whether there were any."""
    sockets = [str(each.sandbox.socket) for each in plan.undone if each.sandbox]
    if not plan.request.folders:  # the sandbox may be gone, or its profile no longer its own
        sockets += (
            s
            for s in sandbox_units.listening(plan)
            if sandboxes.program_served_at(s) == plan.program
        )
    unused = []
    for socket in dict.fromkeys(sockets):
        library, program = sandbox_units.library_beside(socket), sandboxes.program_served_at(socket)
        found = profile_search.find(program or plan.program)
        named = (each for profile in found.profiles for each in profile.libraries(plan.read))
        if not found.unread and str(library) not in named:
            plan.write(library, b"")
            unused.append(socket)
    if unused:
        sandbox_units.arrange(plan, (), unused)
    return bool(unused)


def _undo(plan: Plan, found: Found) -> None:
    plan.undone = (
        pdf_paths.undo(plan, found) if isinstance(found, pdf.Databases) else found.profiles
    )
    plan.profiles = found.profiles
    for profile in plan.undone:
        text = module_list.without_ours(plan.read(profile.modules))
        plan.write(profile.modules, module_list.switched_on(text))
    if not _release_sandboxes(plan) and not plan.profiles and plan.program != "pdf":
        raise _no_profile(plan)
    if plan.program == "firefox":
        first_profile.undo(plan)
    if isinstance(found, chromium.Databases):
        old = found.home / chromium.OLD  # even empty, it hides Chromium's other databases
        file = Profile(old).modules
        is_ours = old.names() == [file.name] and not plan.read(file)
        if is_ours and not (old.facts().is_link or file.facts().is_link):
            plan.act(Action(old, "-the empty folder", old.remove_empty_folder))


def make(plan: Plan) -> None:
    if plan.request.undo:
        _undo(plan, _find(plan))
    else:
        _set_up(plan, _find(plan))
