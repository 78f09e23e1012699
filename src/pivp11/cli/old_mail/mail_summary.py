"""What `pivp11 decrypt` says at the end."""

import json
from collections.abc import Iterator
from itertools import islice
from typing import Any

import click

from pivp11.cli.common.output import say
from pivp11.mail.boxes.unsupported import NO_MAIL
from pivp11.mail.cms.keyring import NO_KEY
from pivp11.mail.run.report import Listing, Report
from pivp11.system.text import counted

_MOST_SHOWN = 3  # of one message's recipients
_MOST_FILES = 20


def _certificate(wanted: dict[str, Any]) -> str:
    if "key_id" in wanted:
        return f"key identifier {wanted['key_id']}"
    return f"serial {wanted['serial']} from {wanted['issuer']}"


def _where(entry: dict[str, Any]) -> str:
    number = f", message {entry['message']}" if entry["message"] else ""
    subject = f' ("{entry["subject"]}")' if entry["subject"] else ""
    return f"{entry['file']}{number}{subject}"


def _json(fields: dict[str, Any]) -> Iterator[str]:
    """A piece at a time, since a listing may be too long to hold."""

    def dumped(value: object, indent: str) -> str:
        return json.dumps(value, indent=2).replace("\n", "\n" + indent)

    for number, (name, value) in enumerate(fields.items()):
        yield f'{"," if number else "{"}\n  "{name}": '
        if not isinstance(value, Listing):
            yield dumped(value, "  ")
            continue
        yield from (f"{',' if n else '['}\n    {dumped(v, '    ')}" for n, v in enumerate(value))
        yield "\n  ]" if value else "[]"
    yield "\n}\n"


def _lines(report: Report, dry_run: bool) -> Iterator[str]:
    for failure in report.failures:
        part = "A part inside was left: " if failure["partly_opened"] else ""
        yield f"{_where(failure)}: {part}{failure['cause']}"
        for wanted in failure["wanted"][:_MOST_SHOWN]:
            yield f"  It is for {_certificate(wanted)}"
        if more := len(failure["wanted"][_MOST_SHOWN:]):
            yield f"  and for {more} more"
    for entry in report.still_encrypted:
        kinds = " and ".join(entry["kinds"])
        yield f"{_where(entry)}: It is still encrypted, with {kinds}. {entry['opens_with']}"
    for item in report.not_mail:
        yield f'{item["file"]}: not mail, so not converted: {item["class"]} "{item["subject"]}"'
    yield from (f"{name}: not read as mail" for name in islice(report.other_files, _MOST_FILES))
    if len(report.other_files) > _MOST_FILES:
        yield f"  and {len(report.other_files) - _MOST_FILES} more files, which --json names"
    told = {each["file"] for each in report.failures if each["cause"] == NO_MAIL}
    yield from (f"{name}: {NO_MAIL}" for name in report.no_mail if name not in told)
    for name, count in sorted(report.keys.items()):
        yield f"Key {name}: {counted(count, 'message')}"
    is_sure = all(each["cause"] == NO_KEY for each in report.failures if each["wanted"])
    title = "Missing" if is_sure else "Missing or unread"
    for wanted in report.missing():
        yield f"{title}: {_certificate(wanted)} (named by {wanted['messages']})"
    opened = "can be opened" if dry_run else "opened"
    extras = {
        "still encrypted in another way": len(report.still_encrypted),
        "unwrapped": report.unwrapped,
        "not mail": len(report.not_mail),
        "not read as mail": len(report.other_files),
    }
    extra = "".join(f"; {count} {name}" for name, count in extras.items() if count)
    yield f"{report.opened} {opened}, {report.plain} plain, {report.failed} failed{extra}"


def summarise(
    report: Report, as_json: bool, dry_run: bool, finished: bool, to_stderr: bool
) -> None:
    if as_json:
        state = {"dry_run": dry_run, "finished": finished, "missing": report.missing()}
        for piece in _json(vars(report) | state):
            click.echo(piece, nl=False, err=to_stderr)
    else:
        for line in _lines(report, dry_run):
            say(line, err=to_stderr)
