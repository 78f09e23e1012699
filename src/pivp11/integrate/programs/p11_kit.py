"""The modules that p11-kit loads, by the rules of pkcs11.conf(5)."""

import os
import re
from dataclasses import dataclass

from pivp11.integrate.programs import library_paths, texts
from pivp11.integrate.programs.texts import Reader
from pivp11.system.places import Home, Place

MACHINES, PACKAGES = Place("/etc/pkcs11/modules"), Place("/usr/share/p11-kit/modules")
OURS, PROXY = "pivp11.module", "p11-kit-proxy"


@dataclass(frozen=True, slots=True)
class Module:
    file: str
    fields: dict[str, str]

    @property
    def library(self) -> str:
        """Or the command that runs it."""
        return self.fields.get("remote", self.fields.get("module", ""))

    @property
    def is_ours(self) -> bool:
        return library_paths.NAME in self.library

    def _names_proxy(self, field: str) -> bool:
        return PROXY in re.split(r"[\s,]+", self.fields.get(field, ""))

    @property
    def is_on(self) -> bool:
        """For programs at large, and not only for some that it names."""
        is_limited = "enable-in" in self.fields and not self._names_proxy("enable-in")
        return bool(self.library) and not is_limited

    @property
    def is_in_proxy(self) -> bool:
        return "enable-in" in self.fields or not self._names_proxy("disable-in")

    @property
    def off_switch(self) -> str:
        """A line for a file of the same name that is read earlier."""
        return "enable-in:" if "remote" in self.fields else "module:"


def _fields(text: bytes) -> dict[str, str]:
    pairs = re.findall(r"^[ \t]*([\w.-]+)[ \t]*:(.*)", os.fsdecode(text), re.M)
    return {name: value.strip() for name, value in pairs}


def users() -> Place:
    return Home().config / "pkcs11/modules"


def own_folder() -> Place:
    """Where `setup` writes. p11-kit reads no file in root's home."""
    return MACHINES if os.geteuid() == 0 else users()


def folders(own: Place) -> list[Place]:
    """Those that are read where `own` is the user's, the one that wins first."""
    mode = "none" if own == MACHINES or library_paths.owner(own) == 0 else "merge"
    for folder in (MACHINES, own):
        if mode != "none":
            settings = Place(os.path.dirname(str(folder))) / "pkcs11.conf"
            mode = _fields(texts.read(settings)).get("user-config", mode)
    return {"none": [MACHINES, PACKAGES], "merge": [own, MACHINES, PACKAGES]}.get(mode, [own])


def files(folder: Place) -> list[Place]:
    return [folder / name for name in folder.names() if not (folder / name).is_folder()]


def loaded(own: Place, read: Reader = texts.read) -> list[Module]:
    """Files of one name are merged, field by field."""
    layers, found = folders(own), dict[str, Module]()
    names = [OURS, *(each.name for folder in layers for each in files(folder))]
    for file in (folder / name for folder in layers for name in dict.fromkeys(names)):
        if not file.is_folder() and (fields := _fields(read(file))):
            earlier = found.get(key := file.name.removesuffix(".module"), Module(file.name, {}))
            found[key] = Module(earlier.file, fields | earlier.fields)
    return [each for each in found.values() if each.is_on]
