"""Memory, and the use of several cores."""

import os
import re
import select
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from pivp11.mail.opening.message import Opener
from pivp11.mail.run.inputs_and_outputs import Layout
from pivp11.mail.run.runner import Run, start_workers
from support import cards, outlook
from support.mail import (
    HEADERS,
    as_mbox,
    counts,
    encrypt,
    export,
    key_file,
    multipart,
    part,
    peak_mebibytes,
    read_files,
    sealed,
    sign,
    with_key,
    write_files,
)
from support.pst import pst, writer
from support.tools import converse, python, wait_until


def numbered(count, *envelopes):
    return [HEADERS + b"X-Number: %d\n" % n + envelopes[n % len(envelopes)] for n in range(count)]


@pytest.mark.parametrize("form", ["mbox", "again", "triple", "pst"])
def test_a_large_message_takes_under_three_times_its_size(form):
    content = multipart(b"\nFrom me", part(os.urandom(16 << 20))).replace(b"\n", b"\r\n")
    if form == "triple":
        content = sign(key_file(), content, "-nodetach", "-stream")
    data = encrypt(key_file(), "-stream", *("-outform", "DER") * (form == "pst"), content=content)
    if form == "triple":
        data = sign("key.pem", data, "-nodetach", "-stream")
    if form == "pst":
        Path("in").write_bytes(pst(("In", [outlook.smime("x", data)] * 2)))
    else:
        Path("in").write_bytes(as_mbox(HEADERS + data, HEADERS + data))
    options = {"again": ("--to", "key.pem"), "triple": ("--unwrap-signed",)}.get(form, ())
    peak = peak_mebibytes("in", "-o", "out", "--key", "key.pem", *options)
    assert peak < 3 * len(data) / (1 << 20) + 60


def test_under_a_memory_limit_small_mail_opens_and_large_mail_says_why_not():
    script = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (110 << 20, 110 << 20))
from pivp11.cli.main import main
main()"""
    write_files(".", {"small": HEADERS + sealed(1), "large": HEADERS + b"\n" + b"x" * (120 << 20)})
    assert "1 opened" in python(script, "decrypt", "small", "-o", "a", "--key", "key.pem").out
    done = python(script, "decrypt", "large", "-o", "b", "--key", "key.pem", code=1)
    assert "not enough memory" in done.err and "Traceback" not in done.err


def test_workers_keep_the_order_and_leave_the_card_to_the_command(embed):
    on_card = encrypt(export(embed(cards.issue(algorithm="P-256")), "9D"))
    messages = numbered(300, sealed(1), sealed(2), on_card, b"\nPlain\n", sealed(3)[:-90])
    write_files("in", {"box": as_mbox(*messages)} | {str(n): messages[n] for n in range(60)})
    one, three = (with_key("in", "-o", jobs, "--jobs", jobs, code=1) for jobs in "13")
    assert one == three and counts(one) == (216, 72, 72) and read_files("1") == read_files("3")


def test_workers_move_mail_to_the_new_key_and_leave_none_bare():
    Path("in").write_bytes(as_mbox(*numbered(200, sealed(1))))
    assert counts(with_key("in", "-o", "moved", "--to", key_file(), "--jobs", 2)) == (200, 0, 0)
    assert b"Secret" not in Path("moved").read_bytes()
    with_key("moved", "-o", "out")
    assert Path("out").read_bytes().count(b"Secret 1.") == 200


@pytest.mark.parametrize("killed", [False, True])
def test_workers_do_the_work_and_one_that_is_killed_loses_nothing(keyring, killed):
    command, here = os.getpid(), []

    class Watched:
        def find(self, recipients):
            if killed and os.getpid() != command:
                os.kill(os.getpid(), signal.SIGKILL)
            here.append(1)
            return keyring.find(recipients)

    Path("in").write_bytes(as_mbox(*numbered(200, sealed(1))))
    with closing(start_workers(2, opener := Opener(Watched()))) as workers:
        Run(opener, lambda _: None, workers).go(Layout((Path("in"),), Path("out")), len)
    assert Path("out").read_bytes().count(b"Secret 1.") == 200
    assert len(here) == 200 if killed else len(here) < 50


def test_workers_are_forked_before_any_thread_starts(insert):
    insert()
    script = """
import _thread, os, threading
events, start = [], _thread.start_new_thread
_thread.start_new_thread = threading._start_new_thread = lambda *a: events.append("t") or start(*a)
os.register_at_fork(before=lambda: events.append("f"))
from pivp11.cli.main import main
try:
    main()
finally:
    print("".join(events))"""
    Path("in").write_bytes(as_mbox(*numbered(300, sealed(1))))
    line = "decrypt", "in", "-o", "out", "--key", "key.pem", "--jobs", 3
    assert re.fullmatch("ffft+", python(script, *line).out.split()[-1])


def shared_items(count, item):
    made = writer(tables=False)
    blocks = made.message(item)
    for number in range(count):
        made.add(0x20000 + number << 5 | 4, 0x8022, blocks)
    return made.close().getvalue()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_no_process_works_on_after_a_signal_and_the_run_is_resumed(number):
    Path("in").write_bytes(shared_items(6000, outlook.note("x", TEXT="Hello")))
    command = "env", "--default-signal", Path(sys.executable).with_name("pivp11"), "decrypt", "in"
    line = *command, "-o", "out", "--key", key_file(), "--jobs", "2"
    with subprocess.Popen(line, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL) as process:
        wait_until(Path("out/.pivp11-resume").exists, "the first message")
        workers = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
        ended = [os.pidfd_open(int(each)) for each in workers]
        process.send_signal(number)
        said = process.stderr.read()
    assert process.returncode == -number and (b"--resume" in said or number == signal.SIGKILL)
    assert len(ended) == 2 and all(select.select([each], [], [], 30)[0] for each in ended)
    assert counts(with_key("in", "-o", "out", "--resume")) == (0, 6000, 0)
    assert read_files("out")["Top"].count(b"Hello") == 6000


def test_memory_does_not_grow_with_what_the_report_names():
    peaks = []
    for count in (20_000, 60_000):
        Path("in").write_bytes(shared_items(count, outlook.note("x" * 200, kind="IPM.Contact")))
        peaks.append(peak_mebibytes("in", "--dry-run", "--json"))
    assert peaks[1] < peaks[0] + 3


def test_a_terminal_shows_the_progress_and_the_time_left():
    Path("in").write_bytes(shared_items(9, outlook.note("x")))
    code, seen = converse("decrypt", "in", "-o", "out", "--key", key_file(), answers=[])
    assert code == 0 and re.search(r"100%.* done,.*\d:\d\d:\d\d.* left", seen)
