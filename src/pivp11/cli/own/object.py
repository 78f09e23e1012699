"""pivp11 object"""

import sys
from pathlib import Path

import click

from pivp11.cli.common import secrets
from pivp11.cli.common.card import open_card, reader_option
from pivp11.cli.common.editing import Editing, editing_options, file_argument
from pivp11.cli.common.login import unlocker
from pivp11.cli.common.output import (
    force_option,
    output_option,
    refuse_to_replace,
    say,
    write_result,
)
from pivp11.errors import BadInput
from pivp11.manage.keys import data_objects, generated_objects
from pivp11.manage.steps.writer import title
from pivp11.system import files

_TAGS = f"1 to 3 bytes in hex, as 5FC102, or one of: {', '.join(data_objects.NAMES)}, cert-SLOT"


def _to_tag(_: click.Context, __: click.Parameter, name: str) -> int:
    tag = data_objects.tag_named(name)
    if tag is None:
        raise click.BadParameter(f"must be {_TAGS}.")
    return tag


_tag_argument = click.argument("tag", callback=_to_tag)


@click.group(
    "object",
    help=f"Read, write, make or delete a data object.\n\nTAG is {_TAGS}.",
    epilog="Example: pivp11 object read chuid -o chuid.bin",
)
def object() -> None:
    pass


@object.command(epilog="Example: pivp11 object read chuid -o chuid.bin")
@_tag_argument
@output_option
@force_option
@secrets.pin_file_option
@reader_option
def read(
    tag: int, output: Path | None, force: bool, pin_file: Path | None, reader: str | None
) -> None:
    """Write out an object's content. A terminal gets hex."""
    refuse_to_replace(output, force)
    with open_card(reader, trust_cache=False) as card:
        content = data_objects.read(card.token, tag, unlocker(card.token, pin_file))
        is_private = card.token.login.active or data_objects.is_private(tag)
    if not content:
        raise BadInput(f"The card has no object {title(tag)}.")
    if data_objects.holds_admin_key(tag, content):
        say("This object holds the administration key; keep it secret.", err=True)
    if (output is None or str(output) == "-") and sys.stdout.isatty():
        say(content.hex().upper())
    else:
        write_result(content, output, force, mode=0o600 if is_private else 0o644)


@object.command(epilog="Example: pivp11 object write 5FC301 note.bin")
@_tag_argument
@file_argument
@editing_options
def write(tag: int, file: Path, editing: Editing) -> None:
    """Store FILE's bytes as an object. FILE may be -."""
    source = "/dev/stdin" if str(file) == "-" else file
    content = files.read(source, data_objects.MAX_CONTENT, pipes=True)
    if not content:
        raise BadInput(f"{source} is empty; to remove an object, use `pivp11 object delete`.")
    with editing.open() as change:
        data_objects.write(change, tag, content)
    say(f"Object {title(tag)} has {len(content)} bytes.")


@object.command(epilog="Example: pivp11 object generate chuid")
@click.argument("name", type=click.Choice(["chuid", "ccc"], False))
@editing_options
def generate(name: str, editing: Editing) -> None:
    """Write a new CHUID or CCC, with a random identifier."""
    content = generated_objects.new_chuid() if name == "chuid" else generated_objects.new_ccc()
    with editing.open() as change:
        data_objects.write(change, data_objects.NAMES[name], content)
    say(f"The card has a new {name.upper()}.")


@object.command(epilog="Example: pivp11 object delete 5FC301")
@_tag_argument
@editing_options
def delete(tag: int, editing: Editing) -> None:
    """Delete an object."""
    with editing.open() as change:
        data_objects.write(change, tag, b"")
    say(f"The card has no object {title(tag)} now.")
