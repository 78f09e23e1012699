"""Where each program keeps its list of PKCS#11 modules, and what to write there."""

import configparser
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from pivp11 import files, module_path, text
from pivp11.errors import BadInput
from pivp11.integrate import edits
from pivp11.integrate.edits import Edit

PROGRAMS = ("firefox", "thunderbird", "chromium", "ssh", "openssl", "p11-kit")
NSS_PROGRAMS = PROGRAMS[:3]
SYSTEM_P11_KIT = (Path("/etc/pkcs11/modules"), Path("/usr/share/p11-kit/modules"))
_SANDBOXES = {
    "firefox": ("snap/firefox", ".var/app/org.mozilla.firefox"),
    "thunderbird": ("snap/thunderbird", ".var/app/org.mozilla.Thunderbird"),
    "chromium": ("snap/chromium", ".var/app/org.chromium.Chromium", ".var/app/com.google.Chrome"),
}
_MAX_INI = 1 << 20


@dataclass(frozen=True, slots=True)
class Plan:
    edits: list[Edit]
    advice: list[str] = field(default_factory=list)


def _config_home() -> Path:
    return Path(files.config_home() or Path.home() / ".config")


def sandboxes(program: str) -> list[str]:
    folders = [name for name in _SANDBOXES[program] if (Path.home() / name).is_dir()]
    return sorted({"snap" if name.startswith("snap") else "flatpak" for name in folders})


def _profiles_in(root: Path) -> list[Path]:
    index = root / "profiles.ini"
    if not index.exists():
        return []
    parser = configparser.RawConfigParser(strict=False)
    try:
        parser.read_string(text.decode(files.read(index, _MAX_INI)))
    except (configparser.Error, UnicodeDecodeError):
        raise BadInput(f"{index} cannot be read; name the profile with --profile.") from None
    listed = (root / section["Path"] for section in parser.values() if "Path" in section)
    return [folder for folder in listed if folder.is_dir()]


def nss_folders(program: str) -> list[Path]:
    home = Path.home()
    if program == "chromium":
        places = [home / ".pki/nssdb", home / ".local/share/pki/nssdb"]
        return [place for place in places if place.is_dir()] or places[:1]
    roots = {
        "firefox": (home / ".mozilla/firefox", _config_home() / "mozilla/firefox"),
        "thunderbird": (home / ".thunderbird", _config_home() / "thunderbird"),
    }[program]
    return list(dict.fromkeys(folder for root in roots for folder in _profiles_in(root)))


def p11_kit_file() -> Path:
    # p11-kit reads no user configuration for root.
    folder = SYSTEM_P11_KIT[0] if os.geteuid() == 0 else _config_home() / "pkcs11/modules"
    return folder / "pivp11.module"


def _nss(program: str, library: str | None, profiles: list[Path]) -> Plan:
    confined = [
        f"The {kind} of {program} cannot load this library; see Sandboxes in docs/clients.md."
        for kind in sandboxes(program)
    ]
    folders = profiles or nss_folders(program)
    if not folders:
        advice = f"No {program} profile was found; start {program} once, or give --profile."
        raise BadInput(confined[0] if confined else advice)
    changes = [edits.nss_edit(folder / "pkcs11.txt", library) for folder in folders]
    return Plan(changes, [f"Restart {program}.", *confined])


def _ssh(library: str | None) -> Plan:
    lines = ["Host *", f'    PKCS11Provider "{library}"'] if library else None
    edit = edits.block_edit(Path.home() / ".ssh/config", lines)
    earlier = re.search(rb"^\s*PKCS11Provider\b", edits.without_block(edit.before), re.M | re.I)
    advice = ["`pivp11 export ssh 9A` gives the line for a server's authorized_keys."]
    if earlier:
        advice.append("An earlier PKCS11Provider line wins where it applies; remove it to switch.")
    return Plan([edit], advice)


def _openssl(library: str | None) -> Plan:
    path = _config_home() / "pivp11/openssl.cnf"
    system = Path("/etc/ssl/openssl.cnf")
    lines = [
        *([f".include {system}"] if system.exists() else []),
        "[default]",
        "openssl_conf = openssl_init",
        "[openssl_init]",
        "engines = pivp11_engines",
        "[pivp11_engines]",
        "pkcs11 = pivp11_engine",
        "[pivp11_engine]",
        f'MODULE_PATH = "{library}"',
        "init = 0",
    ]
    advice = f"Set OPENSSL_CONF={path}, and give openssl `-engine pkcs11 -keyform engine`."
    return Plan([edits.block_edit(path, lines if library else None)], [advice])


def _p11_kit(library: str | None, remote: bool) -> Plan:
    line = f'remote: |p11-kit remote "{library}"' if remote else f"module: {library}"
    edit = edits.block_edit(p11_kit_file(), [line] if library else None)
    return Plan([edit], ["`p11-kit list-modules` now shows the card."])


def plan(program: str, undo: bool, profiles: list[Path], remote: bool) -> Plan:
    library = None if undo else module_path()
    # Each of these means something in one of the files, and they share no way to quote it.
    if library and (not library.isprintable() or set(library) & set('"\\$%')):
        raise BadInput(f"{library} cannot be written into a configuration; install it elsewhere.")
    if program in NSS_PROGRAMS:
        return _nss(program, library, profiles)
    if program == "p11-kit":
        return _p11_kit(library, remote)
    return _ssh(library) if program == "ssh" else _openssl(library)
