"""pivp11 key"""

from collections.abc import Callable
from pathlib import Path

import click

from pivp11.cli import secrets
from pivp11.cli.editing import Editing, editing_options, file_argument, slot_argument
from pivp11.cli.output import say
from pivp11.keys import pem
from pivp11.keys.software import ALGORITHMS
from pivp11.manage import keys
from pivp11.model.credential import KeySlot, PinRule, TouchRule
from pivp11.piv.management import policies


def _policy_options(command: Callable[..., None]) -> Callable[..., None]:
    pin = click.option("--pin-policy", type=click.Choice(PinRule, False), help="YubiKeys only.")
    touch = click.option(
        "--touch-policy", type=click.Choice(TouchRule, False), help="YubiKeys only."
    )
    return pin(touch(command))


@click.group()
def key() -> None:
    """Put a new key in a slot: 9A, 9C, 9D, 9E, or 82 to 95.

    To replace 9D and still read old mail, use `pivp11 history rotate`.
    """


@key.command()
@slot_argument
@click.option(
    "--algorithm", type=click.Choice(ALGORITHMS[1:], False), default="RSA-2048", show_default=True
)
@_policy_options
@editing_options
def generate(
    slot: KeySlot,
    algorithm: str,
    pin_policy: PinRule | None,
    touch_policy: TouchRule | None,
    editing: Editing,
) -> None:
    """Generate a key on the card, and print its public key."""
    with editing.open() as editor:
        public = keys.generate(editor, slot, algorithm, policies(pin_policy, touch_policy))
    click.echo(pem.encode("PUBLIC KEY", public.spki), nl=False)
    say(f"Slot {slot.name} has a new {algorithm} key. Next: `pivp11 cert request`.", err=True)


@key.command("import")
@slot_argument
@file_argument
@secrets.password_file_option
@_policy_options
@editing_options
def import_(
    slot: KeySlot,
    file: Path,
    password_file: Path | None,
    pin_policy: PinRule | None,
    touch_policy: TouchRule | None,
    editing: Editing,
) -> None:
    """Import a key from PEM, DER or PKCS#12, with its certificate if FILE has it."""
    found = secrets.read_key_file(file, password_file)
    with editing.open() as editor:
        keys.import_key(
            editor, slot, found.key, found.certificate, policies(pin_policy, touch_policy)
        )
    say(f"Slot {slot.name} has the key{' and its certificate' if found.certificate else ''}.")
