"""Reports. Every value passes through `printable`, and none is read as markup."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path

import click
from rich.cells import cell_len, set_cell_size

from pivp11.errors import BadInput
from pivp11.system import files
from pivp11.system.text import printable

json_option = click.option("--json", "as_json", is_flag=True, help="Write the report as JSON.")
force_option = click.option("--force", is_flag=True, help="Replace what is there without asking.")
output_option = click.option(
    "-o", "--output", type=click.Path(path_type=Path), help="Write to this file."
)
offline_option = click.option("--offline", is_flag=True, help="Never use the network.")


def say(text: str = "", *, err: bool = False) -> None:
    click.echo(printable(text), err=err)


def say_json(report: object) -> None:
    click.echo(json.dumps(report, indent=2))


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
    """Aligned columns that are never cut or wrapped, so that they survive a pipe."""
    cells = [["-" if cell is None else printable(str(cell)) for cell in row] for row in rows]
    cells = [list(header), *cells] if header else cells
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for index, row in enumerate(cells):
        line = "  ".join(map(set_cell_size, row, widths)).rstrip()
        click.secho(line, bold=bool(header and not index) or None)


def refuse_to_replace(path: Path | None, force: bool) -> None:
    if path is not None and path.is_file() and not force:
        raise BadInput(f"{path} exists; choose another name, or add --force.")


def write_result(data: bytes, path: Path | None, force: bool, mode: int = 0o644) -> None:
    """To the file, or with none to standard output."""
    if path is None or str(path) == "-":
        click.echo(data, nl=False)
    elif path.exists() and not path.is_file():  # a pipe or a device
        path.write_bytes(data)
    else:
        refuse_to_replace(path, force)
        (files.write if force else files.create)(path, data, mode=mode)
