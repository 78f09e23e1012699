"""Changes to other programs' files. Only our own entry is touched, and bytes stay bytes."""

import difflib
import os
import re
from dataclasses import dataclass
from pathlib import Path

from pivp11.errors import BadInput
from pivp11.system import files

_MAX_FILE = 1 << 22
_BEGIN, _END = b"# Added by pivp11 setup.", b"# End of pivp11 setup."
_BLOCK = re.compile(rb"(?:\A|\n)%b\r?\n.*?^%b\r?(?:\n|\Z)" % (_BEGIN, _END), re.S | re.M)
_NSS_ENTRY = re.compile(rb"(?:[^\r\n]+(?:\r?\n|\Z))+(?:\r?\n)?")


@dataclass(frozen=True, slots=True)
class Edit:
    path: Path
    before: bytes
    after: bytes
    public: bool = False  # other users must reach it
    summary: str = ""  # shown for a file that is not text

    def diff(self) -> list[str]:
        if self.summary:
            return [("+" if self.after else "-") + self.summary]
        old, new = (
            text.decode(errors="replace").splitlines() for text in (self.before, self.after)
        )
        lines = difflib.unified_diff(old, new, n=0, lineterm="")
        return [line for line in list(lines)[2:] if line[0] in "+-"]

    def apply(self) -> None:
        if not self.after and not self.path.is_symlink():
            self.path.unlink()
        elif not self.path.exists():
            for folder in reversed(self.path.parents) if self.public else ():
                if not folder.exists():
                    folder.mkdir()
                    folder.chmod(0o755)
            files.write(self.path, self.after, mode=0o644)
            hand_over(self.path)
        else:
            status = self.path.stat()
            files.write(self.path, self.after, mode=status.st_mode & 0o777)
            if os.geteuid() == 0:
                os.chown(self.path, status.st_uid, status.st_gid)


def is_anothers(folder: Path) -> bool:
    """Whether root is working in a user's folder, as under sudo."""
    return os.geteuid() == 0 and folder.exists() and folder.stat().st_uid != 0


def hand_over(made: Path) -> None:
    """A program cannot use a file of root's in its profile."""
    if is_anothers(made.parent):
        owner = made.parent.stat()
        os.chown(made, owner.st_uid, owner.st_gid, follow_symlinks=False)


def read(path: Path) -> bytes:
    data = files.read(path, _MAX_FILE) if path.exists() else b""
    if 0 in data:
        raise BadInput(f"{path} is not plain text, so it was left alone; save it as UTF-8.")
    return data


def without_block(text: bytes) -> bytes:
    def gap(found: re.Match[bytes]) -> bytes:
        joins_lines = found.start() > 0 and found.end() < len(text)
        return b"\n" if joins_lines and text[found.start() - 1] != ord("\n") else b""

    return _BLOCK.sub(gap, text)


def block_edit(path: Path, lines: list[str] | None) -> Edit:
    """Our lines between two comments at the end of the file. None takes them out."""
    before = read(path)
    if before.count(_BEGIN) != before.count(_END):
        raise BadInput(f"One of pivp11's two comments in {path} is gone; remove the other by hand.")
    rest = without_block(before)
    if lines is None:
        return Edit(path, before, rest)
    block = b"\n".join([_BEGIN, *map(os.fsencode, lines), _END, b""])
    if block in before.replace(b"\r\n", b"\n"):
        return Edit(path, before, before)
    return Edit(path, before, rest + b"\n" + block if rest else block)


def nss_libraries(text: bytes) -> list[str]:
    found = re.findall(rb"^library=(.*)", text, re.M)
    return [os.fsdecode(value.strip(b'"\r')) for value in found]


def nss_edit(path: Path, library: str | None) -> Edit:
    """Our entry in an NSS module list, where blank lines separate entries."""
    before = read(path)

    def other(entry: re.Match[bytes]) -> bytes:
        ours = any(each.endswith("libpivp11.so") for each in nss_libraries(entry[0]))
        return b"" if ours else entry[0]

    if [each for each in nss_libraries(before) if each.endswith("libpivp11.so")] == [library]:
        return Edit(path, before, before)
    rest = _NSS_ENTRY.sub(other, before)
    if library is None:
        return Edit(path, before, rest)
    while rest and not rest.replace(b"\r", b"").endswith(b"\n\n"):
        rest += b"\n"
    return Edit(path, before, rest + os.fsencode(f"library={library}\nname=pivp11\n\n"))
