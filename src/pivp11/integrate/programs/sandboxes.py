"""The snaps and flatpaks of browsers and mail programs, and our folder in each."""

import os
import re
from dataclasses import dataclass, replace

from pivp11.integrate.programs import BROWSERS, installed, module_list
from pivp11.system.places import Home, Place

_FLATPAKS = {
    "org.mozilla.firefox": "firefox",
    "org.mozilla.Thunderbird": "thunderbird",
    "org.mozilla.thunderbird": "thunderbird",
    "org.mozilla.thunderbird_esr": "thunderbird",
    "org.chromium.Chromium": "chromium",
    "com.google.Chrome": "chromium",
}
_SEES_THE_HOME = "org.chromium.Chromium"
_OURS = {"snap": "common/pivp11", "flatpak": "data/pivp11"}  # a snap's refresh keeps `common`
_SHARED = "pivp11/shared"


@dataclass(frozen=True, slots=True)
class Sandbox:
    """`root` has the same path inside, where the program may write, map and connect to files."""

    program: str
    kind: str
    root: Place
    folder: Place  # ours

    @property
    def library(self) -> Place:
        return self.folder / module_list.OURS

    @property
    def socket(self) -> Place:
        return self.folder / "socket"

    @property
    def sees_the_home(self) -> bool:
        return self.root.name == _SEES_THE_HOME

    def shared(self, home: Home) -> "Sandbox":
        """For a database that programs outside open too: they must load nothing of its own."""
        return replace(self, folder=home.data / _SHARED)


def program_of(root: str, kind: str) -> str | None:
    name = os.path.basename(root)
    return name.partition("_")[0] if kind == "snap" else _FLATPAKS.get(name)


def program_served_at(socket: str) -> str | None:
    """By the path alone, since the sandbox may be gone."""
    for kind, ours in _OURS.items():
        if found := re.fullmatch(f"(.*)/{ours}/socket", socket):
            return program_of(found[1], kind)
    return _FLATPAKS[_SEES_THE_HOME] if socket.endswith(f"/{_SHARED}/socket") else None


def started(*programs: str, home: Home | None = None) -> list[Sandbox]:
    """By default, of every program."""
    home, found = home or Home(), []
    for path, kind in home.sandboxes.items():
        root, program = home / path, program_of(path, kind)
        if program in (programs or BROWSERS):
            found.append(Sandbox(program, kind, root, root / _OURS[kind]))
    return found


def kinds_installed(program: str) -> list[str]:
    """Started or not."""
    stores = Place("/var/lib/flatpak/app"), Home().data / "flatpak/app"
    names = [name for name in _FLATPAKS if _FLATPAKS[name] == program]
    kinds = ["snap"] if installed.is_snap(program) else []
    if any((store / name).is_folder() for store in stores for name in names):
        kinds.append("flatpak")
    return kinds
