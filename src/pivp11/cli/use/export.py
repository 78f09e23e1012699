"""pivp11 export"""

import sys
from collections.abc import Callable
from pathlib import Path

import click
from cryptography.hazmat.primitives import serialization

from pivp11 import containers
from pivp11.card.credential import Credential
from pivp11.cli.common.card import open_card, reader_option, slot_named
from pivp11.cli.common.login import unlocker
from pivp11.cli.common.output import (
    force_option,
    output_option,
    refuse_to_replace,
    say,
    write_result,
)
from pivp11.cli.common.secrets import pin_file_option
from pivp11.containers import cbeff
from pivp11.errors import BadInput, Malformed
from pivp11.integrate.programs import card_chains
from pivp11.keys.certificates.chains import is_root
from pivp11.keys.files import pem
from pivp11.keys.private import Usage

Format = Callable[[Credential, bool], bytes | None]


def _certificate(credential: Credential, der: bool) -> bytes | None:
    if (found := credential.certificate) is None:
        return None
    return found.der if der else pem.encode("CERTIFICATE", found.der)


def _public_key(credential: Credential, der: bool) -> bytes | None:
    if (key := credential.public_key) is None:
        return None
    return key.spki if der else pem.encode("PUBLIC KEY", key.spki)


def ssh_line(credential: Credential, der: bool = False) -> bytes | None:
    if credential.public_key is None or Usage.SIGN not in credential.usage:
        return None
    try:
        key = serialization.load_der_public_key(credential.public_key.spki)
    except ValueError:
        raise Malformed(f"public key {credential.slot.name} is invalid") from None
    line = key.public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH)
    return line + f" {credential.slot.public_label}\n".encode()


_FORMATS: dict[str, tuple[Format, str]] = {
    "certificate": (_certificate, "certificate"),
    "public-key": (_public_key, "key"),
    "ssh": (ssh_line, "key that can sign"),
}


def _face(reader: str | None, pin_file: Path | None, output: Path | None, force: bool) -> None:
    refuse_to_replace(output, force)
    with open_card(reader) as card:
        unlocker(card.token, pin_file)()
        content = card.token.read(containers.FACE)
    if content is None:
        raise BadInput("The card has no facial image.")
    image, suffix = cbeff.facial_image(cbeff.parse(content).record)
    write_result(image, output, force, mode=0o600)
    if not output or output.suffix.lower() != f".{suffix}":
        say(f"The image is a .{suffix} file.", err=True)


def _chain(reader: str | None, name: str) -> bytes:
    with open_card(reader, only_reads=True) as card:
        slot = slot_named(card.token, name)
        found = card_chains.read(card.token)
    if (path := found.paths.get(slot)) is None:
        raise BadInput(f"Slot {slot.name} has no certificate; see `pivp11 status`.")
    if len(path) == 1 and not is_root(path[0]):
        raise BadInput("Its issuer is not stored; run `pivp11 chain fetch` or `pivp11 chain add`.")
    return b"".join(pem.encode("CERTIFICATE", each.der) for each in path)


@click.command(
    short_help="Write certificates, public keys, ssh lines or the photo.",
    epilog="Example: pivp11 export certificate 9A -o 9a.pem",
)
@click.argument("what", type=click.Choice([*_FORMATS, "chain", "face"]))
@click.argument("slots", metavar="[SLOT]...", nargs=-1)
@click.option("--der", is_flag=True, help="Write DER instead of PEM. Takes one SLOT.")
@output_option
@force_option
@pin_file_option
@reader_option
def export(
    what: str,
    slots: tuple[str, ...],
    der: bool,
    output: Path | None,
    force: bool,
    pin_file: Path | None,
    reader: str | None,
) -> None:
    """Write certificates, public keys, ssh lines or the facial image.

    SLOT is 9A, 9C, 9D, 9E, 82 to 95, or on a CAC CAC1 and up. With none, all are written.
    A chain is one SLOT's certificate and the CAs above it.

    \b
      pivp11 export certificate 9D -o encryption.pem
      pivp11 export ssh 9A >> authorized_keys
      pivp11 export face -o photo.jpg
    """
    if what == "face":
        if slots or der or (output is None and sys.stdout.isatty()):
            raise click.UsageError("The facial image takes no SLOT or --der, and needs -o FILE.")
        _face(reader, pin_file, output, force)
        return
    if what == "chain":
        if len(slots) != 1 or der:
            raise click.UsageError("A chain takes one SLOT, and no --der.")
        write_result(_chain(reader, slots[0]), output, force)
        return
    if der and (len(slots) != 1 or what == "ssh"):
        raise click.UsageError("--der takes one certificate or public key; name its SLOT.")
    render, noun = _FORMATS[what]
    with open_card(reader, only_reads=True) as card:
        wanted = [slot_named(card.token, name) for name in slots]
        found = {each.slot: render(each, der) for each in card.token.credentials(wanted or None)}
    for slot in wanted:
        if not found.get(slot):
            raise BadInput(f"Slot {slot.name} has no {noun}; see `pivp11 status`.")
    if not any(found.values()):
        raise BadInput(f"The card has no {noun}; see `pivp11 status`.")
    write_result(b"".join(filter(None, found.values())), output, force)
