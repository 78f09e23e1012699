"""pivp11 setup"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click

from pivp11.cli.common import secrets
from pivp11.cli.common.output import say
from pivp11.errors import Cancelled
from pivp11.integrate import profiles, programs, trust
from pivp11.keys.certificate import Certificate
from pivp11.keys.chains import title
from pivp11.keys.digests import SHA256
from pivp11.system.places import Place
from pivp11.system.text import printable


@click.command(epilog="Example: pivp11 setup firefox --trust agency-root.crt")
@click.argument("program", type=click.Choice(programs.PROGRAMS))
@click.option(
    "--undo",
    is_flag=True,
    help="Take out the module and the roots that setup added; with --trust, only those roots.",
)
@click.option("--dry-run", is_flag=True, help="Show the changes without making them.")
@click.option(
    "--profile",
    "folders",
    multiple=True,
    type=click.Path(exists=True, file_okay=False),
    help="Change this profile folder instead of all that are found.",
)
@click.option("--remote", is_flag=True, help="For p11-kit: run the module in its own process.")
@click.option(
    "--trust",
    "root_files",
    multiple=True,
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Have the program trust the root CAs in FILE, for web sites and mail.",
)
@secrets.secret_file_option("--password-file", "the profile's primary password")
def setup(
    program: str,
    undo: bool,
    dry_run: bool,
    folders: tuple[str, ...],
    remote: bool,
    root_files: tuple[Path, ...],
    password_file: Path | None,
) -> None:
    """Register the module with a program. It is safe to repeat."""
    uses_nss = program in profiles.PROGRAMS
    if folders and not uses_nss:
        raise click.UsageError("--profile is for firefox, thunderbird and chromium.")
    if root_files and not uses_nss:
        raise click.UsageError(
            f"--trust is for firefox, thunderbird and chromium: {program} has no store of your own."
        )
    if remote and program != "p11-kit":
        raise click.UsageError("--remote is for p11-kit.")

    def password(folder: Place) -> bytes:
        what = f"primary password of {printable(str(folder))}"
        return secrets.ask(what, password_file, "--password-file")

    plan = programs.plan(program, undo, list(folders), remote)
    roots = _roots(root_files)
    for line in plan.passed_over:
        say(line)
    if undo:
        if not roots:
            _apply(plan, dry_run)
        for profile in plan.profiles:
            _distrust(profile.folder, roots, dry_run, password)
        return
    lacking = {p.folder: trust.lacking(p.folder, roots) for p in plan.profiles if roots}
    if roots:
        _show(program, roots, ask=any(lacking.values()) and not dry_run)
    _apply(plan, dry_run)
    for folder, new in lacking.items():
        if new and not dry_run:
            trust.add(folder, new, partial(password, folder))
        for root in roots:
            done = "Would trust" if dry_run else "Trusted"
            say(f"{done if root in new else 'Already trusted:'} {title(root.subject)} in {folder}")
    for line in () if dry_run else plan.advice:
        say(line)


def _apply(plan: programs.Plan, dry_run: bool) -> None:
    service = None if dry_run else plan.service
    notes = service.stop() if service else []
    for edit in plan.edits:
        if edit.before == edit.after:
            say(f"Nothing to change in {edit.path}")
            continue
        if not dry_run:
            edit.apply()
        say(f"{'Would change' if dry_run else 'Changed'} {edit.path}")
        for line in edit.diff():
            say(f"  {line}")
    for line in [*notes, *service.start()] if service else ():
        say(line)


def _roots(paths: tuple[Path, ...]) -> list[Certificate]:
    found = []
    for path in paths:
        roots, others = trust.roots_in(path)
        found += roots
        if others:
            say(f"{others} certificates in {path} are not roots; `pivp11 chain add` takes CAs.")
    return list(dict.fromkeys(found))


def _show(program: str, roots: list[Certificate], ask: bool) -> None:
    say(f"These roots can then vouch to {program} for any web site or mail address:")
    for root in roots:
        say(f"  {title(root.subject)}, until {root.not_after}")
        say(f"    SHA-256 {SHA256(root.der).hex(':').upper()}")
    if ask and sys.stdin.isatty() and not click.confirm("Trust them?", err=True):
        raise Cancelled("Nothing was changed.")


def _distrust(
    folder: Place, named: list[Certificate], dry_run: bool, password: Callable[[Place], bytes]
) -> None:
    ours = [root for root in trust.recorded(folder) if root in named or not named]
    for root in named:
        if root not in ours:
            say(f"Left alone, since setup did not add it: {title(root.subject)} in {folder}")
    if ours and not dry_run:
        trust.undo(folder, ours, partial(password, folder))
    for root in ours:
        say(f"{'Would take' if dry_run else 'Took'} {title(root.subject)} out of {folder}")
