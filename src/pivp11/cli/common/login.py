"""Logs a command in, once, and only when it turns out to need the PIN."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import click

from pivp11.cli.common import secrets
from pivp11.cli.common.output import say
from pivp11.errors import BadInput, Cancelled, NoMatch, PinBlocked, Unsupported
from pivp11.manage.steps.key_trials import Unlock
from pivp11.token.token import Token

_FINGERPRINT = "pivp11.fingerprint"


def _note_fingerprint(context: click.Context, _: click.Parameter, given: bool) -> None:
    context.meta[_FINGERPRINT] = given


fingerprint_option = click.option(
    "--fingerprint",
    is_flag=True,
    expose_value=False,
    callback=_note_fingerprint,
    help="Use the token's own sensor, and the PIN only if that fails.",
)


def wants_fingerprint() -> bool:
    context = click.get_current_context(silent=True)
    return bool(context and context.meta.get(_FINGERPRINT))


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


@contextmanager
def guarding_last_try(
    count: Callable[[], int | None], told: int | None, secret: str, agreed: bool = False
) -> Iterator[None]:
    """Around a prompt, at which another program may use up tries."""
    guard_last_try(told, secret, agreed)
    yield
    guard_last_try(count(), secret, agreed or told == 1)


def _current_pin(token: Token, pin_file: Path | None) -> bytes:
    given = secrets.given_pin(pin_file)
    if given is not None:
        return given
    tries = token.login.pin.tries_left
    prompt = f"PIN (tries left: {tries})" if tries and secrets.has_terminal() else "PIN"
    return secrets.ask(prompt, None, "--pin-file or PIVP11_PIN")


def _try_finger(token: Token) -> bool:
    """False, with the reason said, if the PIN must do. A script never spends the last try."""
    sensor = token.login.sensor
    try:
        tries = sensor.tries_left()
        if tries is None:
            raise Unsupported("This token has no fingerprint sensor, or knows no finger.")
        if tries == 0:
            raise NoMatch(0)
        guard_last_try(tries, "fingerprint")
        token.log_in(None)
    except (Unsupported, NoMatch, Cancelled) as problem:
        say(str(problem), err=True)
        return False
    return True


def unlocker(
    token: Token,
    pin_file: Path | None,
    quiet: Callable[[], AbstractContextManager[object]] = nullcontext,
) -> Unlock:
    """`quiet` holds back other output while the user is being asked."""
    by_finger = wants_fingerprint()
    token.settings.fingerprint_login = by_finger

    def unlock() -> None:
        if token.login.active:
            return
        token.login.check_available()
        with quiet():
            if by_finger and not token.login.sensor.has_failed_a_key and _try_finger(token):
                return
            token.settings.fingerprint_login = False
            try:
                on_pad = token.link.connection.has_pin_pad and not secrets.has_pin(pin_file)
                with guarding_last_try(token.login.tries_left, token.login.pin.tries_left, "PIN"):
                    pin = None if on_pad else _current_pin(token, pin_file)
            except BadInput as problem:  # it must end the run, and not count against one message
                raise Cancelled(str(problem)) from None
            if on_pad:
                say("Enter the PIN on the reader.", err=True)
            token.log_in(pin)

    return unlock
