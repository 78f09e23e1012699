"""File names from an archive. None can leave the output folder, or take another file's place."""

import re
from collections.abc import Callable
from itertools import count
from pathlib import Path

from pivp11.system import text

_MAX_NAME = 220  # bytes, which leaves room for a number and a suffix
_MAX_DEPTH = 70
_MAX_PATH = 3000
_UNSAFE = re.compile(r"[/\\\0-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]|^\.(?=\.?$|pivp11)")


def is_index(name: str) -> bool:
    """An index holds offsets into the old files. Mail programs make them again."""
    return name.endswith(".msf") or name.startswith("dovecot.index")


def safe(name: str) -> str:
    return _UNSAFE.sub("_", text.cut_utf8(name, _MAX_NAME).decode()) or "_"


def parts_of(path: str) -> tuple[str, ...]:
    parts = [safe(part) for part in re.split(r"[/\\]", path) if part not in ("", ".", "..")]
    return (*parts[:-1][:_MAX_DEPTH], *parts[-1:])


def for_thunderbird(name: str) -> str:
    """It hides a folder that begins with a dot, and has its own use for these endings."""
    name = re.sub(r"^\.|[.~ ]$", "_", safe(name))
    return re.sub(r"(?i)\.(sbd|msf|mozmsgs|snm|toc|dat|html|json)$", r"_\1", name)


class Siblings:
    """Names in one folder. They differ by more than case, as some file systems need."""

    def __init__(self) -> None:
        self._last_number: dict[str, int] = {}

    def add(self, name: str, is_reserved: Callable[[str], bool] = lambda _: False) -> str:
        stem, suffix = (name[:-4], name[-4:]) if name[-4:-3] == "." else (name, "")
        for number in count(self._last_number.get(name.lower(), 0) + 1):
            free = f"{stem} ({number}){suffix}" if number > 1 else name
            if free.lower() not in self._last_number and not is_reserved(free):
                break
        self._last_number[free.lower()] = 1
        self._last_number[name.lower()] = number
        return free


class Places:
    """Gives each path that a run makes up a file of its own."""

    def __init__(self) -> None:
        self._siblings: dict[Path, Siblings] = {}
        self._folders: dict[tuple[Path, str], Path] = {}

    def _free(self, folder: Path, name: str, is_reserved: Callable[[Path], bool]) -> Path:
        siblings = self._siblings.setdefault(folder, Siblings())
        return folder / siblings.add(name, lambda each: is_reserved(folder / each))

    def folder(
        self, root: Path, parts: tuple[str, ...], is_reserved: Callable[[Path], bool]
    ) -> Path:
        for part in parts:
            if len(bytes(root)) > _MAX_PATH:
                break
            if (root, part) not in self._folders:
                self._folders[root, part] = self._free(root, part, is_reserved)
            root = self._folders[root, part]
        return root

    def file(self, root: Path, parts: tuple[str, ...], is_reserved: Callable[[Path], bool]) -> Path:
        return self._free(self.folder(root, parts[:-1], is_reserved), parts[-1], is_reserved)

    def take(self, path: Path) -> None:
        """For what an earlier run wrote."""
        self._free(path.parent, path.name, lambda _: False)
