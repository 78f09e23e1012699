"""The NSS databases that PDF programs open: poppler's (Okular, Papers, pdfsig) and LibreOffice's.

poppler's NSSCryptoSignBackend.cc takes a Firefox folder with "default" in its name, or with none
/etc/pki/nssdb. If that holds no database, it takes ~/.pki/nssdb. Which Firefox folder differs:
release 22.12 takes the first that ~/.mozilla/firefox lists, even an empty one, and today's takes
the one whose database was written last, and looks in XDG_CONFIG_HOME first. So all of them count.
"""

import os
import re
from dataclasses import dataclass
from urllib.parse import unquote

from pivp11.integrate.programs import chromium, libreoffice, module_list, mozilla, texts
from pivp11.integrate.programs.profiles import Found, Profile
from pivp11.system.places import Place

_MACHINES = Profile(Place("/etc/pki/nssdb"))
_BY_HAND = (
    "Give pdfsig `-nssdir {0}`, and choose {0} in Okular, under Settings, Configure Backends, PDF."
)


@dataclass
class Databases(Found):
    fallback: Profile | None = None  # Chromium's, where a program has no other
    link: Place | None = None  # ~/.pki/nssdb, where it is yet to lead to the fallback
    office_has_none: bool = False
    obstacle: str = ""  # why poppler will not come to the fallback by itself


def _defaults(found: Found, folder: Place) -> list[Profile]:
    named = (folder / name for name in folder.names() if "default" in name)
    return [found.at(each) for path in named for each in found.existing(path)]


def _okulars_choice(found: Found) -> list[Place]:
    file = found.home.config / "okular-generator-popplerrc"
    text = os.fsdecode(texts.read(file))
    chosen = re.search(r"^DBCertificatePath(\[\$e\])?=(?:file://)?(.*?)\r?$", text, re.M)
    if not chosen or not re.search(r"^UseDefaultCertDB=(?i:false|no|off|0)", text, re.M):
        return []
    path = unquote(chosen[2]).replace("$HOME", found.home.path) if chosen[1] else unquote(chosen[2])
    return found.existing(file.naming(path)) if os.path.isabs(path) else []


def _machines_is_a_dead_end() -> bool:
    """nsssysinit, as Fedora has it, opens the user's database too."""
    if not _MACHINES.has_database:
        return False
    return not any(
        module_list.is_ours(each) or "nsssysinit" in each for each in _MACHINES.libraries()
    )


def find() -> Databases:
    found, chromiums = Databases(), chromium.find()
    home, native = found.home, chromiums.native
    old, *newer = (_defaults(found, f) for f in mozilla.native_folders("firefox", home))
    offices = libreoffice.databases(found) if libreoffice.is_installed() else []
    found.take(each for listed in (old, *newer) for each in listed if each.has_database)
    found.take(map(found.at, (*_okulars_choice(found), *(offices or ()))))
    found.office_has_none = offices is None
    falls_back = not (old and all(each.has_database for each in old))
    found.fallback = native if falls_back or found.office_has_none else None
    if found.fallback or native.real_path in (each.real_path for each in found.profiles):
        found.take([native])  # as Chromium has it, since its flatpak may share it
    if not falls_back:
        return found
    if native.real_path != (last := home / chromium.OLD).facts().real_path:
        if chromiums.flatpak_has_its_own:
            cause = f"poppler looks in {last}, which would hide the database of Chromium's flatpak."
            found.obstacle = f"{cause} {_BY_HAND.format(native.folder)}"
        else:
            found.link = last
    if not old and _machines_is_a_dead_end():
        found.obstacle = (
            f"poppler opens {_MACHINES.folder} first. {_BY_HAND.format(native.folder)} "
            f"Or, as root, run `pivp11 setup pdf --profile {_MACHINES.folder}`."
        )
    return found
