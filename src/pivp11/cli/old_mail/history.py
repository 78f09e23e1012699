"""pivp11 history"""

from pathlib import Path
from typing import Any

import click

from pivp11.card.credential import KeySlot
from pivp11.cli.common.card import open_card, reader_option, slot_named
from pivp11.cli.common.login import unlocker
from pivp11.cli.common.output import json_option, offline_option, say, say_json, table
from pivp11.cli.common.secrets import pin_file_option
from pivp11.cli.old_mail import history_edits
from pivp11.cli.use.status import describe_key
from pivp11.containers import KEY_HISTORY
from pivp11.errors import BadInput, Malformed
from pivp11.keys.files import formats
from pivp11.manage.retired import offcard_import
from pivp11.piv.credentials import OFF_CARD_FILE
from pivp11.piv.standard.history import looks_like_file
from pivp11.piv.standard.slots import RETIRED
from pivp11.system import files, network
from pivp11.token.survey import survey


@click.group(commands=history_edits.COMMANDS, epilog="Example: pivp11 history show")
def history() -> None:
    """Retired keys, which open old mail, and their certificates."""


def _row(key: dict[str, Any]) -> list[object]:
    certificate = key["certificate"] or {}
    place = certificate.get("location", "missing")
    details = (certificate.get(name) for name in ("not_before", "not_after", "serial"))
    return [key["slot"], key["id"], key["algorithm"], place, *details]


@history.command(
    short_help="List the retired keys, and what is missing.",
    epilog="Example: pivp11 history show --json",
)
@reader_option
@json_option
def show(reader: str | None, as_json: bool) -> None:
    """List each retired key, where its certificate is, and what is missing."""
    with open_card(reader, only_reads=True) as card:
        card.token.login.check_available()
        found = survey(card.token)
    keys = {
        slot: {"slot": slot.name, "id": slot.id.hex(), "algorithm": None, "certificate": None}
        for slot in found.missing
    }
    keys |= {each.slot: describe_key(each) for each in found.credentials}
    listed = [keys[slot] for slot in RETIRED if slot in keys]
    missing = [key["slot"] for key in listed if not key["certificate"]]
    ours = {KEY_HISTORY.label, OFF_CARD_FILE, *(slot.problem for slot in RETIRED)}
    problems = {name: problem for name, problem in found.problems.items() if name in ours}
    url = found.history.url if found.history and found.history.file_hash else None
    if as_json:
        say_json({"keys": listed, "missing": missing, "url": url, "problems": problems})
        return
    if listed:
        table(
            map(_row, listed), ("Slot", "ID", "Algorithm", "Certificate", "From", "Until", "Serial")
        )
    elif ours.intersection(found.problems.unread):
        say("No retired key could be read.")
    else:
        say("The card has no retired keys.")
    if missing:
        source = (
            f"`pivp11 history fetch` gets them from {url}"
            if url
            else "See `pivp11 history import`."
        )
        say(f"Certificates are missing for {', '.join(map(str, missing))}. {source}")
    for name, problem in problems.items():
        say(f"Warning: {name}: {problem}.")


def _stored(slots: list[KeySlot]) -> None:
    say(f"Stored the certificates of {', '.join(slot.name for slot in slots)}.")


@history.command(
    short_help="Download the off-card certificates.", epilog="Example: pivp11 history fetch"
)
@click.option(
    "--timeout",
    type=click.IntRange(1),
    default=network.SECONDS,
    show_default=True,
    help="Seconds for the whole download.",
)
@offline_option
@reader_option
def fetch(timeout: int, offline: bool, reader: str | None) -> None:
    """Download the off-card certificates from the address on the card."""
    if offline:
        raise BadInput("Nothing is fetched with --offline; use `pivp11 history import FILE`.")
    with open_card(reader, only_reads=True) as card:
        _stored(offcard_import.fetch(card.token, timeout))


@history.command("import", epilog="Example: pivp11 history import old-certificate.pem --slot 95")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--slot", help="The key that a single certificate is for. Without it, each is tried.")
@pin_file_option
@reader_option
def import_(file: Path, slot: str | None, pin_file: Path | None, reader: str | None) -> None:
    """Store off-card certificates from FILE.

    FILE is the issuer's OffCardKeyHistoryFile, or one certificate. A certificate is first proved
    against the key on the card, which may take the PIN.
    """
    data = files.read(file, formats.MAX_FILE, pipes=True)
    with open_card(reader) as card:
        if looks_like_file(data):
            _stored(offcard_import.import_file(card.token, data))
            return
        try:
            candidates = formats.certificates_in(data)
        except Malformed as problem:
            raise BadInput(f"{file} is no history file and no certificate ({problem}).") from None
        place = slot_named(card.token, slot) if slot else None
        unlock = unlocker(card.token, pin_file)
        _stored([offcard_import.import_certificate(card.token, candidates, place, unlock)])
