"""pivp11 cache"""

import shutil
from pathlib import Path
from typing import Any

import click

from pivp11.card import cache as store
from pivp11.cli.common.output import json_option, say, say_json, table
from pivp11.system import files


@click.group(epilog="Example: pivp11 cache show")
def cache() -> None:
    """The public data that is kept of cards seen before. It can be deleted at any time."""


def _describe(folder: Path) -> dict[str, Any]:
    paths = sorted(path for path in folder.iterdir() if path.is_file())
    entries = {path.name: store.load_entry(str(path)) for path in paths}
    parsed = {name: store.to_certificate(entry[1]) for name, entry in entries.items() if entry}
    certificates = {name: found for name, found in parsed.items() if found}
    return {
        "card": folder.name,
        "holder": next((each.common_name for each in certificates.values()), None),
        "certificates": list(certificates),
        "bytes": sum(path.stat().st_size for path in paths),
    }


@cache.command(epilog="Example: pivp11 cache show --json")
@json_option
def show(as_json: bool) -> None:
    """List the cards in the cache."""
    root = store.root()
    cards = [_describe(folder) for folder in sorted(Path(root).glob("*/"))] if root else []
    if as_json:
        say_json({"folder": root, "cards": cards})
    elif cards:
        say(f"In {root}:")
        rows = ((c["card"][-16:], c["holder"], len(c["certificates"]), c["bytes"]) for c in cards)
        table(rows, ("Card", "Holder", "Certificates", "Bytes"))
    else:
        say("The cache is empty.")


@cache.command(epilog="Example: pivp11 cache clear")
def clear() -> None:
    """Empty the cache. Off-card certificates are stored elsewhere, and stay."""
    folder = files.cache_dir()
    for version in Path(folder).glob("v[0-9]*/") if folder else ():
        shutil.rmtree(version)
    say("The cache is empty.")
