"""What `pivp11 decrypt` says at the end."""

import json
from functools import partial
from typing import Any

import click

from pivp11.cli.common.output import say
from pivp11.mail.run.report import Report

_MOST_SHOWN = 3  # of one message's recipients


def _certificate(wanted: dict[str, Any]) -> str:
    if "key_id" in wanted:
        return f"key identifier {wanted['key_id']}"
    return f"serial {wanted['serial']} from {wanted['issuer']}"


def summarise(
    report: Report, as_json: bool, dry_run: bool, finished: bool, to_stderr: bool
) -> None:
    if as_json:
        state = {"dry_run": dry_run, "finished": finished, "missing": report.missing()}
        click.echo(json.dumps(vars(report) | state, indent=2), err=to_stderr)
        return
    line = partial(say, err=to_stderr)
    for failure in report.failures:
        number = f", message {failure['message']}" if failure["message"] else ""
        subject = f' ("{failure["subject"]}")' if failure["subject"] else ""
        part = "A part inside was left: " if failure["partly_opened"] else ""
        line(f"{failure['file']}{number}{subject}: {part}{failure['cause']}")
        for wanted in failure["wanted"][:_MOST_SHOWN]:
            line(f"  It is for {_certificate(wanted)}")
        if more := len(failure["wanted"][_MOST_SHOWN:]):
            line(f"  and for {more} more")
    for item in report.not_mail:
        line(f'{item["file"]}: not mail, so not converted: {item["class"]} "{item["subject"]}"')
    for name, count in sorted(report.keys.items()):
        line(f"Key {name}: {count} message{'s' * (count != 1)}")
    for wanted in report.missing() if dry_run else ():
        line(f"Missing: {_certificate(wanted)} (named by {wanted['messages']})")
    opened = "can be opened" if dry_run else "opened"
    extras = {"unwrapped": report.unwrapped, "not mail": len(report.not_mail)}
    extra = "".join(f"; {count} {name}" for name, count in extras.items() if count)
    line(f"{report.opened} {opened}, {report.plain} plain, {report.failed} failed{extra}")
