"""What a run has finished, so that another can carry on. It holds no decrypted byte."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pivp11.errors import OutputInTheWay
from pivp11.mail.run.report import Record
from pivp11.system import files

# Version 2 added "member", "output" and "name" to an entry, since an input can be many files.
# Version 3 added "still_encrypted", "other_file" and "local_names", and new positions in a .pst.
VERSION = 3
# Version 2's output of an .olm, and of a .pst's lost items. Both are laid out in another way now.
_OUTDATED = re.compile(r"/Categories\.xml$|/com\.microsoft\.__|/Recovered(?: \(\d+\))?$")


def _entries(path: Path) -> Iterator[tuple[int, Record]]:
    """With the length of each line."""
    with path.open("rb") as lines:
        for line in lines:
            try:
                entry = json.loads(line) if line.endswith(b"\n") else None
            except ValueError:
                entry = None
            if not isinstance(entry, dict):
                return  # torn by a full disk or a power cut
            yield len(line), entry


def sources_in(path: Path) -> set[str]:
    """The files whose output an interrupted run wrote."""
    return {entry.get("source", "") for _, entry in _entries(path)} if path.exists() else set()


def _to_repeat(path: Path) -> str:
    """The input in which an older run stopped, if its work on that cannot be carried on."""
    entries, source, is_stale = (entry for _, entry in _entries(path)), "", False
    for entry in entries if next(entries, {}).get("version") == 2 else ():
        is_stale = is_stale and entry["source"] == source
        source, is_stale = entry["source"], is_stale or bool(_OUTDATED.search(entry["output"]))
    return source if is_stale else ""


class Journal:
    """One JSON object a line. The first describes the run, and each further one a message."""

    def __init__(self, path: Path, run: dict[str, Any], resume: bool) -> None:
        self._path, self._header = path, {"version": VERSION, **run}
        self._file: int | None = None
        self._size = 0  # of the lines that are whole
        self._resumed = resume and path.exists()
        self._header_size = 0
        self.to_repeat = _to_repeat(path) if self._resumed else ""

    def replay(self) -> Iterator[Record]:
        if not self._resumed:
            return
        for number, (size, entry) in enumerate(_entries(self._path)):
            if not number and entry not in (self._header | {"version": n} for n in (1, 2, VERSION)):
                raise OutputInTheWay(
                    "The run to resume had other input or other options; "
                    "repeat its command, or start again with --force."
                )
            if entry.get("source") == self.to_repeat:
                return
            self._size, self._header_size = self._size + size, self._header_size or size
            if number:
                yield entry

    def append(self, entry: Record) -> None:
        if self._file is None:
            files.make_private_dirs(str(self._path.parent))
            self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            os.ftruncate(self._file, self._size)
            if len(header := json.dumps(self._header).encode()) < self._header_size:
                os.pwrite(self._file, header.ljust(self._header_size - 1), 0)  # its version
        lines = [entry] if self._size else [self._header, entry]
        data = "".join(json.dumps(line) + "\n" for line in lines).encode()
        while data:
            written = os.pwrite(self._file, data, self._size)
            data, self._size = data[written:], self._size + written

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)
