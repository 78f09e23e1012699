"""What the commands that change a card share: their options, and asking before a loss."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, wraps
from pathlib import Path
from typing import Any

import click

from pivp11.cli import secrets
from pivp11.cli.card import open_card, reader_option
from pivp11.cli.login import unlocker
from pivp11.cli.output import force_option, say
from pivp11.errors import Cancelled, Prohibited
from pivp11.manage.editor import Editor
from pivp11.model.credential import KeySlot
from pivp11.piv import admin_key, slots

_DEFAULT_FLAG = 0x05


@dataclass(frozen=True, slots=True)
class Editing:
    reader: str | None
    pin_file: Path | None
    admin_key_file: Path | None
    force: bool
    break_security_object: bool

    def _confirm(self, loss: str) -> None:
        if not self.force and not secrets.has_terminal():
            raise Prohibited(f"{loss} Nothing was changed; add --force if you mean it.")
        say(loss, err=True)
        if not self.force and not click.confirm("Go on?", err=True):
            raise Cancelled("Nothing was changed.")

    def _admin_key(self, editor: Editor) -> bytes:
        token, card = editor.token, editor.card
        if self.admin_key_file is None and token.on(editor.piv, card.has_protected_key):
            assert editor.unlock is not None
            editor.unlock()
            return token.on(
                editor.piv, lambda: token.login.with_pin(editor.piv, card.protected_key)
            )
        if self.admin_key_file is None:
            facts = token.on(editor.piv, lambda: editor.piv.extensions.describe(slots.ADMIN_KEY))
            if facts.get(_DEFAULT_FLAG) == b"\1":
                return admin_key.DEFAULT
        typed = secrets.ask("administration key (hex)", self.admin_key_file, "--admin-key-file")
        return admin_key.from_hex(typed)

    @contextmanager
    def open(self) -> Iterator[Editor]:
        with open_card(self.reader, trust_cache=False) as card:
            editor: Editor = Editor(
                card.token,
                cache(lambda: self._admin_key(editor)),
                self._confirm,
                unlocker(card.token, self.pin_file),
                self.break_security_object,
            )
            yield editor


def editing_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets them all as `editing`."""

    @secrets.secret_file_option("--admin-key-file", "the administration key, in hex,")
    @secrets.pin_file_option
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


def _slot(_: click.Context, __: click.Parameter, name: str) -> KeySlot:
    found = slots.BY_NAME.get(name.upper().removeprefix("0X"))
    if found is None:
        raise click.BadParameter("must be 9A, 9C, 9D, 9E, or 82 to 95.")
    return found


slot_argument = click.argument("slot", callback=_slot)
file_argument = click.argument("file", type=click.Path(path_type=Path))
