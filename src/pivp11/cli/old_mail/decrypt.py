"""pivp11 decrypt"""

import gc
import os
import sys
from contextlib import ExitStack
from dataclasses import replace
from datetime import date
from pathlib import Path

import click

from pivp11.card.credential import certified_usage
from pivp11.cli.common import secrets, signals
from pivp11.cli.common.card import open_card, reader_option
from pivp11.cli.common.login import fingerprint_option, unlocker
from pivp11.cli.common.output import force_option, json_option, offline_option, say
from pivp11.cli.old_mail.mail_summary import summarise
from pivp11.cli.old_mail.progress import Bar
from pivp11.errors import BadInput, Error, NoCard, NoService, OutputInTheWay, UnknownCard
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.private import Usage
from pivp11.mail.buffers import Buffer
from pivp11.mail.cms import recipients
from pivp11.mail.cms.keyring import Keyring, MailKey
from pivp11.mail.detect import file_types
from pivp11.mail.opening.key_sources import CardKeys, EscrowKey
from pivp11.mail.opening.message import Opener
from pivp11.mail.run.inputs_and_outputs import Layout
from pivp11.mail.run.runner import Run, start_workers
from pivp11.token.token import Token

_STREAM = Path("-")
_WORTH_A_PROCESS, _ON_A_PIPE = 1 << 15, 4
_NO_MEMORY = "There is not enough memory: a message needs up to three times its size."


def _warn(message: str) -> None:
    say(message, err=True)


def _print_mail(data: Buffer) -> None:
    if not sys.stdout.isatty():
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
        return
    for line in str(data, "utf-8", "replace").splitlines():
        say(line.expandtabs())


def _escrow_keys(paths: tuple[Path, ...], password_file: Path | None) -> list[MailKey]:
    return [
        EscrowKey(str(path), certificate, found.key)
        for path in paths
        for found in secrets.read_certified_keys(path, password_file)
        for certificate in found.certificates
    ]


def _on_card(token: Token) -> list[Certificate]:
    """The certificate of the key management slot, if it has one."""
    current = [slot for slot in token.slots if slot.name in ("9D", "CAC3")][:1]
    found = [each.certificate for each in token.credentials(current) if each.certificate]
    if not found:
        token.problems.require_read(*(slot.problem for slot in current))
    return found


def _target(to: str, token: Token | None) -> Certificate:
    if token and to == "card":
        found = _on_card(token)
    else:
        from pivp11.keys.files import formats

        found = formats.read_certificates(to)
    for each in found:
        if certified_usage(each.public_key, each) & (Usage.DECRYPT | Usage.DERIVE):
            recipients.check_can_receive(each)
            if each.not_after < date.today().isoformat():
                _warn(f"Warning: the certificate to encrypt to expired on {each.not_after}.")
            return each
    place = "the card's key management slot" if to == "card" else to
    raise BadInput(f"There is no certificate for encryption in {place}; give --to another.")


def _is_pst(path: Path) -> bool:
    with path.open("rb") as source:
        return file_types.of_binary(source.read(8)) is file_types.Kind.PST


def _jobs(size: int) -> int:
    """A run of a few messages needs no other process. A pipe has no size."""
    return min(len(os.sched_getaffinity(0)), size // _WORTH_A_PROCESS if size else _ON_A_PIPE)


def _layout(
    inputs: tuple[Path, ...], named: str | None, dry_run: bool, force: bool, resume: bool
) -> Layout:
    output = None if named is None else Path(named)
    if _STREAM in inputs and len(inputs) > 1:
        raise click.UsageError("Standard input cannot be mixed with files.")
    if output is None and not dry_run and inputs != (_STREAM,):
        raise click.UsageError("Give the output with -o, or look first with --dry-run.")
    sources = tuple(each for each in inputs if each != _STREAM)
    written = None if dry_run or output == _STREAM else output
    layout = Layout(sources, written, str(named).endswith("/"), force, resume)
    is_pst = len(sources) == 1 and sources[0].is_file() and _is_pst(sources[0])
    if output == _STREAM and layout.into_folder and not is_pst:  # that becomes one mbox
        raise click.UsageError("Standard output takes one file; give -o a folder.")
    if is_pst and written and str(named).endswith(".mbox"):
        _warn(f"{written} will be a folder of mailboxes. For a single one, use -o - > FILE.")
    return layout


_EXAMPLES = """\b
Examples:
  pivp11 decrypt Archive.pst --dry-run
  pivp11 decrypt Archive.pst -o Opened/ --key recovered.p12
  pivp11 decrypt Mail/ -o Moved/ --to card
"""


@click.command(epilog=_EXAMPLES)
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
    help="Also use the keys in this file from escrow (.p12). Can be repeated.",
)
@click.option(
    "--to",
    metavar="CERT|card",
    help="Encrypt again, to this certificate or to the card's current key.",
)
@click.option("--dry-run", is_flag=True, help="Only say which keys the mail needs. Takes no PIN.")
@click.option("--resume", is_flag=True, help="Carry on where an interrupted run stopped.")
@click.option("--unwrap-signed", is_flag=True, help="Turn opaque-signed mail into ordinary MIME.")
@click.option(
    "--jobs",
    type=click.IntRange(1, 256),
    metavar="N",
    help="Processes that convert mail, and open it with --key. By default, one for each core.",
)
@force_option
@offline_option
@secrets.pin_file_option
@fingerprint_option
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
    unwrap_signed: bool,
    jobs: int | None,
    force: bool,
    offline: bool,
    pin_file: Path | None,
    password_file: Path | None,
    reader: str | None,
    as_json: bool,
) -> None:
    """Open S/MIME mail with the card's current and retired keys.

    IN is an Outlook .pst, .ost, .olm or .msg; a .eml, .emlx or .p7m file; an mbox; a Maildir or any
    tree of folders; a zip, tar or gzip of those; or - for standard input. It is never changed.
    S/MIME mail that cannot be opened is copied as it is, and the exit status is then 1.
    """
    gc.freeze()  # or each full collection, here and in the workers, would go through every module
    layout = _layout(inputs, output, dry_run, force, resume)
    size = layout.check()
    escrow = _escrow_keys(keys, password_file)
    prints_mail = not (dry_run or layout.output)
    bar = Bar(size, shown=sys.stderr.isatty() and not (prints_mail and sys.stdout.isatty()))
    with_files = Opener(Keyring(escrow), None, dry_run, unwrap_signed)
    with ExitStack() as stack:
        # First, since the card and the bar each start threads.
        workers = start_workers(jobs or _jobs(size), with_files)
        stack.enter_context(signals.as_interrupts())
        stack.callback(workers.close)
        token = None
        try:
            token = stack.enter_context(open_card(reader)).token
        except (NoCard, NoService, UnknownCard) as problem:
            if to == "card" or not (escrow or dry_run):
                raise
            _warn(f"Going on without a card. {problem}")
        keyring = with_files.keyring
        if token:
            unlock = unlocker(token, pin_file, bar.paused)
            keyring = Keyring(escrow, CardKeys(token, unlock, offline, _warn))
        target = _target(to, token) if to else None
        opener = replace(with_files, keyring=keyring, target=target)
        run, finished = Run(opener, bar.advance, workers, has_card=bool(token)), False
        can_resume = bool(layout.inputs and layout.output)
        try:
            with bar.running():
                run.go(layout, _print_mail if prints_mail else len)
            finished = True
        except MemoryError:
            raise Error(_NO_MEMORY) from None
        except OutputInTheWay:
            can_resume = False
            raise
        finally:
            summarise(run.report, as_json, dry_run, finished, to_stderr=prints_mail)
            if can_resume and not finished:
                _warn("The run stopped. Repeat it with --resume to carry on.")
    sys.exit(int(bool(run.report.failed)))
