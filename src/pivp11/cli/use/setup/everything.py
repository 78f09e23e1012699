"""pivp11 setup, with no program named: one plan, one question, and doctor's verdict."""

import sys

from pivp11.cli.common.card import command_settings
from pivp11.cli.common.editing import confirm
from pivp11.cli.common.output import say
from pivp11.cli.use import doctor
from pivp11.cli.use.setup.chain import Chain, read_cards
from pivp11.cli.use.setup.parts import Work, folders_of
from pivp11.cli.use.setup.roots import Roots
from pivp11.integrate.doctor import all_checks
from pivp11.integrate.doctor.finding import Level
from pivp11.integrate.programs import PROGRAMS
from pivp11.integrate.setup import planner, trust
from pivp11.integrate.setup.databases import NoProfile
from pivp11.integrate.setup.plan import Plan, Request

# A server allows about six attempts, and the card's keys would use them up before the user's own.
_SSH = "left as it is; only `pivp11 setup ssh` has it offer the card's keys to every host"


def _plans(work: Work, request: Request) -> list[Plan]:
    plans, undo = list[Plan](), request.undo
    for program in PROGRAMS:
        with work.part(program):
            try:
                if not (undo or planner.is_here(program)):  # one that is gone may have left files
                    continue
                if program == "ssh" and not undo:
                    work.tell(program, [_SSH])
                else:
                    plans.append(planner.make(program, request, tuple(plans)))
            except NoProfile:
                if not undo:
                    work.tell(program, ["no profile yet; start it once, and run this again"])
    return plans


def _verdict(reader: str | None) -> bool:
    """Whether a check failed."""
    findings = list(all_checks.findings(command_settings(), reader))
    troubles = [each for each in findings if each.level is not Level.OK]
    if troubles and sum(each.check == "card" for each in findings) > 1:  # to say whose they are
        troubles = [each for each in findings if each in troubles or each.check == "card"]
    say()
    say("`pivp11 doctor` finds this:" if troubles else "`pivp11 doctor` finds nothing wrong.")
    doctor.show(troubles)
    return doctor.has_failed(findings)


def set_up(
    request: Request, roots: Roots, dry_run: bool, force: bool, offline: bool, reader: str | None
) -> None:
    work = Work(dry_run)
    cards = read_cards(work, reader)
    plans, lacking, chain = _plans(work, request), {}, None
    for plan in plans:
        work.propose_plan(plan)
    with work.part("chain"):
        chain = Chain(roots, [] if offline else cards)
        work.propose("chain", chain.proposal)
    for folder in folders_of(plans):
        with work.part(folder):
            lacking[folder] = roots.lacking(folder)
    gains_cas = roots.roots and chain and chain.proposal
    work.propose("trust", [f"change {each}" for each in lacking if lacking[each] or gains_cas])
    if grants := roots.would_grant(lacking.values()):
        roots.show("these programs")
    if dry_run:
        sys.exit(int(work.has_failed))
    if work.has_changes:
        say()
        confirm(force, "That is the plan, which can be undone.")
    if grants and not force:
        roots.confirm()
    done = work.carry_out(plans)
    if chain:
        with work.part("chain"):
            chain.store(work)
    for folder in (each for each in folders_of(done) if each in lacking):
        with work.part(folder):
            # Anew, for the CAs that were just stored; but no root that was not agreed to.
            new = [c for c in roots.lacking(folder) if c in lacking[folder] or c not in roots.roots]
            roots.add(folder, new, dry_run=False)
    sys.exit(int(_verdict(reader) or work.has_failed))


def undo(request: Request, roots: Roots, dry_run: bool, force: bool) -> None:
    work, folders = Work(dry_run), []
    plans = _plans(work, request)
    for folder in folders_of(plans):
        with work.part(folder):
            if trust.added(folder, roots.roots):
                folders.append(folder)
    plans = [] if roots.roots else plans
    for plan in plans:
        work.propose_plan(plan)
    work.propose("trust", [f"take the CAs that setup added out of {each}" for each in folders])
    if not work.has_changes:
        say("There is nothing to undo.")
    elif not dry_run:
        say()
        confirm(force, "That is the plan.")
        for folder in folders:  # first, since a plan may take away a link that leads to one
            with work.part(folder):
                roots.undo(folder, dry_run=False)
        work.carry_out(plans)
    sys.exit(int(work.has_failed))
