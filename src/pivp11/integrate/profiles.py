"""Where browsers and mail programs keep their NSS databases, inside a sandbox or outside."""

import configparser
import os
from dataclasses import dataclass
from pathlib import Path

from pivp11.errors import BadInput
from pivp11.system import files, text

PROGRAMS = ("firefox", "thunderbird", "chromium")
_FLATPAKS = {
    "firefox": ("org.mozilla.firefox",),
    "thunderbird": (
        "org.mozilla.Thunderbird",
        "org.mozilla.thunderbird",
        "org.mozilla.thunderbird_esr",
    ),
    "chromium": ("org.chromium.Chromium", "com.google.Chrome"),
}
_SEES_THE_HOME = "org.chromium.Chromium"
_MAX_INI = 1 << 20


@dataclass(frozen=True, slots=True)
class Sandbox:
    """`root` has the same path inside, where the program may write, map and connect to files.

    See snapd's interfaces/apparmor/template.go, and flatpak's "Working with the Sandbox".
    """

    program: str
    kind: str
    root: Path

    @property
    def folder(self) -> Path:
        """Ours. A snap's `common` stays when the snap is refreshed."""
        return self.root / ("common" if self.kind == "snap" else "data") / "pivp11"

    @property
    def library(self) -> Path:
        return self.folder / "libpivp11.so"

    @property
    def socket(self) -> Path:
        return self.folder / "socket"


@dataclass(frozen=True, slots=True)
class Profile:
    folder: Path
    sandbox: Sandbox | None = None

    @property
    def modules(self) -> Path:
        return self.folder / "pkcs11.txt"


def config_home() -> Path:
    return Path(files.config_home() or Path.home() / ".config")


def sandboxes(*programs: str) -> list[Sandbox]:
    """Those that have been started; by default, of every program."""
    home, found = Path.home(), []
    for program in programs or PROGRAMS:
        for base in (home / "snap", home / ".snap/data"):
            instances = base / program, *sorted(base.glob(f"{program}_*"))
            found += [Sandbox(program, "snap", root) for root in instances]
        found += [Sandbox(program, "flatpak", home / ".var/app" / i) for i in _FLATPAKS[program]]
    return [each for each in found if each.root.is_dir()]


def _listed_in(root: Path) -> list[Path]:
    index = root / "profiles.ini"
    if not index.exists():
        return []
    parser = configparser.RawConfigParser(strict=False)
    try:
        parser.read_string(text.decode(files.read(index, _MAX_INI)))
    except (configparser.Error, UnicodeDecodeError):
        raise BadInput(f"{index} cannot be read; name the profile with --profile.") from None
    return [root / section["Path"] for section in parser.values() if "Path" in section]


def _folders(program: str, home: Path, config: Path, data: Path) -> list[Path]:
    if program == "chromium":
        return [home / ".pki/nssdb", data / "pki/nssdb"]
    name = "mozilla/firefox" if program == "firefox" else program
    return [folder for root in (home / f".{name}", config / name) for folder in _listed_in(root)]


def _reaches(sandbox: Sandbox, folder: Path) -> bool:
    """The home's hidden folders are closed to it, though a copied profiles.ini may name them.

    A program outside must not be given the library that the sandbox can rewrite.
    """
    target, home = Path(os.path.realpath(Profile(folder).modules)), Path.home().resolve()
    hidden = str(target).startswith(os.path.join(home, "."))
    return folder.is_dir() and (not hidden or target.is_relative_to(sandbox.root.resolve()))


def _inside(sandbox: Sandbox) -> list[Path]:
    program, root, home = sandbox.program, sandbox.root, Path.home()
    if sandbox.kind == "snap":
        own = root / ("current" if program == "chromium" else "common")
        listed = _folders(program, own, own / ".config", own / ".local/share")
        return [folder for folder in listed if _reaches(sandbox, folder)]
    listed = _folders(program, root, root / "config", root / "data")
    for number, folder in enumerate(listed):
        # What a flatpak calls ~/.mozilla is below its root.
        if folder.is_relative_to(home) and (kept := root / folder.relative_to(home)).is_dir():
            listed[number] = kept
    found = [folder for folder in listed if _reaches(sandbox, folder)]
    return found or ([home / ".pki/nssdb"] if root.name == _SEES_THE_HOME else [])


def find(program: str) -> list[Profile]:
    home = Path.home()
    listed = _folders(program, home, config_home(), home / ".local/share")
    usual = listed[:1] if program == "chromium" else []  # which makes its database late
    found = {folder: Profile(folder) for folder in list(filter(Path.is_dir, listed)) or usual}
    # A sandbox's copy of the library also works outside it, so it wins a shared profile.
    for sandbox in sandboxes(program):
        found |= {folder: Profile(folder, sandbox) for folder in _inside(sandbox)}
    return list(found.values())


def named(folder: Path) -> Profile:
    around = (each for each in sandboxes() if folder.resolve().is_relative_to(each.root.resolve()))
    return Profile(folder, next(around, None))
