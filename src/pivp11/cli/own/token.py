"""pivp11 token"""

import os
from functools import partial
from pathlib import Path

import click

from pivp11.card.credential import TouchRule
from pivp11.cli.common import secrets
from pivp11.cli.common.card import reader_option
from pivp11.cli.common.editing import Editing, editing_options
from pivp11.cli.common.login import guarding_last_try
from pivp11.cli.common.output import say
from pivp11.cli.own.key import policy_options
from pivp11.cli.use.export import ssh_line
from pivp11.errors import BadInput
from pivp11.keys.operations.software_key import ALGORITHMS
from pivp11.manage.keys import certificate_request
from pivp11.manage.life import admin_key as new_key
from pivp11.manage.life import factory_state, pins
from pivp11.manage.life import init as first_use
from pivp11.manage.life.reset import reset as reset_token
from pivp11.manage.life.retries import set_retries
from pivp11.manage.steps.change import Change
from pivp11.piv.admin import ciphers
from pivp11.piv.admin.write_commands import policies
from pivp11.piv.standard.properties import PIV_PIN, PUK
from pivp11.piv.tokens import yubikey
from pivp11.system import files

_CIPHERS = {name: number for number, name in ciphers.NAMES.items()}
_SIGNING = [name for name in ALGORITHMS[1:] if name != "X25519"]
_TRIES = click.IntRange(1, 255)
_SUBJECT = "CN=PIV token"


@click.group(epilog="Example: pivp11 token init")
def token() -> None:
    """Set up, reset or administer a token that you own."""


def _log_in(change: Change, editing: Editing, protect: bool) -> bool:
    """The PIN stores a new key. It also clears an old one, which is useless but for that."""
    kept = change.on(change.writer.administration.admin_data)
    is_at_hand = secrets.has_pin(editing.pin_file) or secrets.has_terminal()
    is_usable = is_at_hand and change.token.login.pin.tries_left != 0
    if change.unlock and (protect or (is_usable and (kept.is_protected or not kept.has_place))):
        change.unlock()
    return change.token.login.active


def _exists(output: Path) -> BadInput:
    return BadInput(
        f"{output} exists, and may be the only copy of a key; choose another name, "
        "or finish an earlier change with --new-key-file."
    )


def _hand_over(key: bytes, output: Path | None) -> None:
    """Raises unless the key has left this process."""
    line = key.hex().encode() + b"\n"
    if output is None:
        click.echo(line, nl=False)
        return
    try:
        files.create(output, line)
    except FileExistsError:
        raise _exists(output) from None
    folder = os.open(output.resolve().parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def _check_destination(output: Path | None, protect: bool) -> None:
    if output is not None and os.path.lexists(output):
        raise _exists(output)
    if output is None and not protect and _prints_to_nowhere():
        raise BadInput("The new key would be printed to nowhere; give -o FILE, or --protect.")


def _prints_to_nowhere() -> bool:
    try:
        return os.path.samestat(os.fstat(1), os.stat(os.devnull))
    except OSError:
        return True


@token.command("admin-key", epilog="Example: pivp11 token admin-key --generate --protect")
@secrets.secret_file_option("--new-key-file", "the new key, in hex,")
@click.option("--generate", is_flag=True, help="Make a random key.")
@click.option("--protect", is_flag=True, help="Keep the key on the token, behind the PIN.")
@click.option("--algorithm", type=click.Choice(list(_CIPHERS), False), help="Default: as it is.")
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path, dir_okay=False),
    help="Write the generated key to this new file.",
)
@editing_options
def change_admin_key(
    new_key_file: Path | None,
    generate: bool,
    protect: bool,
    algorithm: str | None,
    output: Path | None,
    editing: Editing,
) -> None:
    """Change the administration key.

    A generated key is stored, written or printed before the token takes it. --protect alone
    generates one. Without --protect, the token no longer keeps its key.
    """
    generate = generate or (protect and new_key_file is None)
    if generate == (new_key_file is not None) or (output and not generate):
        raise click.UsageError("Give either --new-key-file, or --generate and perhaps -o.")
    prints = str(output) == "-" or (generate and not protect and output is None)
    output = None if prints else output
    given = ciphers.from_hex(secrets.from_file(new_key_file)) if new_key_file else None
    if generate:
        _check_destination(output, protect)
    with editing.open() as change:
        cipher = new_key.cipher_for(
            change, len(given) if given else None, _CIPHERS.get(algorithm or "")
        )
        key = given or new_key.random_key(cipher)
        job = new_key.KeyChange(change, key, cipher, protect, _log_in(change, editing, protect))
        job.run(partial(_hand_over, key, output) if output or prints else lambda: None)
    place = ", kept behind the PIN" if protect else f", which is in {output}" if output else ""
    say(f"The token has a new {ciphers.NAMES[cipher]} administration key{place}.", err=True)


@token.command(epilog="Example: pivp11 token retries 5 3")
@click.argument("pin", metavar="PIN_TRIES", type=_TRIES)
@click.argument("puk", metavar="PUK_TRIES", type=_TRIES)
@editing_options
def retries(pin: int, puk: int, editing: Editing) -> None:
    """Set the tries of the PIN and PUK. It resets both.

    They become the factory's: on most tokens 123456 and 12345678. Keys and certificates stay.
    """
    with editing.open() as change:
        set_retries(change, pin, puk)
    say(f"The PIN has {pin} tries and the PUK {puk}. They are now {factory_state.secrets(change)}.")
    say("Next: `pivp11 pin change` and `pivp11 pin change-puk`.", err=True)


@token.command(epilog="Example: pivp11 token reset --serial 12345678")
@click.option("--force", is_flag=True, help="Destroy every key without asking.")
@reader_option
def reset(force: bool, reader: str | None) -> None:
    """Destroy every PIV key and object on the token.

    It lists the keys first, needs no PIN, and never resets an agency's card.
    """

    def show(losses: list[str]) -> None:
        serial = change.piv.extensions.printed_serial or change.piv.serial
        say(f"Token {serial} holds{':' if losses else ' no key.'}", err=True)
        for words in losses:
            say(f"  {words}", err=True)

    with Editing(reader, force=force).open() as change:
        reset_token(change, show)
    say(f"The token is blank. Its PIN and PUK are {factory_state.secrets(change)}.")
    say("Next: `pivp11 token init`.", err=True)


def _subject(given: str | None, has_flags: bool) -> bytes:
    if given is None and not has_flags and secrets.has_terminal():
        given = click.prompt("Subject of the certificate", _SUBJECT, err=True)
    return certificate_request.own_name(_SUBJECT if given is None else given)


def _current(name: str, path: Path | None, is_factory: bool) -> bytes:
    if path is None and is_factory:
        return yubikey.FACTORY_PIN if name == "PIN" else yubikey.FACTORY_PUK
    given = secrets.given_pin(path) if name == "PIN" else None
    return given or secrets.ask(f"current {name}", path, f"--{name.lower()}-file").strip()


def _new(name: str, path: Path | None) -> bytes:
    return secrets.ask(f"new {name}", path, f"--new-{name.lower()}-file", twice=True).strip()


@token.command(epilog="Example: pivp11 token init --new-pin-file pin --new-puk-file puk")
@secrets.secret_file_option("--new-pin-file", "the new PIN")
@secrets.secret_file_option("--new-puk-file", "the new PUK")
@click.option("--subject", help=f"The name in the certificate.  [default: {_SUBJECT}]")
@click.option("--algorithm", type=click.Choice(_SIGNING, False), default="P-256", show_default=True)
@policy_options
@secrets.secret_file_option("--puk-file", "the current PUK, if it is not the factory's,")
@editing_options
def init(
    new_pin_file: Path | None,
    new_puk_file: Path | None,
    subject: str | None,
    algorithm: str,
    pin_policy: str | None,
    touch_policy: TouchRule | None,
    puk_file: Path | None,
    editing: Editing,
) -> None:
    """Make a blank token usable, and print its ssh line.

    It gets a PIN, a PUK, a random administration key behind the PIN, a CHUID, a CCC, and a key in
    9A with a self-signed certificate. If this is cut short, run it again.
    """

    def ask(is_factory: dict[int, bool]) -> first_use.Choices:
        card, has_puk = change.token, PUK in is_factory
        puk_tries = partial(pins.puk_tries, card) if has_puk else lambda: None
        with (
            guarding_last_try(card.login.tries_left, card.login.pin.tries_left, "PIN"),
            guarding_last_try(puk_tries, puk_tries(), "PUK"),
        ):
            return first_use.Choices(
                _current("PIN", editing.pin_file, is_factory[PIV_PIN]),
                _current("PUK", puk_file, is_factory[PUK]) if has_puk else None,
                _new("PIN", new_pin_file),
                _new("PUK", new_puk_file) if has_puk else None,
                _subject(subject, bool(new_pin_file and (new_puk_file or not has_puk))),
                algorithm,
                policies(pin_policy, touch_policy),
            )

    with editing.open() as change:
        made = first_use.init(change, ask)
    puk = " Keep the PUK apart from it." if pins.THE_PUK in change.record else ""
    say(f"The token is ready.{puk} This line is for authorized_keys:", err=True)
    click.echo(ssh_line(made), nl=False)
