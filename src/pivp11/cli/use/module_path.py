"""pivp11 module-path"""

import click

import pivp11


@click.command(
    "module-path",
    short_help="Print the library's path, to give to other programs.",
    epilog='Example: pkcs11-tool --module "$(pivp11 module-path)" --list-objects',
)
def module_path() -> None:
    """Print the path of the PKCS#11 library, to give to other programs."""
    click.echo(pivp11.module_path())
