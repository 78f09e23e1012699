"""The parts of a `setup` for all programs. One that fails is told of, and stops no other."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from pivp11.cli.common.output import say
from pivp11.errors import BadInput, Error, sentence
from pivp11.integrate.setup.edits import Outdated
from pivp11.integrate.setup.plan import Plan
from pivp11.system.places import Place


def folders_of(plans: Iterable[Plan]) -> list[Place]:
    return list({p.real_path: p.folder for plan in plans for p in plan.profiles}.values())


def _carry_out(plan: Plan, failed: list[Plan]) -> list[str]:
    try:
        return plan.carry_out()
    except Outdated:
        if cause := next(filter(plan.builds_on, failed), None):
            raise BadInput(f"It needs the change for {cause.program}, which failed.") from None
        raise


class Work:
    def __init__(self, dry_run: bool, on_stderr: bool = False) -> None:
        self._dry_run, self._on_stderr = dry_run, on_stderr
        self.has_failed = self.has_changes = False
        self.failures: dict[str, str] = {}

    def tell(self, title: str, lines: list[str]) -> None:
        if lines:
            say(title, err=self._on_stderr)
        for line in lines:
            say(f"  {line}", err=self._on_stderr)

    @contextmanager
    def part(self, name: object) -> Iterator[None]:
        try:
            yield
        except (Error, OSError) as problem:
            self.has_failed, self.failures[str(name)] = True, sentence(problem)
            say(f"{name} failed: {sentence(problem)}", err=True)

    def propose(self, title: str, changes: list[str]) -> None:
        self.has_changes |= bool(changes)
        self.tell(title, changes)

    def propose_plan(self, plan: Plan) -> None:
        lines = [f"switch off {each}" for each in plan.rivals if plan.request.displace]
        notes = [f"leave on {each}" for each in plan.rivals if not plan.request.displace]
        for step in plan.steps:
            if diff := step.diff():
                lines += [f"change {step.path}", *(f"  {each}" for each in diff if self._dry_run)]
        is_undo = plan.request.undo
        self.has_failed |= is_undo and plan.is_partial
        self.has_changes |= bool(lines)
        if not lines and not is_undo:
            lines = ["nothing to change"]
        self.tell(plan.program, lines + notes + plan.notes)

    def carry_out(self, plans: list[Plan]) -> list[Plan]:
        """Returns those that were done."""
        done: list[Plan] = []
        for index, plan in enumerate(plans):
            with self.part(plan.program):
                lines = _carry_out(plan, [each for each in plans[:index] if each not in done])
                if any(step.diff() for step in plan.steps):
                    lines += ["undone", *plan.advice] if plan.request.undo else plan.advice
                self.tell(plan.program, lines)
                done.append(plan)
        return done
