"""Logs a command in, once, and only when it turns out to need the PIN."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import click

from pivp11.cli import secrets
from pivp11.cli.output import say
from pivp11.errors import BadInput, Cancelled, PinBlocked
from pivp11.manage.possession import Unlock
from pivp11.token.token import Token


def guard_last_try(tries_left: int | None, secret: str, agreed: bool = False) -> None:
    """The last try is spent only on a person's word, or with --force."""
    if tries_left == 0:
        raise PinBlocked(secret)
    if tries_left != 1 or agreed:
        return
    warning = f"The {secret} has one try left, and a wrong one blocks it"
    if not secrets.has_terminal():
        raise Cancelled(f"{warning}; run this in a terminal, to confirm.")
    if not click.confirm(f"{warning}. Go on?", err=True):
        raise Cancelled("Nothing was tried.")


def _current_pin(token: Token, pin_file: Path | None) -> bytes:
    given = secrets.given_pin(pin_file)
    if given is not None:
        return given
    tries = token.login.state.tries_left
    prompt = f"PIN (tries left: {tries})" if tries and secrets.has_terminal() else "PIN"
    return secrets.ask(prompt, None, "--pin-file or PIVP11_PIN")


def unlocker(
    token: Token,
    pin_file: Path | None,
    quiet: Callable[[], AbstractContextManager[object]] = nullcontext,
) -> Unlock:
    """`quiet` holds back other output while the user is being asked."""

    def unlock() -> None:
        if token.login.active:
            return
        token.login.check_available()
        with quiet():
            guard_last_try(token.login.state.tries_left, "PIN")
            try:
                on_pad = token.link.connection.has_pin_pad and not secrets.has_pin(pin_file)
                pin = None if on_pad else _current_pin(token, pin_file)
            except BadInput as problem:  # it must end the run, and not count against one message
                raise Cancelled(str(problem)) from None
            if on_pad:
                say("Enter the PIN on the reader.", err=True)
            token.log_in(pin)

    return unlock
