"""pivp11 setup --system"""

import os
import sys

from pivp11.cli.common.editing import confirm
from pivp11.cli.common.output import say, say_json
from pivp11.cli.use.setup.parts import Work
from pivp11.errors import BadInput
from pivp11.integrate.programs import probe
from pivp11.integrate.setup import planner
from pivp11.integrate.setup.plan import Plan, Request

_BY_EACH_USER = "has no means for that; each user runs `pivp11 setup`, which also does PDF programs"


def _report(work: Work, plans: list[Plan], done: list[Plan], notes: list[str]) -> None:
    """A plan that failed may have made some of its changes."""
    changes = [
        {"program": plan.program, "path": str(step.path), "lines": lines, "done": plan in done}
        for plan in plans
        for step in plan.steps
        if (lines := step.diff())
    ]
    others = [
        {
            "program": plan.program,
            "module": each,
            "switched_off": plan.request.displace and plan in done,
        }
        for plan in plans
        for each in plan.rivals
    ]
    notes = [*(note for plan in plans for note in plan.notes), *notes]
    report = {"changed": bool(changes), "changes": changes, "other_modules": others}
    say_json({**report, "notes": notes, "failures": work.failures})


def run(program: str | None, request: Request, dry_run: bool, force: bool, as_json: bool) -> None:
    if os.geteuid() != 0:
        raise BadInput("Only root can set up the machine; use sudo.")
    work, plans, notes = Work(dry_run, on_stderr=as_json), list[Plan](), []
    for name in [program] if program else planner.FOR_MACHINE:
        with work.part(name):
            plans.append(planner.make(name, request, tuple(plans)))
            work.propose_plan(plans[-1])
    if not request.undo:
        if not program:
            work.tell("chromium", [_BY_EACH_USER])
        if cause := probe.failure_for_others():
            notes.append(f"Other users cannot load this installation: {cause}")
    elif not (work.has_changes or work.has_failed or as_json):
        say("There is nothing to undo.")
    work.tell("warning", notes)
    done = list[Plan]()
    if not dry_run:
        with work.part("setup"):  # so that a refusal is in the report
            if work.has_changes:
                confirm(force, "That is the plan.")
            done = work.carry_out(plans)
    if as_json:
        _report(work, plans, done, notes)
    sys.exit(int(work.has_failed))
