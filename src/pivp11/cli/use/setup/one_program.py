"""pivp11 setup PROGRAM"""

from dataclasses import replace
from functools import partial

from pivp11.cli.common.output import say
from pivp11.cli.use.setup.roots import Roots, agrees
from pivp11.integrate.setup import planner, trust
from pivp11.integrate.setup.edits import Action, Edit
from pivp11.integrate.setup.plan import Plan, Request

_BORROWERS = "PDF programs, and the browsers and mail programs whose databases they use,"


def _tell(step: Edit | Action, done: str) -> None:
    lines = step.diff()
    say(f"{done if lines else 'Nothing to change in'} {step.path}")
    for line in lines:
        say(f"  {line}")


def _carry_out(plan: Plan, dry_run: bool) -> None:
    if dry_run:
        for step in plan.steps:
            _tell(step, "Would change")
    else:
        for line in plan.carry_out(partial(_tell, done="Changed")):
            say(line)


def _undo(plan: Plan, roots: Roots, dry_run: bool) -> None:
    try:  # first, since the plan may take away a link that leads to a profile
        for profile in plan.profiles:
            if roots.roots or profile in plan.undone:
                roots.undo(profile.folder, dry_run)
            elif trust.added(profile.folder, []):
                say(
                    f"The roots in {profile.folder} stay trusted, since its browser is set up too. "
                    "Undo that, or name them with --trust."
                )
    finally:
        if not roots.roots:
            _carry_out(plan, dry_run)


def _settle_rivals(plan: Plan, may_ask: bool) -> Plan:
    """Without consent the other module stays, since scripts may name it."""
    for rival in plan.rivals:
        say(f"Another module for the same cards is in the way: {rival}.")
    if not plan.rivals or plan.request.displace:
        return plan
    say("With both, each key appears twice, and scripts that expect one token fail.")
    if may_ask and agrees("Switch the other off? --undo restores it."):
        return planner.make(plan.program, replace(plan.request, displace=True))
    say("It stays on. With --force alone it is switched off, and --undo restores it.")
    return plan


def run(
    program: str, request: Request, roots: Roots, dry_run: bool, force: bool, keep: bool
) -> None:
    plan = planner.make(program, request)
    for line in plan.notes:
        say(line)
    if request.undo:
        _undo(plan, roots, dry_run)
        return
    if count := len(roots.unstored()):
        say(f"{count} certificates are not roots; run `pivp11 chain add`, and this again.")
    lacking = {each.folder: roots.lacking(each.folder) for each in plan.profiles}
    if roots.roots:
        roots.show(_BORROWERS if program == "pdf" else program)
        if roots.would_grant(lacking.values()) and not (dry_run or force):
            roots.confirm()
    plan = _settle_rivals(plan, not (dry_run or keep))
    _carry_out(plan, dry_run)
    for folder, new in lacking.items():
        roots.add(folder, new, dry_run)
    if not dry_run:
        for line in plan.advice:
            say(line)
