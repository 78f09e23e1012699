"""A folder with an NSS database, and how a search for them stays within each sandbox."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import islice
from pathlib import PurePath

from pivp11.errors import BadInput, LeadsOut
from pivp11.integrate.programs import BROWSERS, module_list, sandboxes, texts
from pivp11.integrate.programs.sandboxes import Sandbox
from pivp11.system.places import Home, Place

# Where a program looks, given what it takes for the home, XDG_CONFIG_HOME and XDG_DATA_HOME.
Candidates = Callable[[Place, Place, Place], list[Place]]


@dataclass(frozen=True, slots=True)
class Profile:
    folder: Place
    sandbox: Sandbox | None = None

    @property
    def modules(self) -> Place:
        return self.folder / "pkcs11.txt"

    @property
    def real_path(self) -> str:
        return self.folder.facts().real_path

    @property
    def has_database(self) -> bool:
        return (self.folder / "cert9.db").is_there()

    def libraries(self, read: texts.Reader = texts.read) -> list[str]:
        return module_list.libraries(read(self.modules))


@dataclass
class Found:
    home: Home = field(default_factory=Home)
    profiles: list[Profile] = field(default_factory=list)
    outside: list[str] = field(default_factory=list)  # what only a sandbox leads to
    unread: list[str] = field(default_factory=list)  # why some may be missing

    def within_bounds(self, look: Callable[[], list[Place]]) -> list[Place]:
        try:
            return look()
        except LeadsOut as problem:
            self.outside.append(problem.target)
            return []

    def existing(self, *choices: Place) -> list[Place]:
        """The first of these that is a folder."""
        return self.within_bounds(lambda: list(islice(filter(Place.is_folder, choices), 1)))

    def all_existing(self, folders: Iterable[Place]) -> list[Place]:
        return [each for folder in folders for each in self.existing(folder)]

    def inside(self, sandbox: Sandbox, candidates: Candidates) -> list[Place]:
        root, home = sandbox.root, self.home.path
        if sandbox.kind == "snap":
            own = root / ("current" if sandbox.program == "chromium" else "common")
            return self.all_existing(candidates(own, own / ".config", own / ".local/share"))
        folders = []
        for folder in candidates(root, root / "config", root / "data"):
            path = PurePath(str(folder))  # what a flatpak calls ~/.mozilla is below its root
            kept = [root / str(path.relative_to(home))] if path.is_relative_to(home) else []
            folders += self.existing(*kept, folder)
        return folders

    def at(self, folder: Place) -> Profile:
        """Where it lies decides whose it is, and not who lists it."""
        root, started = folder.facts().sandbox, sandboxes.started(home=self.home)
        return Profile(folder, next((each for each in started if str(each.root) == root), None))

    def take(self, profiles: Iterable[Profile]) -> None:
        """Of two in one folder, the later one counts."""
        by_path = {each.real_path: each for each in (*self.profiles, *profiles)}
        self.profiles = list(by_path.values())
        self.outside = [path for path in dict.fromkeys(self.outside) if path not in by_path]


def named(folder: str) -> Profile:
    """It may be in another user's home, which is then one of the folders above it."""
    path = os.path.join(os.getcwd(), folder)
    above = (*PurePath(path).parents, *PurePath(Place(path).facts().real_path).parents)
    home = Home(*sorted(set(map(str, above))))
    profile = Found(home).at(home / path)
    root = profile.folder.facts().sandbox or ""
    kind = None if root in home.sandboxes else home.other_sandboxes.get(root)
    if kind and sandboxes.program_of(root, kind) in BROWSERS:
        raise BadInput(f"{folder} is in a {kind} of another home; run this with HOME set to that.")
    return profile
