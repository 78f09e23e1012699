"""The command's entry point, and the one place where errors become a sentence and an exit code."""

import errno
from importlib import import_module
from typing import Any

import click

import pivp11
from pivp11 import log
from pivp11.errors import Error, Malformed
from pivp11.text import printable

# Each lives in the file of its name, which is imported only when it is run.
_COMMANDS = (
    "demo",
    "status",
    "export",
    "doctor",
    "setup",
    "serve",
    "chain",
    "decrypt",
    "history",
    "verify",
    "pin",
    "key",
    "cert",
    "token",
    "object",
    "cache",
    "virtual",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*_COMMANDS, *self.commands]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return self.commands.get(cmd_name)
        command: click.Command = getattr(import_module(f"pivp11.cli.{cmd_name}"), cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except Malformed as problem:
            message = f"The data is damaged: {problem}; if it is the card's, run `pivp11 doctor`."
        except Error as problem:
            message = str(problem)
        except OSError as problem:
            if problem.errno == errno.EPIPE:
                raise
            message = f"{problem.filename or 'The output'} cannot be used: {problem.strerror}."
        raise click.ClickException(printable(message))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(pivp11.__version__, prog_name="pivp11")
def main() -> None:
    """PIV cards, the CAC and YubiKeys, as a PKCS#11 module and from the command line.

    Exit status: 0 success, 1 failure, 2 wrong usage, 3 could not tell.
    """
    log.configure()


@main.command("module-path")
def module_path() -> None:
    """Print the path of the PKCS#11 library, to give to other programs."""
    click.echo(pivp11.module_path())
