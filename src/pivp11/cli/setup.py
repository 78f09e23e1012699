"""pivp11 setup"""

from pathlib import Path

import click

from pivp11.cli.output import say
from pivp11.integrate import programs


@click.command()
@click.argument("program", type=click.Choice(programs.PROGRAMS))
@click.option("--undo", is_flag=True, help="Take the module out again.")
@click.option("--dry-run", is_flag=True, help="Show the changes without making them.")
@click.option(
    "--profile",
    "profiles",
    multiple=True,
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Change this profile folder instead of all that are found.",
)
@click.option("--remote", is_flag=True, help="For p11-kit: run the module in its own process.")
def setup(
    program: str, undo: bool, dry_run: bool, profiles: tuple[Path, ...], remote: bool
) -> None:
    """Register the module with a program. It is safe to repeat."""
    if profiles and program not in programs.NSS_PROGRAMS:
        raise click.UsageError("--profile is for firefox, thunderbird and chromium.")
    if remote and program != "p11-kit":
        raise click.UsageError("--remote is for p11-kit.")
    plan = programs.plan(program, undo, list(profiles), remote)
    for edit in plan.edits:
        if edit.before == edit.after:
            say(f"Nothing to change in {edit.path}")
            continue
        if not dry_run:
            edit.apply()
        say(f"{'Would change' if dry_run else 'Changed'} {edit.path}")
        for line in edit.diff():
            say(f"  {line}")
    if not (undo or dry_run):
        for line in plan.advice:
            say(line)
