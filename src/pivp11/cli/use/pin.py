"""pivp11 pin"""

from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

import click

from pivp11 import containers
from pivp11.cli.common import editing, secrets
from pivp11.cli.common.card import open_card, reader_option
from pivp11.cli.common.editing import Editing
from pivp11.cli.common.login import guarding_last_try, unlocker
from pivp11.cli.common.output import say
from pivp11.errors import BadInput, Prohibited, Unsupported
from pivp11.manage.life import pins
from pivp11.manage.steps.change import Change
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


def _guarded(token: Token, secret: str, force: bool) -> AbstractContextManager[None]:
    token.login.check_available()
    count = token.login.tries_left if secret == "PIN" else partial(pins.puk_tries, token)
    tries = token.login.pin.tries_left if secret == "PIN" else count()
    say(f"{secret} tries left: {'the card does not say' if tries is None else tries}", err=True)
    return guarding_last_try(count, tries, secret, force)


def _puk_and_new(
    token: Token, puk_file: Path | None, secret: str, new_file: Path | None, force: bool
) -> tuple[bytes, bytes]:
    with _guarded(token, "PUK", force):
        return secrets.ask("PUK", puk_file, "--puk-file").strip(), _new(secret, new_file)


def _new(secret: str, path: Path | None) -> bytes:
    return secrets.ask(f"new {secret}", path, f"--new-{secret.lower()}-file", twice=True).strip()


def _can_use_pad(job: Change) -> bool:
    try:
        pins.check_pin_pad(job)
    except (Unsupported, Prohibited) as problem:
        if job.token.link.connection.has_pin_pad:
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
    with Editing(reader, force=force).open(trust_cache=True) as job:
        with _guarded(job.token, "PIN", force):
            on_pad = not (secrets.has_pin(pin_file) or new_pin_file) and _can_use_pad(job)
            if not on_pad:
                given = secrets.given_pin(pin_file)
                old = given or secrets.ask("PIN", pin_file, "--pin-file or PIVP11_PIN")
                new = _new("PIN", new_pin_file)
        if on_pad:
            say("On the reader, enter the PIN, and then the new one twice.", err=True)
            pins.change_on_pin_pad(job)
        else:
            pins.change_pin(job, old, new)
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

    with Editing(reader).open(trust_cache=True) as job:
        job.confirm = lambda loss: editing.confirm(force, f"{loss} --pin-file gives it.")
        pins.unblock(job, *_puk_and_new(job.token, puk_file, "PIN", new_pin_file, force), old_pin)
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
    with Editing(reader).open(trust_cache=True) as job:
        pins.change_puk(job, *_puk_and_new(job.token, puk_file, "PUK", new_puk_file, force))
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
