"""pivp11 cache"""

import re
from typing import Any

import click

from pivp11.card import cache as store
from pivp11.cli.common.output import json_option, say, say_json, table
from pivp11.system import places
from pivp11.system.places import Place


@click.group(epilog="Example: pivp11 cache show")
def cache() -> None:
    """The public data that is kept of cards seen before. It can be deleted at any time."""


def _describe(folder: Place) -> dict[str, Any]:
    paths = [folder / name for name in folder.names() if not (folder / name).is_folder()]
    entries = {path.name: store.load_entry(path) for path in paths}
    parsed = {name: store.to_certificate(entry[1]) for name, entry in entries.items() if entry}
    certificates = {name: found for name, found in parsed.items() if found}
    return {
        "card": folder.name,
        "holder": next((each.common_name for each in certificates.values()), None),
        "certificates": list(certificates),
        "bytes": sum(status.st_size for path in paths if (status := path.facts().status)),
    }


@cache.command(epilog="Example: pivp11 cache show --json")
@json_option
def show(as_json: bool) -> None:
    """List the cards in the cache."""
    root = store.root()
    found = [root / name for name in root.names()] if root else []
    cards = [_describe(folder) for folder in found if folder.is_folder()]
    if as_json:
        say_json({"folder": root and str(root), "cards": cards})
    elif cards:
        say(f"In {root}:")
        rows = ((c["card"][-16:], c["holder"], len(c["certificates"]), c["bytes"]) for c in cards)
        table(rows, ("Card", "Holder", "Certificates", "Bytes"))
    else:
        say("The cache is empty.")


@cache.command(epilog="Example: pivp11 cache clear")
def clear() -> None:
    """Empty the cache. Off-card certificates are stored elsewhere, and stay."""
    if folder := places.cache():
        for name in folder.names():
            if re.match("v[0-9]", name) and (folder / name).is_folder():
                (folder / name).remove_tree()
    say("The cache is empty.")
