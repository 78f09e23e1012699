"""pivp11 chain"""

import os
import sys
from pathlib import Path
from typing import Any

import click

from pivp11.cli.common.card import open_card, reader_option
from pivp11.cli.common.output import json_option, offline_option, say, say_json, table
from pivp11.errors import BadInput, Error, NoCard, NoService, sentence
from pivp11.integrate.programs import card_chains
from pivp11.integrate.programs.card_chains import CardChains
from pivp11.keys.certificates import chains
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.certificates.chains import title
from pivp11.keys.files import ca_bundles
from pivp11.manage.keys import chains as filling
from pivp11.system import machine, network
from pivp11.system.text import counted
from pivp11.token import chain_store
from pivp11.token.chain_store import Store

_SHORTEST_FINGERPRINT = 8


@click.group(epilog="Example: pivp11 chain fetch")
def chain() -> None:
    """The CA certificates that programs need beside the card's.

    The module offers them with the card. That gives them no trust: see `pivp11 setup --trust`.
    """


def _store(_: click.Context, __: click.Parameter, is_machines: bool) -> Store:
    if is_machines and os.geteuid() != 0:
        raise BadInput("Only root can change the machine's CAs; use sudo.")
    return chain_store.MACHINES if is_machines else chain_store.USERS


_system_option = click.option(
    "--system", "store", is_flag=True, callback=_store, help="For every user and service."
)


def _describe(found: Certificate) -> dict[str, Any]:
    return {
        "subject": title(found.subject),
        "issuer": title(found.issuer),
        "not_after": found.not_after,
        "root": chains.is_root(found),
        "sha256": chain_store.fingerprint(found),
    }


def _list(certificates: list[Certificate]) -> None:
    rows = (
        (c["sha256"][:16], c["subject"], "itself" if c["root"] else c["issuer"], c["not_after"])
        for c in map(_describe, sorted(certificates, key=lambda each: title(each.subject)))
    )
    table(rows, ("SHA-256", "CA", "Issued by", "Until"))


def _report(stored: filling.Stored) -> None:
    if stored.new:
        _list(stored.new)
    known = f", and had {len(stored.known)} already" if stored.known else ""
    restart = " Restart the programs that use the card." if stored.new else ""
    say(f"Stored {counted(len(stored.new), 'CA certificate')}{known}.{restart}")
    for each in stored.not_authorities:
        say(f"Left out, because it is not a CA: {title(each.subject)}")
    folder = stored.store.folder if stored.store.is_machines else None
    for problem in [*stored.problems, *(machine.faults(folder) if folder else ())]:
        say(f"Warning: {problem}", err=True)


def _show_paths(found: CardChains) -> None:
    rows = []
    for slot, path in found.paths.items():
        names = [title(each.subject) for each in path[1:]]
        if not chains.is_root(path[-1]):
            names.append(f"{title(path[-1].issuer)} (missing)")
        rows.append((slot.name, " < ".join(names) or "self-signed"))
    table(rows, ("Slot", "Issuers"))


@chain.command(epilog="Example: pivp11 chain add certificates_pkcs7_DoD.zip")
@click.argument("file", nargs=-1, required=True, type=click.Path(path_type=Path))
@_system_option
def add(file: tuple[Path, ...], store: Store) -> None:
    """Store the CA certificates in each FILE.

    FILE is PEM, DER, PKCS#7, or a zip of them. It need not hold the root CA, and the card need
    not be in.
    """
    read = [ca_bundles.read(path) for path in file]
    stored = filling.Stored(store, problems=[f"{text}." for each in read for text in each.problems])
    stored.add(found for each in read for found in each.certificates)
    _report(stored)
    if not stored.new and not stored.known:
        raise BadInput("There is no CA certificate to store; give those of the card's issuers.")
    sys.exit(bool(stored.problems))


@chain.command(epilog="Example: pivp11 chain fetch --timeout 60")
@click.option(
    "--timeout",
    type=click.IntRange(1),
    default=network.SECONDS,
    show_default=True,
    help="Seconds for each download.",
)
@offline_option
@reader_option
@_system_option
def fetch(timeout: int, offline: bool, reader: str | None, store: Store) -> None:
    """Download the CAs that the card's certificates link to."""
    if offline:
        raise BadInput("Nothing is fetched with --offline; use `pivp11 chain add FILE`.")
    with open_card(reader, only_reads=True) as card:
        found = card_chains.read(card.token)
    if not found.leaves:
        raise BadInput("The card has no certificate, so there is no link to follow.")
    # For the machine, root's own CAs spare a download, and are stored too.
    spare = chain_store.USERS.load({}) if store.is_machines else []
    at_hand = [each for each in found.offered if each not in spare]
    stored = filling.fetch(list(found.leaves.values()), at_hand, timeout, store, spare)
    found.offered += [*stored.new, *stored.known]
    _report(stored)
    _show_paths(found)
    # Many agencies publish no link to their root, and a host does not need it from us.
    bare = any(len(found.paths[slot]) == 1 for slot in found.incomplete)
    if bare or (found.incomplete and stored.problems):
        raise BadInput("A chain is incomplete; get the missing CA, and run `pivp11 chain add`.")


@chain.command(epilog="Example: pivp11 chain show --json")
@reader_option
@json_option
def show(reader: str | None, as_json: bool) -> None:
    """List the stored CAs, and the card's chains if it is in."""
    problems: dict[str, str] = {}
    stored, machines, found, closed = chain_store.USERS.load(problems), [], None, {}
    try:
        machines = chain_store.MACHINES.load(problems)
    except OSError as failure:
        closed["The machine's CAs"] = sentence(failure).rstrip(".")
    problems = {f"Stored certificate {name[:16]}": text for name, text in problems.items()} | closed
    try:
        with open_card(reader, only_reads=True) as card:
            found = card_chains.read(card.token)
        problems |= found.problems
    except Error as problem:
        if reader:
            raise
        if not isinstance(problem, NoCard | NoService):
            problems["The card"] = str(problem).rstrip(".")
    if as_json:
        paths = [
            {
                "slot": slot.name,
                "complete": chains.is_root(path[-1]),
                "issuers": list(map(_describe, path[1:])),
            }
            for slot, path in (found.paths.items() if found else ())
        ]
        folder = chain_store.USERS.folder
        report = {"folder": folder and str(folder), "stored": list(map(_describe, stored))}
        report["system"] = list(map(_describe, machines))
        say_json({**report, "card": paths if found else None, "problems": problems})
        return
    if stored:
        _list(stored)
    if machines:
        say(f"For every user, in {chain_store.MACHINES.folder}:")
        _list(machines)
    elif not stored:
        say("No CA certificate is stored. `pivp11 chain fetch` and `pivp11 chain add` store some.")
    if found and found.leaves:
        say()
        _show_paths(found)
    for name, text in problems.items():
        say(f"Warning: {name}: {text}.", err=True)


def _named(wanted: str, stored: dict[str, str]) -> list[str]:
    """The fingerprints that one argument means."""
    by_name = [key for key, name in stored.items() if name and name.lower() == wanted.lower()]
    start = wanted.lower().replace(":", "")
    by_hash = [key for key in stored if key.startswith(start)]
    if not by_name and (len(start) < _SHORTEST_FINGERPRINT or len(by_hash) != 1):
        raise BadInput(
            f"'{wanted}' names no stored CA; take a name or hash from `chain show`, "
            "and for one of the machine's add --system."
        )
    return by_name or by_hash


@chain.command(epilog='Example: pivp11 chain remove "DOD ID CA-59"')
@click.argument("ca", nargs=-1)
@click.option("--all", "everything", is_flag=True, help="Empty the store.")
@_system_option
def remove(ca: tuple[str, ...], everything: bool, store: Store) -> None:
    """Take CAs out of the store, by name or SHA-256."""
    if bool(ca) == everything:
        raise click.UsageError("Name the CAs to remove, or give --all.")
    damaged: dict[str, str] = {}
    stored = {chain_store.fingerprint(each): title(each.subject) for each in store.load(damaged)}
    stored |= dict.fromkeys(damaged, "")
    chosen = list(stored) if everything else [key for name in ca for key in _named(name, stored)]
    for key in dict.fromkeys(chosen):
        store.remove(key)
        say(f"Removed {key[:16]} {stored[key]}".strip())
    if not chosen:
        say("No CA certificate is stored.")
