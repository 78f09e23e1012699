"""pivp11 virtual"""

from contextlib import suppress
from pathlib import Path

import click
from click.core import ParameterSource

from pivp11.cli.common import fingerprints
from pivp11.cli.common.output import force_option, refuse_to_replace, say, write_result
from pivp11.cli.common.secrets import given_pin, pin_file_option, secret_file_option
from pivp11.errors import BadInput, ReaderError
from pivp11.keys.files import pem
from pivp11.keys.operations.software_key import ALGORITHMS
from pivp11.piv.standard.slots import RETIRED_COUNT
from pivp11.report import report_file
from pivp11.virtual import state, vpcd
from pivp11.virtual.card_file import CardFile
from pivp11.virtual.copies import from_report
from pivp11.virtual.issuing import authority, extras
from pivp11.virtual.issuing.issuer import HOLDER, PROFILES, Issuer

_MAX_NAME = 64  # bytes of a common name, RFC 5280


@click.group(epilog="Example: pivp11 virtual create card.json")
def virtual() -> None:
    """Make and serve software cards for tests. They are not for real secrets."""


def _refuse_choices() -> None:
    context = click.get_current_context()
    for option in context.command.params:
        is_given = context.get_parameter_source(str(option.name)) is ParameterSource.COMMANDLINE
        if is_given and option.name not in ("file", "report", "pin_file", "force"):
            raise click.UsageError(f"With --like, the report decides; leave out {option.opts[0]}.")


def _save(made: state.CardState, file: Path, force: bool, pin: bytes | None) -> None:
    write_result(state.dump(made), file, force, mode=0o600)
    say(f"Made {file}{'' if pin else ', with PIN 123456'}. {state.WARNING}", err=True)
    say(f"To use it, set PIVP11_VIRTUAL_CARD={file.resolve()}", err=True)


@virtual.command(epilog="Example: pivp11 virtual create card.json --retired 3")
@click.argument("file", type=click.Path(path_type=Path, dir_okay=False))
@click.option("--profile", type=click.Choice(PROFILES), help="The default is piv.")
@click.option(
    "--algorithm", type=click.Choice(ALGORITHMS, False), default="RSA-2048", show_default=True
)
@click.option("--retired", type=click.IntRange(0, RETIRED_COUNT), default=0, help="Retired keys.")
@click.option("--holder", default=HOLDER, show_default=True, help="The name in its certificates.")
@click.option(
    "--ca", type=click.Path(path_type=Path), help="Write its root and a CRL to this file."
)
@click.option(
    "--model", type=click.Choice(extras.MODELS), help="Whose token it is, if not a plain YubiKey."
)
@click.option(
    "--like",
    "report",
    type=click.Path(path_type=Path, dir_okay=False),
    help="Answer as the card in this report of `selftest` did.",
)
@click.option("--minutiae", type=click.Path(path_type=Path), help="Enrol this file's fingers.")
@secret_file_option("--card-key-file", "a symmetric card authentication key, AES in hex,")
@pin_file_option
@force_option
def create(
    file: Path,
    profile: str | None,
    algorithm: str,
    retired: int,
    holder: str,
    ca: Path | None,
    model: str | None,
    report: Path | None,
    minutiae: Path | None,
    card_key_file: Path | None,
    pin_file: Path | None,
    force: bool,
) -> None:
    """Make a card in FILE, with keys and certificates.

    Its PIN is 123456 unless --pin-file or PIVP11_PIN gives another, and its PUK is 12345678.
    A contactless card's pairing code is 13572468.
    """
    pin = given_pin(pin_file)
    if pin is not None and not (pin.isdigit() and 6 <= len(pin) <= 8):
        raise BadInput("A card's PIN is 6 to 8 digits; give another.")
    if report:
        _refuse_choices()
        refuse_to_replace(file, force)
        _save(from_report.make(report_file.load(report), pin or b"123456"), file, force, pin)
        return
    if not holder.isprintable() or not 0 < len(holder.encode()) <= _MAX_NAME:
        raise click.BadParameter(f"must be text of 1 to {_MAX_NAME} bytes.", param_hint="--holder")
    profile = profile or ("yubikey" if model else "piv")
    issuer = Issuer(profile, holder, pin or b"123456", algorithm, retired, generated=True)
    for path in (file, ca):
        refuse_to_replace(path, force)
    made = issuer.issue()
    if model:
        extras.make_model(made, model)
    if minutiae:
        extras.add_fingers(issuer, made, fingerprints.read_minutiae(minutiae))
    if card_key_file:
        extras.add_card_key(made, fingerprints.read_card_key(card_key_file))
    _save(made, file, force, pin)
    if ca:
        root = pem.encode("CERTIFICATE", authority.der(issuer.ca.root))
        write_result(root + pem.encode("X509 CRL", issuer.ca.crl()), ca, force)


@virtual.command(epilog="Example: pivp11 virtual serve card.json")
@click.argument("file", type=click.Path(path_type=Path, dir_okay=False))
@click.option("--port", type=click.IntRange(1, 65535), default=vpcd.PORT, show_default=True)
def serve(file: Path, port: int) -> None:
    """Put the card in FILE into a vpcd reader, until Ctrl-C.

    Every PC/SC program then sees it. This needs pcscd and vsmartcard-vpcd.
    """
    card = CardFile(str(file), seconds=30)

    def transmit(apdu: bytes) -> bytes:
        card.lock()
        try:
            return card.transmit(apdu)
        finally:
            card.unlock()

    with vpcd.connect(port) as link, suppress(KeyboardInterrupt):
        say(f"{file} is in the virtual reader. Press Ctrl-C to take it out.", err=True)
        vpcd.serve(link, card.card.state.atr, transmit, card.card.reset)
        raise ReaderError("The virtual reader went away; start pcscd and serve the card again.")
