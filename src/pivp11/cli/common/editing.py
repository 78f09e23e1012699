"""What the commands that change a card share: their options, and asking before a loss."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, wraps
from pathlib import Path
from typing import Any

import click

from pivp11.card.credential import KeySlot
from pivp11.cli.common import secrets
from pivp11.cli.common.card import open_card, reader_option
from pivp11.cli.common.change_outcome import told
from pivp11.cli.common.login import fingerprint_option, unlocker
from pivp11.cli.common.output import force_option, say
from pivp11.errors import Cancelled, Prohibited
from pivp11.manage.steps import stored_admin_key
from pivp11.manage.steps.change import Change
from pivp11.piv.admin import ciphers
from pivp11.piv.standard import slots


def confirm(force: bool, loss: str) -> None:
    if not force and not secrets.has_terminal():
        raise Prohibited(f"{loss} Add --force if you mean it.")
    say(loss, err=True)
    if not force and not click.confirm("Go on?", err=True):
        raise Cancelled("You did not agree.")


def _choose(question: str, options: list[str]) -> str:
    """--force is no answer to this."""
    if not secrets.has_terminal():
        raise Prohibited(question)
    say(question.partition(";")[0] + ".", err=True)
    return str(click.prompt("Which?", type=click.Choice(options, False), err=True)).upper()


@dataclass(frozen=True, slots=True)
class Editing:
    reader: str | None
    pin_file: Path | None = None
    admin_key_file: Path | None = None
    force: bool = False
    break_security_object: bool = False

    def _admin_key(self, change: Change) -> bytes:
        assert change.unlock is not None
        if self.admin_key_file is None:
            found = stored_admin_key.on_token(change.token, change.unlock)
            if found:
                return found
        typed = secrets.ask("administration key (hex)", self.admin_key_file, "--admin-key-file")
        return ciphers.from_hex(typed)

    @contextmanager
    def open(self, trust_cache: bool = False) -> Iterator[Change]:
        with told() as record, open_card(self.reader, trust_cache) as card:
            yield Change(
                card.token,
                record,
                partial(confirm, self.force),
                self._admin_key,
                unlocker(card.token, self.pin_file),
                self.break_security_object,
                _choose,
            )


def editing_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets them all as `editing`."""

    @secrets.secret_file_option("--admin-key-file", "the administration key, in hex,")
    @secrets.pin_file_option
    @fingerprint_option
    @force_option
    @click.option(
        "--break-security-object", is_flag=True, help="Write even what the issuer signed."
    )
    @reader_option
    @wraps(command)
    def with_editing(**options: Any) -> None:
        editing = Editing(**{name: options.pop(name) for name in Editing.__slots__})
        command(editing=editing, **options)

    return with_editing


def to_slot(_: click.Context, __: click.Parameter, name: str | None) -> KeySlot | None:
    if name is None:
        return None
    found = slots.BY_NAME.get(name.upper().removeprefix("0X"))
    if found is None:
        raise click.BadParameter("must be 9A, 9C, 9D, 9E, or 82 to 95.")
    return found


slot_argument = click.argument("slot", callback=to_slot)
file_argument = click.argument("file", type=click.Path(path_type=Path))
