"""Changes to other programs' files. Only our own entry is touched, and bytes stay bytes."""

import difflib
import os
import re
from dataclasses import dataclass

from pivp11.errors import BadInput
from pivp11.system.places import Place

MAX_FILE = 1 << 24
_BEGIN, _END = b"# Added by pivp11 setup.", b"# End of pivp11 setup."
_BLOCK = re.compile(rb"(?:\A|\n)%b\r?\n.*?^%b\r?(?:\n|\Z)" % (_BEGIN, _END), re.S | re.M)
_NSS_ENTRY = re.compile(rb"(?:[^\r\n]+(?:\r?\n|\Z))+(?:\r?\n)?")


@dataclass(frozen=True, slots=True)
class Edit:
    path: Place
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
        if (self.path.content(MAX_FILE) or b"") != self.before:
            raise BadInput(f"{self.path} has just been changed by another program; try again.")
        facts = self.path.facts()
        if not self.after and not facts.is_link:
            self.path.remove()
        else:
            mode = facts.status.st_mode & 0o777 if facts.status and not self.public else 0o644
            self.path.write(self.after, mode, public=self.public)


def read(path: Place) -> bytes:
    data = path.content(MAX_FILE) or b""
    if 0 in data:
        raise BadInput(f"{path} is not plain text, so it was left alone; save it as UTF-8.")
    return data


def without_block(text: bytes) -> bytes:
    def gap(found: re.Match[bytes]) -> bytes:
        joins_lines = found.start() > 0 and found.end() < len(text)
        return b"\n" if joins_lines and text[found.start() - 1] != ord("\n") else b""

    return _BLOCK.sub(gap, text)


def block_edit(path: Place, lines: list[str] | None) -> Edit:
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


def nss_edit(path: Place, library: str | None) -> Edit:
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
