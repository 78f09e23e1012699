"""pivp11 doctor"""

import sys

import click

from pivp11.cli.common.card import command_settings, reader_option
from pivp11.cli.common.output import json_option, say, say_json, table
from pivp11.integrate.doctor import all_checks
from pivp11.integrate.doctor.finding import Finding, Level


def show(findings: list[Finding]) -> None:
    rows = []
    for each in findings:
        rows.append((each.level.value, each.check, each.detail))
        if each.fix:
            rows.append(("", "", f"Fix: {each.fix}"))
    table(rows)


def has_failed(findings: list[Finding]) -> bool:
    return any(each.level is Level.FAILED for each in findings)


@click.command(epilog="Example: pivp11 doctor")
@reader_option
@json_option
def doctor(reader: str | None, as_json: bool) -> None:
    """Find out why a card does not work, and what to do about it.

    It needs no PIN, and its output names neither you nor your card, so it can go in a bug report.
    """
    findings = list(all_checks.findings(command_settings(), reader))
    if as_json:
        checks = [
            {"check": f.check, "result": f.level.value, "detail": f.detail, "fix": f.fix or None}
            for f in findings
        ]
        say_json({"checks": checks})
    else:
        show(findings)
        say()
        say("To try the card's keys too, run `pivp11 selftest --report FILE`. That file names")
        say("neither you nor your card; send it to pivp11's maintainers with this output.")
    sys.exit(int(has_failed(findings)))
