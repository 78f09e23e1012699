"""pivp11 key"""

from collections.abc import Callable
from pathlib import Path

import click

from pivp11.card.credential import KeySlot, TouchRule
from pivp11.cli.common import secrets
from pivp11.cli.common.card import open_card, reader_option
from pivp11.cli.common.editing import (
    Editing,
    editing_options,
    file_argument,
    slot_argument,
    to_slot,
)
from pivp11.cli.common.output import (
    force_option,
    output_option,
    refuse_to_replace,
    say,
    write_result,
)
from pivp11.keys.files import formats, pem
from pivp11.keys.operations.software_key import ALGORITHMS
from pivp11.manage.keys import attest as attesting
from pivp11.manage.keys import private_keys
from pivp11.piv.admin.write_commands import policies
from pivp11.piv.tokens.yubikey import PIN_POLICIES


def policy_options(command: Callable[..., None]) -> Callable[..., None]:
    pin = click.option(
        "--pin-policy",
        type=click.Choice(list(PIN_POLICIES), False),
        help="YubiKeys only. With the last two, a YubiKey Bio's sensor opens the key.",
    )
    touch = click.option(
        "--touch-policy", type=click.Choice(TouchRule, False), help="YubiKeys only."
    )
    return pin(touch(command))


@click.group(epilog="Example: pivp11 key generate 9A")
def key() -> None:
    """Put a new key in a slot, or move, delete or attest one.

    The slots are 9A, 9C, 9D, 9E, and 82 to 95. To replace 9D and still read old mail, use
    `pivp11 history rotate`.
    """


@key.command(epilog="Example: pivp11 key generate 9A --algorithm P-256")
@slot_argument
@click.option(
    "--algorithm", type=click.Choice(ALGORITHMS[1:], False), default="RSA-2048", show_default=True
)
@policy_options
@editing_options
def generate(
    slot: KeySlot,
    algorithm: str,
    pin_policy: str | None,
    touch_policy: TouchRule | None,
    editing: Editing,
) -> None:
    """Generate a key on the card, and print its public key."""
    with editing.open() as change:
        public = private_keys.generate(change, slot, algorithm, policies(pin_policy, touch_policy))
        change.record.advise = lambda _: f"`pivp11 export public-key {slot.name}` prints it."
    click.echo(pem.encode("PUBLIC KEY", public.spki), nl=False)
    say(f"Slot {slot.name} has a new {algorithm} key. Next: `pivp11 cert request`.", err=True)


@key.command(
    "import",
    short_help="Import a key from PEM, DER or PKCS#12.",
    epilog="Example: pivp11 key import 9C signing.p12",
)
@slot_argument
@file_argument
@secrets.password_file_option
@policy_options
@editing_options
def import_(
    slot: KeySlot,
    file: Path,
    password_file: Path | None,
    pin_policy: str | None,
    touch_policy: TouchRule | None,
    editing: Editing,
) -> None:
    """Import a key from PEM, DER or PKCS#12, with its certificate if FILE has it."""
    found = secrets.read_key_file(file, password_file)
    with editing.open() as change:
        private_keys.import_key(
            change, slot, found.key, found.certificate, policies(pin_policy, touch_policy)
        )
    say(f"Slot {slot.name} has the key{' and its certificate' if found.certificate else ''}.")


@key.command(epilog="Example: pivp11 key move 9C 82")
@click.argument("source", metavar="FROM", callback=to_slot)
@click.argument("target", metavar="TO", callback=to_slot)
@editing_options
def move(source: KeySlot, target: KeySlot, editing: Editing) -> None:
    """Move a key, with its certificate, to another slot."""
    if source == target:
        raise click.UsageError("FROM and TO are the same slot.")
    with editing.open() as change:
        private_keys.move_key(change, source, target)
    say(f"The key is now in slot {target.name}, and {source.name} is empty.")


@key.command(epilog="Example: pivp11 key delete 9C")
@slot_argument
@editing_options
def delete(slot: KeySlot, editing: Editing) -> None:
    """Destroy a key. Its certificate stays on the card."""
    with editing.open() as change:
        private_keys.delete_key(change, slot)
    say(f"Slot {slot.name} has no key now.")


def _certificates_option(name: str, what: str) -> Callable[[secrets.Handler], secrets.Handler]:
    text = f"{what}, in PEM, DER or PKCS#7. Can be repeated."
    return click.option(name, multiple=True, type=click.Path(path_type=Path), help=text)


@key.command(epilog="Example: pivp11 key attest 9A -o 9a.pem --trust yubico-root.pem")
@slot_argument
@output_option
@_certificates_option("--trust", "Verify the chain up to these roots")
@_certificates_option("--chain", "The maker's intermediate certificates")
@force_option
@reader_option
def attest(
    slot: KeySlot,
    output: Path | None,
    trust: tuple[Path, ...],
    chain: tuple[Path, ...],
    force: bool,
    reader: str | None,
) -> None:
    """Write the proof that the token generated a key.

    It is PEM: the slot's attestation, and then the token's attestation certificate.
    """
    if chain and not trust:
        raise click.UsageError("--chain needs --trust.")
    roots, others = (
        [found for path in paths for found in formats.read_certificates(path)]
        for paths in (trust, chain)
    )
    refuse_to_replace(output, force)
    with open_card(reader, trust_cache=False, only_reads=True) as card:
        made = attesting.attest(card.token, slot)
    root = attesting.verify(made, roots, others) if trust else None
    both = (pem.encode("CERTIFICATE", each.der) for each in (made.of_key, made.of_token))
    write_result(b"".join(both), output, force)
    said = made.statement
    for name, value in {
        "Slot": slot.name,
        "Serial": said.serial,
        "Firmware": said.firmware,
        "PIN policy": said.pin_policy,
        "Touch policy": said.touch_policy,
        "Chain": f"verified, up to {root.common_name}" if root else "not verified; give --trust",
    }.items():
        say(f"{name:14}{value or 'not stated'}", err=output is None or str(output) == "-")
