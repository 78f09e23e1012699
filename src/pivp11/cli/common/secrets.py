"""Gets a PIN or a password from a file, the environment or a prompt. Never from an argument."""

import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pivp11.cli.common.output import say
from pivp11.errors import BadInput
from pivp11.keys.certificates.certificate import Certificate
from pivp11.system import environment, files, text

if TYPE_CHECKING:  # its ciphers take 100 ms to import, and most commands read no key file
    from pivp11.keys.files.formats import FileKey

Handler = Callable[..., None]
_MAX_FILE = 4096


def secret_file_option(name: str, what: str) -> Callable[[Handler], Handler]:
    path = click.Path(path_type=Path, dir_okay=False)
    return click.option(name, type=path, help=f"Read {what} from the first line of this file.")


pin_file_option = secret_file_option("--pin-file", "the PIN")
password_file_option = secret_file_option("--password-file", "a key file's password")


def _first_line(path: Path, may_guess: bool) -> bytes:
    data = files.read(path, _MAX_FILE, pipes=True)
    try:
        content = text.decode(data)
    except UnicodeDecodeError:
        if not may_guess:
            raise BadInput(f"{path} is not UTF-8 or UTF-16 text; save it as UTF-8.") from None
        content = text.decode(data.decode("cp1252", "replace").encode())  # Notepad's "ANSI"
    return content.lstrip("\n").partition("\n")[0].encode()


_from_pipe = cache(_first_line)  # which can be read only once


def from_file(path: Path, may_guess: bool = False) -> bytes:
    """Never guess the encoding of a secret whose tries are counted."""
    return (_first_line if os.path.isfile(path) else _from_pipe)(path, may_guess)


def has_terminal() -> bool:
    try:
        with open("/dev/tty"):
            return True
    except OSError:
        return sys.stdin is not None and sys.stdin.isatty()


def ask(what: str, path: Path | None, option: str, *, twice: bool = False) -> bytes:
    if path is not None:
        return from_file(path)
    if not has_terminal():
        raise BadInput(f"There is no terminal to ask for the {what}; give {option}.")
    prompt = what[0].upper() + what[1:]
    answer: str = click.prompt(prompt, hide_input=True, confirmation_prompt=twice, err=True)
    return answer.encode(errors="surrogateescape")


def _password(path: Path, password_file: Path | None) -> Callable[[], bytes]:
    what = f"password of {text.printable(str(path))}"
    if password_file:
        return lambda: from_file(password_file, may_guess=True)
    return lambda: ask(what, None, "--password-file")


def read_key_file(path: Path, password_file: Path | None) -> "FileKey":
    """For a command that takes one key."""
    from pivp11.keys.files import formats

    found = formats.read_keys(path, _password(path, password_file))
    if len(found.keys) > 1 or found.passed_over:
        say(f"{path} holds more than one key; the first usable one is taken.", err=True)
    return found.keys[0]


def read_certified_keys(path: Path, password_file: Path | None) -> tuple["FileKey", ...]:
    from pivp11.keys.files import formats

    found = formats.read_keys(path, _password(path, password_file)).certified()
    for note in found.passed_over:
        say(f"Passed over in {path}: {note}", err=True)
    return found.keys


def read_any_certificates(path: Path, password_file: Path | None) -> list[Certificate]:
    from pivp11.keys.files import formats

    return formats.read_certificates(path, _password(path, password_file))


def has_pin(path: Path | None) -> bool:
    return bool(path or environment.get("PIVP11_PIN"))


def given_pin(path: Path | None) -> bytes | None:
    """The PIN from the file or the environment. A stray space must not cost a try."""
    if path is not None:
        return from_file(path).strip()
    value = environment.get("PIVP11_PIN")
    return value.strip().encode(errors="surrogateescape") if value else None
