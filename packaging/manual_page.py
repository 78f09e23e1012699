"""Prints the manual page, made from the commands' own help."""

import inspect
from collections.abc import Iterator

import click

import pivp11
from pivp11.cli.main import main

ENDING = r""".SH FILES
.TP
.I /usr/lib/pivp11/pivp11/libpivp11.so
The PKCS#11 library.
.TP
.I ~/.config/pivp11/config.toml
Settings.
.TP
.I /usr/share/doc/pivp11/
The manual. docs/configuration.md lists every setting, variable and stored file."""


def escaped(text: str) -> str:
    """One line that roff prints as it is."""
    text = text.translate({ord("\\"): r"\e", ord("-"): r"\-", ord("'"): r"\(aq", ord("`"): r"\(ga"})
    return r"\&" + "".join(each if each.isascii() else rf"\[u{ord(each):04X}]" for each in text)


def paragraphs(text: str | None) -> Iterator[str]:
    """As in click, a form feed ends the text, and a backspace keeps a paragraph's lines."""
    for paragraph in inspect.cleandoc(text or "").partition("\f")[0].split("\n\n"):
        lines = paragraph.strip("\n").splitlines()
        if lines and lines[0].strip() == "\b":
            yield from (".PP", ".EX", *map(escaped, lines[1:]), ".EE")
        elif lines:
            yield from (".PP", escaped(" ".join(paragraph.split())))


def described(context: click.Context) -> Iterator[str]:
    command = context.command
    yield from paragraphs(command.help)
    for parameter in command.params:
        if record := parameter.get_help_record(context):
            yield from (".TP", rf"\fB{escaped(record[0])}\fR", escaped(" ".join(record[1].split())))
    yield from paragraphs(command.epilog)


def subcommands(parent: click.Context) -> Iterator[str]:
    if not isinstance(parent.command, click.Group):
        return
    for name in parent.command.list_commands(parent):
        command = parent.command.get_command(parent, name)
        if command is None or command.hidden:
            continue
        context = click.Context(command, parent, name)
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        yield from (".SS", escaped(usage))
        yield from described(context)
        yield from subcommands(context)


def page() -> Iterator[str]:
    context = click.Context(main, info_name="pivp11")
    yield f'.TH PIVP11 1 "" "pivp11 {pivp11.__version__}"'
    yield from (".nh", ".ad l")
    yield from (".SH NAME", r"pivp11 \- use PIV cards, the CAC and PIV tokens")
    yield from (".SH SYNOPSIS", ".B pivp11", " ".join(main.collect_usage_pieces(context)))
    yield from (".SH DESCRIPTION", *described(context))
    yield from (".SH COMMANDS", *subcommands(context))
    yield ENDING


if __name__ == "__main__":
    print(*page(), sep="\n")
