"""pivp11 pin"""

from pathlib import Path

import click

from pivp11 import containers
from pivp11.cli.common import editing, secrets
from pivp11.cli.common.card import open_card, reader_option
from pivp11.cli.common.login import guard_last_try, unlocker
from pivp11.cli.common.output import say
from pivp11.errors import BadInput, Prohibited, Unsupported
from pivp11.manage import pins
from pivp11.piv.secure import pairing
from pivp11.token.token import Token

_new_pin_option = secrets.secret_file_option("--new-pin-file", "the new PIN")
_puk_option = secrets.secret_file_option("--puk-file", "the PUK")
_last_try_option = click.option("--force", is_flag=True, help="Use the last try without asking.")


@click.group(
    short_help="Change or unblock the PIN, change the PUK, or pair.",
    epilog="Example: pivp11 pin change",
)
def pin() -> None:
    """Change or unblock the PIN, change the PUK, or pair the card for contactless use."""


def _show_tries(secret: str, tries: int | None, force: bool) -> None:
    say(f"{secret} tries left: {'the card does not say' if tries is None else tries}", err=True)
    guard_last_try(tries, secret, force)


def _puk(token: Token, path: Path | None, force: bool) -> bytes:
    _show_tries("PUK", pins.puk_tries(token), force)
    return secrets.ask("PUK", path, "--puk-file").strip()


def _new(secret: str, path: Path | None) -> bytes:
    return secrets.ask(f"new {secret}", path, f"--new-{secret.lower()}-file", twice=True).strip()


def _can_use_pad(token: Token) -> bool:
    try:
        pins.check_pin_pad(token)
    except (Unsupported, Prohibited) as problem:
        if token.link.connection.has_pin_pad:
            say(f"{problem} Type the PINs here instead.", err=True)
        return False
    return True


@pin.command(epilog="Example: pivp11 pin change")
@secrets.pin_file_option
@_new_pin_option
@_last_try_option
@reader_option
def change(
    pin_file: Path | None, new_pin_file: Path | None, force: bool, reader: str | None
) -> None:
    """Change the PIN, on the reader's PIN pad if it has one.

    A PIN from a file or from PIVP11_PIN is used instead of the pad.
    """
    with open_card(reader) as card:
        card.token.login.check_available()
        _show_tries("PIN", card.token.login.pin.tries_left, force)
        if not (secrets.has_pin(pin_file) or new_pin_file) and _can_use_pad(card.token):
            say("On the reader, enter the PIN, and then the new one twice.", err=True)
            pins.change_on_pin_pad(card.token)
        else:
            given = secrets.given_pin(pin_file)
            old = given or secrets.ask("PIN", pin_file, "--pin-file or PIVP11_PIN")
            pins.change(card.token, old, _new("PIN", new_pin_file))
    say("The PIN is changed.")


@pin.command(
    short_help="Set a new PIN with the PUK.",
    epilog="Example: pivp11 pin unblock --puk-file puk --new-pin-file pin",
)
@_puk_option
@_new_pin_option
@secrets.secret_file_option("--pin-file", "the old PIN, if the administration key needs it,")
@click.option("--force", is_flag=True, help="Use the last try, or lose that key, without asking.")
@reader_option
def unblock(
    puk_file: Path | None,
    new_pin_file: Path | None,
    pin_file: Path | None,
    force: bool,
    reader: str | None,
) -> None:
    """Set a new PIN with the PUK, after the old one was blocked or forgotten."""

    def old_pin() -> bytes | None:
        if secrets.has_pin(pin_file) or not secrets.has_terminal():
            return secrets.given_pin(pin_file)
        say("The administration key is derived from the old PIN. A guess costs no try.", err=True)
        typed = click.prompt("Old PIN", "", hide_input=True, show_default=False, err=True)
        return str(typed).encode()

    def confirm(loss: str) -> None:
        editing.confirm(force, f"{loss} --pin-file gives it.")

    with open_card(reader) as card:
        puk, new = _puk(card.token, puk_file, force), _new("PIN", new_pin_file)
        pins.unblock(card.token, puk, new, confirm, old_pin)
    say("The PIN is set, and its tries are restored.")


@pin.command("change-puk", epilog="Example: pivp11 pin change-puk")
@_puk_option
@secrets.secret_file_option("--new-puk-file", "the new PUK")
@_last_try_option
@reader_option
def change_puk(
    puk_file: Path | None, new_puk_file: Path | None, force: bool, reader: str | None
) -> None:
    """Change the PUK."""
    with open_card(reader) as card:
        pins.change_puk(card.token, _puk(card.token, puk_file, force), _new("PUK", new_puk_file))
    say("The PUK is changed.")


@pin.command(
    short_help="Remember the pairing code for contactless use.", epilog="Example: pivp11 pin pair"
)
@secrets.pin_file_option
@reader_option
def pair(pin_file: Path | None, reader: str | None) -> None:
    """Read the pairing code in a contact reader, and remember it for contactless use."""
    with open_card(reader) as card:
        piv = card.token.require_piv()
        if not piv.identity.discovery.needs_pairing_code:
            raise BadInput("This card uses no pairing code, so there is nothing to do.")
        unlocker(card.token, pin_file)()
        content = card.token.read(containers.PAIRING_CODE)
    if content is None or not any(piv.ids.guid):
        raise BadInput("The card does not give its pairing code; set PIVP11_PAIRING_CODE to it.")
    pairing.remember(piv.ids.guid, content)
    say("The pairing code is remembered. This card now works in a contactless reader.")
