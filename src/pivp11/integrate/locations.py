"""The path of the library that other programs are given, which must outlast an upgrade."""

import glob
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from pivp11 import module_path
from pivp11.errors import BadInput
from pivp11.integrate import edits
from pivp11.integrate.edits import Edit
from pivp11.integrate.profiles import Sandbox
from pivp11.system import files

NAME = "libpivp11.so"
_FOR_EVERYONE = Path("/usr/local/lib/pivp11")
_VERSIONED = re.compile(r"(.*/python3\.)(\d+)t?(/.*)", re.S)
_MAX_LIBRARY = 1 << 24


@dataclass(frozen=True, slots=True)
class Location:
    path: str
    edits: list[Edit] = field(default_factory=list)  # which put the library there

    def __post_init__(self) -> None:
        plain(self.path)


def plain(path: str | Path) -> str:
    # Each of these means something in one of the files, and they share no way to quote it.
    if not str(path).isprintable() or set(str(path)) & set('"\\$%'):
        raise BadInput(f"{path} cannot be written into a configuration; install it elsewhere.")
    return str(path)


def is_ours(path: str) -> bool:
    return os.path.basename(path) == NAME


def names_a_python(path: str) -> bool:
    return bool(_VERSIONED.fullmatch(path))


def copy(path: Path, wanted: bool = True, public: bool = False) -> Edit:
    before = files.read(path, _MAX_LIBRARY) if path.exists() else b""
    after = files.read(module_path(), _MAX_LIBRARY) if wanted else b""
    return Edit(path, before, after, public, summary="a copy of the library")


def _patterns(library: str) -> list[str]:
    """As the library reads them: glob(3), the first line that matches, its newest Python."""
    parts = _VERSIONED.fullmatch(library)
    assert parts is not None
    start, minor, end = parts.groups()
    others = map(_VERSIONED.fullmatch, glob.glob(f"{glob.escape(start)}*{glob.escape(end)}"))
    outranked = any(other and int(other[2]) > int(minor) for other in others)
    start, end, exact = (re.sub(r"([\\*?[])", r"\\\1", each) for each in (start, end, library))
    return [*[exact] * outranked, f"{start}*{end}"]


def _forbids_code(folder: Path) -> bool:
    """Hardened machines mount /home with noexec, and no library loads from there."""
    nearest = next(each for each in (folder, *folder.parents) if os.path.exists(each))
    return bool(os.statvfs(nearest).f_flag & os.ST_NOEXEC)


def stable(for_everyone: bool = False, for_another: bool = False) -> Location:
    """`for_another` user, who cannot reach our home, it is the installation's own path."""
    library = module_path()
    packaged = map(str, Path("/usr/lib").glob(f"*/pkcs11/{NAME}"))
    if link := next((p for p in packaged if os.path.realpath(p) == os.path.realpath(library)), ""):
        return Location(link)
    if for_another or not names_a_python(library):
        return Location(library)
    # Not a link: that would dangle from an upgrade of Python until `setup` is run again.
    own = Path(files.data_dir() or Path.home() / ".local/share/pivp11")
    folder = _FOR_EVERYONE if for_everyone else own
    if _forbids_code(folder):
        return Location(library)
    pointer = folder / "installation"
    lines = os.fsencode("\n".join(["# version 1", *_patterns(plain(library)), ""]))
    changes = [
        Edit(pointer, edits.read(pointer), lines, for_everyone),
        copy(folder / NAME, public=for_everyone),
    ]
    return Location(str(folder / NAME), changes)


def in_sandbox(sandbox: Sandbox, wanted: bool = True) -> Location:
    """With no installation beside it, the copy reaches the engine through the socket there."""
    # The sandbox can write here, and must not be able to steer our writes out of it.
    if not sandbox.library.resolve().is_relative_to(sandbox.root.resolve()):
        raise BadInput(f"{sandbox.library} leads out of the {sandbox.kind}; remove that link.")
    return Location(str(sandbox.library), [copy(sandbox.library, wanted)])
