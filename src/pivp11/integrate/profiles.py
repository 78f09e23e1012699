"""Where browsers and mail programs keep their NSS databases, inside a sandbox or outside."""

import configparser
import os
from dataclasses import dataclass, field, replace
from pathlib import PurePath

from pivp11.errors import BadInput, LeadsOut
from pivp11.system import text
from pivp11.system.places import SANDBOX_FOLDERS, Home, Place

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
    notes: list[str] = field(default_factory=list)  # on those that were passed over


def sandboxes(*programs: str, home: Home | None = None) -> list[Sandbox]:
    """Those that have been started; by default, of every program."""
    home, found = home or Home(), []
    for path, kind in home.sandboxes.items():
        root = home / path
        program = root.name.partition("_")[0] if kind == "snap" else _FLATPAKS.get(root.name)
        if program in (programs or PROGRAMS):
            kept = "common" if kind == "snap" else "data"  # when a snap is refreshed
            found.append(Sandbox(program, kind, root, root / kept / "pivp11"))
    return found


def _listed_in(index: Place) -> list[Place]:
    parser = configparser.RawConfigParser(strict=False)
    try:
        parser.read_string(text.decode(index.content(_MAX_INI) or b""))
    except (configparser.Error, UnicodeDecodeError):
        raise BadInput(f"{index} cannot be read; name the profile with --profile.") from None
    paths = dict.fromkeys(section["Path"] for section in parser.values() if "Path" in section)
    if len(paths) > _MAX_PROFILES:
        raise BadInput(f"{index} lists too many profiles; name one with --profile.")
    return list(map(index.naming, paths))


def _folders(program: str, home: Place, config: Place, data: Place) -> list[Place]:
    if program == "chromium":
        return [home / ".pki/nssdb", data / "pki/nssdb"]
    name = "mozilla/firefox" if program == "firefox" else program
    roots = home / f".{name}", config / name
    return [folder for root in roots for folder in _listed_in(root / "profiles.ini")]


def _inside(sandbox: Sandbox, home: Home) -> list[Place]:
    program, root = sandbox.program, sandbox.root
    if sandbox.kind == "snap":
        own = root / ("current" if program == "chromium" else "common")
        return _folders(program, own, own / ".config", own / ".local/share")

    def as_kept(folder: Place) -> Place:
        """What a flatpak calls ~/.mozilla is below its root."""
        path = PurePath(str(folder))
        kept = root / str(path.relative_to(home.path)) if path.is_relative_to(home.path) else folder
        return kept if kept != folder and kept.is_folder() else folder

    return list(map(as_kept, _folders(program, root, root / "config", root / "data")))


def _profile(folder: Place, home: Home) -> Profile:
    """Where it lies decides whose it is, and not who lists it."""
    root = folder.facts().sandbox
    return Profile(folder, next((s for s in sandboxes(home=home) if str(s.root) == root), None))


def find(program: str) -> Found:
    home, found = Home(), Found()
    listed = _folders(program, home / home.path, home.config, home / ".local/share")
    native = list(filter(Place.is_folder, listed))
    folders = native or (listed[:1] if program == "chromium" else [])  # it makes its database late
    shared = []
    for sandbox in sandboxes(program, home=home):
        before = len(folders)
        for folder in _inside(sandbox, home):
            try:
                folders += [folder] * folder.is_folder()
            except LeadsOut:
                found.notes.append(
                    f"The {sandbox.kind} of {program} lists {folder}, which is outside its own "
                    "folder, and so is not set up for it."
                )
        if sandbox.root.name == _SEES_THE_HOME and len(folders) == before:
            # Programs outside load this copy too, so it is not in the sandbox's own folder.
            shared = [Profile(listed[0], replace(sandbox, folder=home.data / "pivp11/shared"))]
    profiles = *(_profile(folder, home) for folder in folders), *shared
    found.profiles = list({each.folder.facts().real_path: each for each in profiles}.values())
    return found


def named(folder: str) -> Profile:
    """It may be in a sandbox of another user's."""
    path = PurePath(os.path.join(os.getcwd(), folder))
    homes = (
        Home(str(parent))
        for parent in reversed(path.parents)
        if any(path.is_relative_to(parent / base) for base in SANDBOX_FOLDERS)
    )
    home = Home()
    if not (home / path).facts().sandbox:
        home = next(homes, home)
    return _profile(home / path, home)
