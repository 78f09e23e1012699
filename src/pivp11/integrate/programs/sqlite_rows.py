"""Reads one column of an SQLite database that its program may have open.

SQLite would follow links, so it gets a copy, and runs with the rights of the file's owner.
"""

import sqlite3
from contextlib import closing
from functools import partial

from pivp11.errors import BadInput
from pivp11.system import fewer_rights
from pivp11.system.places import Place, Scratch

_MAX_SIZE, _SECONDS, _ATTEMPTS = 1 << 24, 10, 5
_PARTS = ("", "-wal")  # while the program runs, a new row may be only in the write-ahead log


def _snapshot(file: Place) -> list[bytes | None]:
    """Two readings that agree were not torn by a write."""
    parts, last = [file.beside(suffix) for suffix in _PARTS], None
    for _ in range(_ATTEMPTS):
        if (now := [each.content(_MAX_SIZE) for each in parts]) == last:
            return now
        last = now
    raise BadInput(f"{file} keeps changing; close its program, and try again.")


def _query(file: Place, copy: Place, table: str, column: str) -> list[str]:
    try:
        with closing(sqlite3.connect(str(copy))) as database:
            if not database.execute(f"PRAGMA table_info({table})").fetchall():
                return []
            rows = database.execute(f"SELECT {column} FROM {table}")
            return [text for (text,) in rows if isinstance(text, str) and text]
    except sqlite3.Error as problem:
        raise BadInput(f"{file} cannot be read ({problem}).") from None


def texts(file: Place, table: str, column: str) -> list[str]:
    """Empty if there is no such table."""
    user = file.facts().user
    with Scratch(user) as scratch:
        for suffix, data in zip(_PARTS, _snapshot(file), strict=True):
            if data is not None:
                (scratch / f"copy{suffix}").write(data, durable=False)
        job = partial(_query, file, scratch / "copy", table, column)
        return list(fewer_rights.call(job, f"SQLite, on {file},", _SECONDS, user))
