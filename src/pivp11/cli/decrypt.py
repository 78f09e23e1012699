"""pivp11 decrypt"""

import io
import sys
from collections.abc import Callable
from contextlib import ExitStack
from datetime import date
from itertools import chain
from pathlib import Path

import click

from pivp11.cli import secrets
from pivp11.cli.card import open_card, reader_option
from pivp11.cli.login import unlocker
from pivp11.cli.mail_summary import summarise
from pivp11.cli.output import force_option, json_option, offline_option, say
from pivp11.cli.progress import Bar
from pivp11.errors import BadInput, NoCard, NoService, UnknownCard
from pivp11.keys import formats
from pivp11.keys.certificate import Certificate
from pivp11.keys.private import Usage
from pivp11.mail import recipients
from pivp11.mail.archive import Run, foreign_format
from pivp11.mail.key_sources import EscrowKey, card_keys
from pivp11.mail.keyring import Keyring, MailKey
from pivp11.mail.layout import Layout
from pivp11.mail.message import Opener
from pivp11.model.credential import certified_usage
from pivp11.token.token import Token

_STREAM = Path("-")


def _warn(message: str) -> None:
    say(message, err=True)


def _print_mail(data: bytes) -> None:
    if not sys.stdout.isatty():
        click.echo(data, nl=False)
        return
    for line in data.decode(errors="replace").splitlines():
        say(line.expandtabs())


def _escrow_keys(paths: tuple[Path, ...], password_file: Path | None) -> list[MailKey]:
    return [
        EscrowKey(str(path), certificate, found.key)
        for path in paths
        for found in secrets.read_certified_keys(path, password_file)
        for certificate in found.certificates
    ]


def _target(to: str, token: Token | None) -> Certificate:
    if to == "card":
        current = [s for s in (token.slots if token else ()) if s.name in ("9D", "CAC3")]
        found = [each.certificate for each in token.credentials(current[:1])] if token else []
    else:
        found = list(formats.read_certificates(to))
    for each in filter(None, found):
        if certified_usage(each.public_key, each) & (Usage.DECRYPT | Usage.DERIVE):
            recipients.check_can_receive(each)
            if each.not_after < date.today().isoformat():
                _warn(f"Warning: the certificate to encrypt to expired on {each.not_after}.")
            return each
    place = "the card's key management slot" if to == "card" else to
    raise BadInput(f"There is no certificate for encryption in {place}; give --to another.")


def _layout(inputs: tuple[Path, ...], named: str | None, dry_run: bool) -> Layout:
    output = None if named is None else Path(named)
    if _STREAM in inputs and len(inputs) > 1:
        raise click.UsageError("Standard input cannot be mixed with files.")
    if output is None and not dry_run and inputs != (_STREAM,):
        raise click.UsageError("Give the output with -o, or look first with --dry-run.")
    sources = tuple(each for each in inputs if each != _STREAM)
    layout = Layout(
        sources, None if dry_run or output == _STREAM else output, str(named).endswith("/")
    )
    if output == _STREAM and layout.into_folder:
        raise click.UsageError("Standard output takes one file; give -o a folder.")
    if len(sources) == 1 and sources[0].is_file():
        with sources[0].open("rb") as source:
            if advice := foreign_format(source.read(8), sources[0].name):
                raise BadInput(f"{sources[0]}: {advice}")
    return layout


def _go(run: Run, layout: Layout, resume: bool, write: Callable[[bytes], object]) -> None:
    if layout.inputs:
        return run.to_files(layout, resume) if layout.output else run.without_files(layout, write)
    with open(sys.stdin.fileno(), "rb", closefd=False) as source:
        assert isinstance(source, io.BufferedReader)
        return (
            run.from_stream(source, layout.output)
            if layout.output
            else run.to_stream(source, "-", write)
        )


@click.command()
@click.argument(
    "inputs",
    metavar="IN...",
    nargs=-1,
    required=True,
    type=click.Path(exists=True, allow_dash=True, path_type=Path),
)
@click.option(
    "-o",
    "--output",
    type=click.Path(allow_dash=True),
    help="A file or a folder, like the input; - for standard output.",
)
@click.option(
    "--key",
    "keys",
    multiple=True,
    type=click.Path(path_type=Path),
    help="Also use this key from escrow (.p12). Can be repeated.",
)
@click.option(
    "--to",
    metavar="CERT|card",
    help="Encrypt again, to this certificate or to the card's current key.",
)
@click.option("--dry-run", is_flag=True, help="Only say which keys the mail needs. Takes no PIN.")
@click.option("--resume", is_flag=True, help="Carry on where an interrupted run stopped.")
@force_option
@offline_option
@secrets.pin_file_option
@secrets.password_file_option
@reader_option
@json_option
def decrypt(
    inputs: tuple[Path, ...],
    output: str | None,
    keys: tuple[Path, ...],
    to: str | None,
    dry_run: bool,
    resume: bool,
    force: bool,
    offline: bool,
    pin_file: Path | None,
    password_file: Path | None,
    reader: str | None,
    as_json: bool,
) -> None:
    """Open S/MIME mail with the card's current and retired keys.

    IN is a .eml or .p7m file, an mbox, a Maildir, a tree of folders, or - for standard input.
    It is never changed. What cannot be opened is copied as it is, and the exit status is then 1.

    \b
      pivp11 decrypt Archive.mbox --dry-run
      pivp11 decrypt Archive.mbox -o Opened.mbox
      pivp11 decrypt Mail/ -o Moved/ --to card
    """
    layout = _layout(inputs, output, dry_run)
    size = layout.check(force, resume)
    escrow = _escrow_keys(keys, password_file)
    prints_mail = not (dry_run or layout.output)
    bar = Bar(size, shown=sys.stderr.isatty() and not (prints_mail and sys.stdout.isatty()))
    with ExitStack() as stack:
        token = None
        try:
            token = stack.enter_context(open_card(reader)).token
        except (NoCard, NoService, UnknownCard) as problem:
            if to == "card" or not (escrow or dry_run):
                raise
            _warn(f"Going on without a card. {problem}")
        on_card = (
            card_keys(token, unlocker(token, pin_file, bar.paused), offline, _warn) if token else ()
        )
        target = _target(to, token) if to else None
        run, finished = (
            Run(Opener(Keyring(chain(escrow, on_card)), target, dry_run), bar.advance),
            False,
        )
        try:
            with bar.running():
                _go(run, layout, resume, _print_mail if prints_mail else len)
            finished = True
        finally:
            summarise(run.report, as_json, dry_run, finished, to_stderr=prints_mail)
            if not finished and layout.inputs and layout.output:
                _warn("The run stopped. Repeat it with --resume to carry on.")
    sys.exit(int(bool(run.report.failed)))
