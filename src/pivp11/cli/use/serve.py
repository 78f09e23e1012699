"""pivp11 serve"""

import signal
from contextlib import ExitStack, suppress
from pathlib import Path

import click

from pivp11.cli.common.output import say
from pivp11.cryptoki import service
from pivp11.system.places import Home


@click.command(epilog="Example: pivp11 serve ~/snap/firefox/common/pivp11/socket")
@click.argument("sockets", metavar="[SOCKET]...", nargs=-1, type=click.Path(path_type=Path))
def serve(sockets: tuple[Path, ...]) -> None:
    """Serve the card to programs in snap or flatpak sandboxes.

    Listens on each SOCKET until it is stopped: by default on $XDG_RUNTIME_DIR/pivp11/socket, and
    under systemd on the sockets of its unit. Only your own programs are served, and each logs in
    by itself. `pivp11 setup` arranges this for a sandboxed browser.
    """
    for ending in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(ending) != signal.SIG_IGN:  # as under nohup
            signal.signal(ending, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        listeners = service.passed_by_systemd()
        for path in () if listeners else dict.fromkeys(sockets or [service.default_path()]):
            listeners.append(stack.enter_context(service.listening(Home() / path.absolute())))
            say(f"Listening on {path}")
        service.serve(listeners)
