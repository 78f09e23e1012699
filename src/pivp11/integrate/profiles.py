"""Where browsers and mail programs keep their NSS databases, inside a sandbox or outside."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import PurePath

from pivp11.errors import BadInput, LeadsOut
from pivp11.system import ini
from pivp11.system.places import Home, Place

PROGRAMS = ("firefox", "thunderbird", "chromium")
_FLATPAKS = {
    "org.mozilla.firefox": "firefox",
    "org.mozilla.Thunderbird": "thunderbird",
    "org.mozilla.thunderbird": "thunderbird",
    "org.mozilla.thunderbird_esr": "thunderbird",
    "org.chromium.Chromium": "chromium",
    "com.google.Chrome": "chromium",
}
_SEES_THE_HOME = "org.chromium.Chromium"
_MAX_INI, _MAX_PROFILES = 1 << 20, 256


@dataclass(frozen=True, slots=True)
class Sandbox:
    """`root` has the same path inside, where the program may write, map and connect to files."""

    program: str
    kind: str
    root: Place
    folder: Place  # ours

    @property
    def library(self) -> Place:
        return self.folder / "libpivp11.so"

    @property
    def socket(self) -> Place:
        return self.folder / "socket"


@dataclass(frozen=True, slots=True)
class Profile:
    folder: Place
    sandbox: Sandbox | None = None

    @property
    def modules(self) -> Place:
        return self.folder / "pkcs11.txt"


@dataclass
class Found:
    profiles: list[Profile] = field(default_factory=list)
    outside: list[str] = field(default_factory=list)  # what only a sandbox leads to

    def notes(self, program: str) -> list[str]:
        return [
            f"A sandbox of {program} leads to {path}, which is outside its own folder, and so is "
            f"left alone. If an earlier pivp11 set that up, `pivp11 setup {program} --undo "
            "--profile FOLDER` undoes it."
            for path in self.outside
        ]

    def within_bounds(self, look: Callable[[], list[Place]]) -> list[Place]:
        try:
            return look()
        except LeadsOut as problem:
            self.outside.append(problem.target)
            return []


def _program_of(path: str, kind: str) -> str | None:
    name = os.path.basename(path)
    return name.partition("_")[0] if kind == "snap" else _FLATPAKS.get(name)


def sandboxes(*programs: str, home: Home | None = None) -> list[Sandbox]:
    """Those that have been started; by default, of every program."""
    home, found = home or Home(), []
    for path, kind in home.sandboxes.items():
        root, program = home / path, _program_of(path, kind)
        if program in (programs or PROGRAMS):
            kept = "common" if kind == "snap" else "data"  # when a snap is refreshed
            found.append(Sandbox(program, kind, root, root / kept / "pivp11"))
    return found


def _listed_in(index: Place) -> list[Place]:
    try:
        listed = ini.values(index.content(_MAX_INI) or b"", "Path")
    except ValueError as problem:
        kind = "UTF-8" if isinstance(problem, UnicodeError) else "an INI file"
        raise BadInput(f"{index} is not {kind}; name the profile with --profile.") from None
    paths = [path for path in dict.fromkeys(listed) if "\0" not in path]
    if len(paths) > _MAX_PROFILES:
        raise BadInput(f"{index} lists too many profiles; name one with --profile.")
    return list(map(index.naming, paths))


def _folders(found: Found, program: str, home: Place, config: Place, data: Place) -> list[Place]:
    if program == "chromium":
        return [home / ".pki/nssdb", data / "pki/nssdb"]
    name = "mozilla/firefox" if program == "firefox" else program
    indexes = home / f".{name}/profiles.ini", config / name / "profiles.ini"
    return [each for index in indexes for each in found.within_bounds(partial(_listed_in, index))]


def _existing(found: Found, *choices: Place) -> list[Place]:
    """The first of these that is a folder."""
    return found.within_bounds(lambda: list(islice(filter(Place.is_folder, choices), 1)))


def _inside(found: Found, sandbox: Sandbox, home: Home) -> list[Place]:
    program, root = sandbox.program, sandbox.root
    if sandbox.kind == "snap":
        own = root / ("current" if program == "chromium" else "common")
        listed = _folders(found, program, own, own / ".config", own / ".local/share")
        return [each for folder in listed for each in _existing(found, folder)]
    folders = []
    for folder in _folders(found, program, root, root / "config", root / "data"):
        path = PurePath(str(folder))  # what a flatpak calls ~/.mozilla is below its root
        kept = [root / str(path.relative_to(home.path))] if path.is_relative_to(home.path) else []
        folders += _existing(found, *kept, folder)
    return folders


def _profile(folder: Place, home: Home) -> Profile:
    """Where it lies decides whose it is, and not who lists it."""
    root = folder.facts().sandbox
    return Profile(folder, next((s for s in sandboxes(home=home) if str(s.root) == root), None))


def _chromiums(
    found: Found,
    home: Home,
    listed: list[Place],
    native: list[Place],
    inside: dict[Sandbox, list[Place]],
) -> list[Profile]:
    """The databases that are yet to be made, since it makes them late, and one that is shared.

    From release 146 ~/.pki/nssdb hides the one in a data folder, so it is never made beside one.
    """
    old, new = listed[:2]
    flatpak = next((each for each in inside if each.root.name == _SEES_THE_HOME), None)
    uses_old = str(old) in map(str, native) or not (native or (flatpak and inside[flatpak]))
    more = [] if native or found.outside else [_profile(old if uses_old else new, home)]
    if flatpak and uses_old:
        # Programs outside load this copy too, so it is not in the sandbox's own folder.
        more.append(Profile(old, replace(flatpak, folder=home.data / "pivp11/shared")))
    elif flatpak and not (inside[flatpak] or found.outside):
        more.append(Profile(flatpak.root / "data/pki/nssdb", flatpak))
    return more


def find(program: str) -> Found:
    home, found = Home(), Found()
    listed = _folders(found, program, home / home.path, home.config, home.data)
    if program == "chromium":  # where it is for a Chromium that was started without XDG_DATA_HOME
        listed.append(home / ".local/share/pki/nssdb")
    folders = [each for folder in listed for each in _existing(found, folder)]
    inside = {sandbox: _inside(found, sandbox, home) for sandbox in sandboxes(program, home=home)}
    more = _chromiums(found, home, listed, folders, inside) if program == "chromium" else []
    folders += (each for own in inside.values() for each in own)
    profiles = *(_profile(folder, home) for folder in folders), *more
    by_path = {each.folder.facts().real_path: each for each in profiles}
    found.profiles = list(by_path.values())
    found.outside = [path for path in dict.fromkeys(found.outside) if path not in by_path]
    return found


def named(folder: str) -> Profile:
    """It may be in another user's home, which is then one of the folders above it."""
    path = os.path.join(os.getcwd(), folder)
    above = (*PurePath(path).parents, *PurePath(Place(path).facts().real_path).parents)
    home = Home(*sorted(set(map(str, above))))
    profile = _profile(home / path, home)
    root = profile.folder.facts().sandbox or ""
    kind = None if root in home.sandboxes else home.other_sandboxes.get(root)
    if kind and _program_of(root, kind) in PROGRAMS:
        raise BadInput(f"{folder} is in a {kind} of another home; run this with HOME set to that.")
    return profile
