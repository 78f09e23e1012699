"""The subcommands of `pivp11 history` that change the card."""

from pathlib import Path

import click

from pivp11.card.credential import KeySlot
from pivp11.cli.common import secrets
from pivp11.cli.common.editing import Editing, editing_options, file_argument, to_slot
from pivp11.cli.common.output import say, write_result
from pivp11.keys.operations.software_key import ALGORITHMS
from pivp11.manage.retired import history as retired
from pivp11.manage.retired import recovery_file, rotation
from pivp11.manage.retired.rotation_layout import Choices
from pivp11.piv.standard.slots import RETIRED, RETIRED_COUNT
from pivp11.token.survey import key_history

_host_option = click.option(
    "--host", help="The server for off-card certificates, if the card names none."
)


@click.command(epilog="Example: pivp11 history add recovered.p12")
@file_argument
@secrets.password_file_option
@editing_options
def add(file: Path, password_file: Path | None, editing: Editing) -> None:
    """Put the keys from escrow (.p12) in retired slots."""
    keys = secrets.read_certified_keys(file, password_file)
    with editing.open() as change:
        known = key_history(change.token)
        placed = recovery_file.add_all(change, keys)
    for number, (slot, was_there) in enumerate(placed, 1):
        which = f"Key {number} of {len(keys)}" if keys[1:] else "The key"
        kind = "retired key" if slot in RETIRED else "key"
        note = " It was on the card already." if was_there else ""
        say(f"{which} is {kind} {slot.name}.{note}")
    if known and known.url:
        say("The published file does not list it yet; see `pivp11 history export`.")


@click.command(epilog="Example: pivp11 history rotate --key new.p12")
@click.option(
    "--algorithm",
    type=click.Choice(ALGORITHMS[1:], False),
    help="Of the new key; by default the old one's.",
)
@click.option(
    "--key", type=click.Path(path_type=Path), help="Import this key instead of generating one."
)
@click.option(
    "--on-card",
    type=click.IntRange(1, RETIRED_COUNT),
    default=RETIRED_COUNT,
    metavar="N",
    help="Once N retired certificates are on the card, move the oldest off it.",
)
@click.option("--drop-oldest", is_flag=True, help="Make room by destroying the oldest retired key.")
@click.option(
    "--drop",
    metavar="SLOT",
    callback=to_slot,
    help="With --drop-oldest: which, if several are equally old.",
)
@_host_option
@secrets.password_file_option
@editing_options
def rotate(
    algorithm: str | None,
    key: Path | None,
    on_card: int,
    drop_oldest: bool,
    drop: KeySlot | None,
    host: str | None,
    password_file: Path | None,
    editing: Editing,
) -> None:
    """Retire the key management key (9D) and install a new one. Old mail still opens.

    If it is cut short, run it again to finish.
    """
    if drop and not drop_oldest:
        raise click.UsageError("--drop goes with --drop-oldest.")
    found = secrets.read_key_file(key, password_file) if key else None
    new, certificate = (found.key, found.certificate) if found else (None, None)
    with editing.open() as change:
        slot, known = rotation.rotate(
            change, Choices(algorithm, new, certificate, on_card, drop_oldest, host, drop)
        )
    say(f"The old key is retired key {slot.name}, and slot 9D has a new one.")
    if certificate is None:
        say("Next: `pivp11 cert request 9D`, and then `pivp11 cert import 9D`.")
    if known.url:
        say(f"Publish the file that `pivp11 history export` writes at {known.url}")


@click.command(
    short_help="Write a correct Key History object.", epilog="Example: pivp11 history repair"
)
@editing_options
def repair(editing: Editing) -> None:
    """Write a correct Key History object, so that other software sees the retired keys."""
    with editing.open() as change:
        written = retired.repair(change)
    if written:
        say(f"Key History now counts {written.on_card} on-card and {written.off_card} off-card.")
    else:
        say("Key History is right as it is.")


@click.command(
    short_help="Write the file of off-card certificates.",
    epilog="Example: pivp11 history export --host pki.example.org -o .",
)
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    default=".",
    help="A file, or a folder in which it is named by its hash.",
)
@_host_option
@click.option("--update-card", is_flag=True, help="Also write the URL into Key History.")
@editing_options
def export(output: Path, host: str | None, update_card: bool, editing: Editing) -> None:
    """Write the OffCardKeyHistoryFile, and print the URL at which to publish it."""
    with editing.open() as change:
        file, url = retired.export(change.token, host)
        named_by_hash = output.is_dir()
        path = output / url.rpartition("/")[2] if named_by_hash else output
        write_result(file, path, editing.force or named_by_hash)
        if update_card:
            retired.point_card_at(change, file, url)
    say(f"Wrote {path}. Publish it at:", err=True)
    say(url, err=str(output) == "-")


COMMANDS = (add, rotate, repair, export)
