"""pivp11 selftest"""

import os
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from pivp11.cli.common import secrets
from pivp11.cli.common.card import choose_reader, load_settings, reader_option
from pivp11.cli.common.output import (
    force_option,
    json_option,
    refuse_to_replace,
    say,
    say_json,
    table,
    write_result,
)
from pivp11.cli.testing.selftest_rig import Bench, Row
from pivp11.cli.testing.selftest_steps import ON_PAD, Trial
from pivp11.errors import BadInput
from pivp11.report import report_file
from pivp11.report.reply_outline import of_reader
from pivp11.report.report_file import FAILED, PASSED, SKIPPED
from pivp11.system.settings import Settings
from pivp11.token.token import Token

# Those that say how to reach the card. The others could hide a key from the test.
_USERS_OWN = (
    "ignored_readers ignored_pin_pads timeout extended_apdus secure_messaging_on_contact "
    "pairing_code scp03_key_file scp11b scp11b_ca_file"
)


def _for_test(loaded: Settings) -> Settings:
    made = Settings()
    for name in _USERS_OWN.split():
        setattr(made, name, getattr(loaded, name))
    made.ca_certificates, made.reuse_pin_for_signatures = False, True
    return made


@contextmanager
def _with_empty_cache() -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder:
        unset = Path(folder, "config.toml")  # the bench gives the library its settings
        unset.touch(0o600)
        # Only an engine in this process lets the bench watch its APDUs.
        ours = {"XDG_CACHE_HOME": folder, "PIVP11_ENGINE": "embedded", "PIVP11_CONFIG": str(unset)}
        before = dict(os.environ)
        os.environ.update(ours)
        try:
            yield
        finally:
            for name in ours:
                del os.environ[name]
            os.environ.update(before)


def _as_text(pin: bytes | None) -> str | None:
    """As python-pkcs11 takes it."""
    try:
        return pin.decode() if pin else None
    except UnicodeDecodeError:
        raise BadInput("The PIN is not UTF-8 text, so it was not tried; check it.") from None


def _prompt(token: Token) -> Any:
    """None if there is to be no login."""
    if not secrets.has_terminal():
        return None
    if token.link.connection.has_pin_pad:
        say("Enter the PIN on the reader.", err=True)
        return ON_PAD
    words = "PIN (or only Enter, to test without it)"
    typed: str = click.prompt(words, "", hide_input=True, show_default=False, err=True)
    return _as_text(typed.strip().encode(errors="surrogateescape"))


def _cells(row: Row) -> tuple[object, ...]:
    step = row.step
    cost = ("", "") if step.result == SKIPPED else (f"{step.ms} ms", len(row.seen))
    return step.step, step.key, step.algorithm, step.result, *cost, step.detail


def _show(rows: list[Row]) -> None:
    table(map(_cells, rows), ("Step", "Key", "Algorithm", "Result", "Time", "APDUs", "Detail"))
    say()
    for row in rows:
        if row.note and row.step.result == FAILED:
            say(f"{row.step.step} {row.step.key}".strip() + f": {row.note}")
    counts = Counter(row.step.result for row in rows)
    say(", ".join(f"{counts[each]} {each}" for each in (PASSED, FAILED, SKIPPED)) + ".")
    if not any(row.step.key and row.step.result != SKIPPED for row in rows):
        say("No key was tried, so this proves little.")


@click.command(
    short_help="Try the inserted card, and change nothing on it.",
    epilog="Example: pivp11 selftest --report report.txt",
)
@click.option(
    "--report",
    type=click.Path(path_type=Path, dir_okay=False),
    help="Write how the card answers, with nothing that names it or you, to this file.",
)
@click.option("--no-pin", is_flag=True, help="Do only what needs no PIN.")
@secrets.pin_file_option
@force_option
@reader_option
@json_option
def selftest(
    report: Path | None,
    no_pin: bool,
    pin_file: Path | None,
    force: bool,
    reader: str | None,
    as_json: bool,
) -> None:
    """Try the inserted card through the library: list it, log in, and use and check each key.

    It writes nothing to the card, asks for the PIN once, and does not log in when one try is
    left. It resets the card, so other programs may ask for the PIN again.
    """
    if no_pin and pin_file:
        raise click.UsageError("Give either --no-pin or --pin-file.")
    if str(report) == "-":
        raise click.BadParameter("must be a file.", param_hint="--report")
    refuse_to_replace(report, force)
    if report and not report.exists() and not os.access(report.absolute().parent, os.W_OK):
        raise BadInput(f"{report} cannot be written; choose a folder that is there, and is yours.")
    may_ask = not (no_pin or secrets.has_pin(pin_file))
    given = None if no_pin else _as_text(secrets.given_pin(pin_file))
    loaded = load_settings()
    with _with_empty_cache():  # so that choosing the card leaves nothing for the first listing
        name = choose_reader(loaded, reader)
    bench = Bench(name, _for_test(loaded))
    trial = Trial(bench, is_reported=report is not None)
    with _with_empty_cache():
        trial.run(lambda token: _prompt(token) if may_ask else given)
    has_failed = any(row.step.result == FAILED for row in bench.rows)
    if as_json:
        steps = [
            asdict(row.step) | {"apdus": len(row.seen), "note": row.note} for row in bench.rows
        ]
        say_json({"reader": name, "passed": not has_failed, "steps": steps})
    else:
        _show(bench.rows)
    if report:
        trial.report.reader = of_reader(name)
        write_result(report_file.dump(trial.report), report, force)
        say(f"The report is in {report}. Read it, and send it to pivp11's maintainers.", err=True)
    elif has_failed:
        say("`pivp11 selftest --report FILE` writes what a maintainer needs.", err=True)
    sys.exit(int(has_failed))
