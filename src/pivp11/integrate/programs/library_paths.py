"""The path of the library that other programs are given, which must outlast an upgrade."""

import os
import re
from dataclasses import dataclass, field

from pivp11 import module_path
from pivp11.errors import BadInput
from pivp11.integrate.programs import module_list, texts
from pivp11.system import installation
from pivp11.system.places import Home, Place

NAME, POINTER = module_list.OURS, "installation"
_FOR_EVERYONE = Place("/usr/local/lib/pivp11")
_VERSIONED = re.compile(r"(.*/python3\.)(\d+)t?(/.*)", re.S)


@dataclass(frozen=True, slots=True)
class Location:
    path: str
    files: dict[Place, bytes] = field(default_factory=dict)  # that must be there for it

    def __post_init__(self) -> None:
        plain(self.path)

    @property
    def is_current(self) -> bool:
        return all(path.content(texts.MAX_FILE) == data for path, data in self.files.items())


def plain(path: str | Place) -> str:
    # Each of these means something in one of the files, and they share no way to quote it.
    if not str(path).isprintable() or set(str(path)) & set('"\\$%'):
        raise BadInput(f"{path} cannot be written into a configuration; install it elsewhere.")
    return str(path)


def is_installed(path: Place) -> bool:
    """Whether it leads to this installation's own library."""
    return path.facts().real_path == Place(module_path()).facts().real_path


def names_a_python(path: str) -> bool:
    return bool(_VERSIONED.fullmatch(path))


def owner(path: Place) -> int:
    """Whose programs will read a file there."""
    user = path.facts().user
    return user.number if user else os.geteuid()


def refuse_if_lent(target: Place, code: Place, weak_spot: str | None) -> None:
    """Root registers only its own code, or a user's own for that user."""
    is_users_own = owner(target) == owner(code) != 0
    if weak_spot and os.geteuid() == 0 and not is_users_own:
        raise BadInput(
            f"{target} must not name {code}, since somebody other than root can change "
            f"{weak_spot}. Install pivp11 for the machine, with `make install` or "
            "`sudo pipx install --global`, and run that one."
        )


def refuse_if_library_is_lent(target: Place) -> None:
    if os.geteuid() == 0:
        refuse_if_lent(target, Place(module_path()), installation.weak_spot())


def copy_at(path: Place) -> Location:
    """With no `installation` file beside it, it reaches the engine through the socket there."""
    return Location(str(path), {path: Place(module_path()).read(texts.MAX_FILE)})


def _patterns(library: str) -> list[str]:
    """As the library reads them: glob(3), the first line that matches, its newest Python."""
    parts = _VERSIONED.fullmatch(library)
    assert parts is not None
    start, minor, end = parts.groups()
    above = os.path.dirname(start)
    others = (_VERSIONED.fullmatch(f"{above}/{name}{end}") for name in Place(above).names())
    outranked = any(
        other and other[1] == start and int(other[2]) > int(minor) and Place(other[0]).is_there()
        for other in others
    )
    start, end, exact = (re.sub(r"([\\*?[])", r"\\\1", each) for each in (start, end, library))
    return [exact, f"{start}*{end}"] if outranked else [f"{start}*{end}"]


def pointed_folders(pointer: Place) -> list[Place]:
    """For each line of an `installation` file, the last folder before any wildcard."""
    lines = (
        each.strip() for each in os.fsdecode(texts.read(pointer)).lstrip("\ufeff").splitlines()
    )
    fixed = (re.split(r"(?<!\\)[*?[]", line)[0] for line in lines if line.startswith("/"))
    return [pointer.naming(os.path.dirname(re.sub(r"\\(.)", r"\1", each))) for each in fixed]


def packaged() -> Place | None:
    system = Place("/usr/lib")
    links = (system / name / "pkcs11" / NAME for name in system.names() if "-linux-" in name)
    return next((link for link in links if link.is_there() and is_installed(link)), None)


def stable(target: Place, for_everyone: bool = False) -> Location:
    """For the programs that read `target`."""
    library = module_path()
    if link := packaged():
        return Location(str(link))
    if not names_a_python(library):
        return Location(library)
    # Not a link: that would dangle from an upgrade of Python until `setup` is run again.
    folder = _FOR_EVERYONE if for_everyone else Home().data / "pivp11"
    facts, reader = folder.facts(), owner(target)
    is_weak = facts.sandbox or owner(folder) != reader or (reader == 0 and facts.weak_spot)
    if is_weak or facts.forbids_code:  # hardened machines mount /home with noexec
        return Location(library)
    lines = os.fsencode("\n".join(["# version 1", *_patterns(plain(library)), ""]))
    copy = copy_at(folder / NAME)
    return Location(copy.path, {folder / POINTER: lines, **copy.files})


def to_register(target: Place, for_everyone: bool = False) -> Location:
    refuse_if_library_is_lent(target)
    return stable(target, for_everyone)
