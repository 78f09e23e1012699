"""pivp11 cert"""

from datetime import timedelta
from functools import partial
from pathlib import Path

import click

from pivp11.card.credential import KeySlot, PinRule
from pivp11.cli.common import secrets
from pivp11.cli.common.card import open_card, reader_option, slot_named
from pivp11.cli.common.editing import Editing, editing_options, file_argument, slot_argument
from pivp11.cli.common.login import fingerprint_option, unlocker
from pivp11.cli.common.output import (
    force_option,
    output_option,
    refuse_to_replace,
    say,
    write_result,
)
from pivp11.errors import BadInput
from pivp11.keys.files import pem
from pivp11.manage.keys import certificate_request, certificates, generated_objects
from pivp11.manage.steps.key_trials import with_unlock


@click.group(
    short_help="Request, make, import or delete a certificate.",
    epilog="Example: pivp11 cert import 9A issued.pem",
)
def cert() -> None:
    """Request, make, import or delete the certificate of a slot: 9A, 9C, 9D, 9E, or 82 to 95."""


@cert.command(epilog='Example: pivp11 cert request 9A --subject "CN=Name,O=Agency" -o request.pem')
@click.argument("slot")
@click.option("--subject", required=True, help='The name to ask for, as "CN=Name,O=Agency".')
@click.option("--email", multiple=True, help="An address to ask for. Can be repeated.")
@output_option
@force_option
@secrets.pin_file_option
@fingerprint_option
@reader_option
def request(
    slot: str,
    subject: str,
    email: tuple[str, ...],
    output: Path | None,
    force: bool,
    pin_file: Path | None,
    reader: str | None,
) -> None:
    """Write a certificate request in PEM, signed on the card."""
    names = certificate_request.names(subject, list(email))
    refuse_to_replace(output, force)
    with open_card(reader) as card:
        place = slot_named(card.token, slot)
        credential = card.token.credential(place)
        if credential is None:
            card.token.problems.require_read(place.problem)
            raise BadInput(f"Slot {slot} has no key; make one with `pivp11 key generate`.")
        unlock = unlocker(card.token, pin_file)
        if credential.pin is not PinRule.NEVER:
            unlock()
        der = with_unlock(
            partial(certificate_request.sign, card.token.key(credential), *names), unlock
        )
    write_result(pem.encode("CERTIFICATE REQUEST", der), output, force)


@cert.command(
    "import",
    short_help="Write a certificate, once it is proved against the key.",
    epilog="Example: pivp11 cert import 9A issued.pem",
)
@slot_argument
@file_argument
@secrets.password_file_option
@editing_options
def import_(slot: KeySlot, file: Path, password_file: Path | None, editing: Editing) -> None:
    """Write a certificate from PEM, DER, PKCS#7 or PKCS#12, once it is proved against the key."""
    candidates = secrets.read_any_certificates(file, password_file)
    with editing.open() as change:
        certificates.import_certificate(change, slot, candidates)
    say(f"Slot {slot.name} has the certificate.")


@cert.command(epilog='Example: pivp11 cert generate 9C --subject "CN=Name"')
@slot_argument
@click.option("--subject", required=True, help='The name in it, as "CN=Name,O=Agency".')
@click.option(
    "--days", type=click.IntRange(1, 36500), default=generated_objects.LIFE.days, show_default=True
)
@editing_options
def generate(slot: KeySlot, subject: str, days: int, editing: Editing) -> None:
    """Write a certificate that the slot's own key signs."""
    name = certificate_request.own_name(subject)
    with editing.open() as change:
        certificates.self_sign(change, slot, name, timedelta(days))
    say(f"Slot {slot.name} has a self-signed certificate.")


@cert.command(epilog="Example: pivp11 cert delete 9C")
@slot_argument
@editing_options
def delete(slot: KeySlot, editing: Editing) -> None:
    """Delete a certificate. Its key stays on the card."""
    with editing.open() as change:
        certificates.delete_certificate(change, slot)
    say(f"Slot {slot.name} has no certificate now.")
