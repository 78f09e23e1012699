"""pivp11 doctor"""

import sys
from itertools import chain

import click

from pivp11.cli.common.card import command_settings, reader_option
from pivp11.cli.common.output import json_option, say, say_json, table
from pivp11.integrate import check_cards, check_library, check_modules, check_system
from pivp11.integrate.finding import Level, anonymous, tried


@click.command(epilog="Example: pivp11 doctor")
@reader_option
@json_option
def doctor(reader: str | None, as_json: bool) -> None:
    """Find out why a card does not work, and what to do about it.

    It needs no PIN, and its output names neither you nor your card, so it can go in a bug report.
    """
    chosen = command_settings()
    findings = chain(
        check_library.library(),
        check_system.configuration(chosen),
        check_cards.cards(chosen, reader),
        tried("sandbox", check_system.sandboxes),
        tried("modules", check_modules.modules),
    )
    checks = [
        {
            "check": each.check,
            "result": each.level.value,
            "detail": anonymous(each.detail),
            "fix": each.fix or None,
        }
        for each in findings
    ]
    if as_json:
        say_json({"checks": checks})
    else:
        rows = []
        for check in checks:
            rows.append((check["result"], check["check"], check["detail"]))
            if check["fix"]:
                rows.append(("", "", f"Fix: {check['fix']}"))
        table(rows)
        say()
        say("To try the card's keys too, run `pivp11 selftest --report FILE`. That file names")
        say("neither you nor your card; send it to pivp11's maintainers with this output.")
    sys.exit(int(any(check["result"] == Level.FAILED.value for check in checks)))
