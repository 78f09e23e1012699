"""A copy that is put back, as SQLite itself then sees it."""

import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest

from pivp11.errors import BadInput
from pivp11.integrate.setup import sqlite_files
from pivp11.system.places import Place
from support.engines import running

DATABASE = Place("live.db")


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def rows(database):
    assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
    return database.execute("select count(*), sum(length(value)) from things").fetchone()


@pytest.fixture(params=[512, 4096, 65536])
def change(request):
    filling = "with n(i) as (select 1 union all select i + 1 from n where i < 300) select"
    making = f"create table things(value); insert into things {filling} randomblob(500) from n"
    run_sql("live.db", f"pragma page_size = {request.param}; {making}")
    Path("copy.db").write_bytes(before := sqlite_files.read(DATABASE))
    run_sql("copy.db", "update things set value = randomblob(900)")
    return {DATABASE: (before, Path("copy.db").read_bytes())}


def test_a_program_that_has_it_open_sees_the_change_and_can_go_on(change):
    with closing(sqlite3.connect("live.db")) as database:
        assert rows(database) == (300, 150_000)
        sqlite_files.put_back(change)
        database.executescript("insert into things values ('x')")
        assert rows(database) == (301, 270_001)


@pytest.mark.parametrize("share", [0.01, 0.4, 1])
def test_sqlite_undoes_a_write_that_was_cut_short(change, monkeypatch, share):
    write = os.pwrite

    def fail(file, data, at):
        write(file, data[: int(len(data) * share)], at)
        raise OSError("the power went")

    monkeypatch.setattr(os, "pwrite", fail)
    with pytest.raises(OSError, match="power"):
        sqlite_files.put_back(change)
    with pytest.raises(BadInput, match="cut short"):
        sqlite_files.read(DATABASE)
    run_sql("live.db", "select * from things")
    assert sqlite_files.read(DATABASE) == change[DATABASE][0]


def test_another_programs_change_is_never_lost(change):
    run_sql("live.db", "insert into things values ('a key')")
    with pytest.raises(BadInput, match="changed by another program"):
        sqlite_files.put_back({Place("new.db"): (None, b"first"), **change})
    assert b"a key" in sqlite_files.read(DATABASE) and not Path("new.db").exists()


@pytest.mark.parametrize("statement", ["begin immediate", "begin; select * from things"])
def test_it_waits_for_a_transaction(change, monkeypatch, statement):
    monkeypatch.setattr(sqlite_files, "_LOCK_SECONDS", 0.1)
    script = f"import sqlite3; d = sqlite3.connect('live.db'); d.executescript('{statement}')"
    with running(sys.executable, "-c", f"{script}; print(flush=True); input()") as other:
        other.stdout.readline()
        with pytest.raises(BadInput, match="in use"):
            sqlite_files.put_back(change)
