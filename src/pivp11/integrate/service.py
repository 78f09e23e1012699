"""Having `pivp11 serve` listen for the sandboxes: by systemd, or else by the user's own hand."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from pivp11.integrate import edits, locations, profiles
from pivp11.integrate.edits import Edit

_SOCKET, _SERVICE = "pivp11.socket", "pivp11.service"
_LONGEST_PATH = 107  # that systemd can bind
_SECONDS = 30


def _program() -> str:
    """As it was called: a link in ~/.local/bin outlasts the environment behind it."""
    if os.path.basename(sys.argv[0]) == "pivp11":
        return os.path.abspath(sys.argv[0])
    return shutil.which("pivp11") or str(Path(sys.executable).with_name("pivp11"))


def _systemctl(*arguments: str) -> str | None:
    """Why it failed."""
    try:
        done = subprocess.run(
            ["systemctl", "--user", *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as problem:
        return str(problem)
    return (done.stderr.strip().partition("\n")[0] or "it failed") if done.returncode else None


class Service:
    def __init__(self, sockets: list[Path]) -> None:
        """`sockets` are all that must be served from now on. None takes the units out."""
        self._sockets = sockets
        self._has_systemd = os.path.isdir("/run/systemd/system")  # as sd_booted(3) decides
        fit = all(len(os.fsencode(each)) <= _LONGEST_PATH for each in sockets)
        self._wanted = bool(sockets) and self._has_systemd and fit
        folder = profiles.config_home() / "systemd/user"
        units = {_SOCKET: self._socket_unit, _SERVICE: self._service_unit}
        changes = (
            edits.block_edit(folder / name, lines() if self._wanted else None)
            for name, lines in units.items()
        )
        self.edits: list[Edit] = [each for each in changes if each.before or each.after]

    def _socket_unit(self) -> list[str]:
        return [
            "[Unit]",
            "Description=Smart card sockets for snap and flatpak programs",
            "[Socket]",
            *(f"ListenStream={locations.plain(each)}" for each in self._sockets),
            "SocketMode=0600",
            "DirectoryMode=0700",
            "RemoveOnStop=yes",
            "[Install]",
            "WantedBy=sockets.target",
        ]

    def _service_unit(self) -> list[str]:
        return [
            "[Unit]",
            "Description=Smart cards for snap and flatpak programs",
            f"Requires={_SOCKET}",
            "[Service]",
            f'ExecStart="{locations.plain(_program())}" serve',
        ]

    def stop(self) -> list[str]:
        """Before the edits, while systemd still has the old units. Returns what to tell."""
        if self._has_systemd and any(each.before not in (b"", each.after) for each in self.edits):
            cause = _systemctl("stop", _SERVICE) or _systemctl("disable", "--now", _SOCKET)
            return [f"systemd did not stop {_SOCKET}: {cause}"] if cause else []
        return []

    def start(self) -> list[str]:
        """After the edits. Returns what to tell."""
        cause = _systemctl("daemon-reload") if self._has_systemd and self.edits else None
        if self._wanted and not (cause := cause or _systemctl("enable", "--now", _SOCKET)):
            return [f"systemd now listens for the sandbox ({_SOCKET})."]
        if not self._sockets:
            return []
        return [
            *([f"systemd did not start {_SOCKET}: {cause}"] if cause else []),
            "Keep this running while you use the card, as from your desktop's autostart:",
            "  " + shlex.join([_program(), "serve", *map(str, self._sockets)]),
        ]
