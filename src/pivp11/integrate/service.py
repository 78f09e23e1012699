"""Having `pivp11 serve` listen for the sandboxes: by systemd, or else by the user's own hand."""

import os
import re
import shlex
import subprocess
import sys

from pivp11.integrate import edits, locations
from pivp11.integrate.edits import Edit
from pivp11.system import apart
from pivp11.system.places import Home, Place

_SOCKET, _SERVICE = "pivp11.socket", "pivp11.service"
_LONGEST_PATH = 107  # that systemd can bind
_SECONDS = 30


def _units() -> Place:
    return Home().config / "systemd/user"


def listening() -> list[str]:
    """The sockets that were set up before. Only our own unit says so: a sandbox has no say."""
    unit = os.fsdecode(edits.read(_units() / _SOCKET))
    return re.findall(r"^ListenStream=(/.*?)\r?$", unit, re.M)


def _program() -> str:
    """As it was called: a link in ~/.local/bin outlasts the environment behind it."""
    if os.path.basename(sys.argv[0]) == "pivp11":
        return os.path.abspath(sys.argv[0])
    return os.path.join(os.path.dirname(sys.executable), "pivp11")


def _systemctl(*arguments: str) -> str | None:
    """Why it failed."""
    user = _units().facts().user
    theirs = {"HOME": Home().path, "XDG_RUNTIME_DIR": f"/run/user/{user.number}"} if user else {}
    try:
        done = apart.run(["systemctl", "--user", *arguments], _SECONDS, user, theirs)
    except (OSError, subprocess.TimeoutExpired) as problem:
        return str(problem)
    return (done.stderr.strip().partition("\n")[0] or "it failed") if done.returncode else None


class Service:
    def __init__(self, sockets: list[str]) -> None:
        """`sockets` are all that must be served from now on. None takes the units out."""
        self._has_systemd = Place("/run/systemd/system").is_folder()  # as sd_booted(3) decides
        fit = [each for each in sockets if len(os.fsencode(each)) <= _LONGEST_PATH]
        self._sockets, self._by_systemd = sockets, fit if self._has_systemd else []
        units = {_SOCKET: self._socket_unit, _SERVICE: self._service_unit}
        changes = (
            edits.block_edit(_units() / name, lines() if self._by_systemd else None)
            for name, lines in units.items()
        )
        self.edits: list[Edit] = [each for each in changes if each.before or each.after]

    def _socket_unit(self) -> list[str]:
        return [
            "[Unit]",
            "Description=Smart card sockets for snap and flatpak programs",
            "[Socket]",
            *(f"ListenStream={locations.plain(each)}" for each in self._by_systemd),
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
        lines, by_hand = [], self._sockets
        if self._by_systemd and (cause := cause or _systemctl("enable", "--now", _SOCKET)):
            lines.append(f"systemd did not start {_SOCKET}: {cause}")
        elif self._by_systemd:
            lines.append(f"systemd now listens for the sandbox ({_SOCKET}).")
            by_hand = [each for each in by_hand if each not in self._by_systemd]
        if by_hand:
            lines.append("Keep this running while you use the card, as from your autostart:")
            lines.append("  " + shlex.join([_program(), "serve", *by_hand]))
        return lines
