"""Whole archives, and runs that are cut short."""

import mailbox
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from pivp11.mail.boxes import splitting
from pivp11.mail.cms.keyring import Keyring
from pivp11.mail.opening.message import Opener
from pivp11.mail.run import runner
from pivp11.mail.run.inputs_and_outputs import Layout
from support import cards, outlook
from support.cards import AUTHENTICATE
from support.mail import (
    HEADERS,
    LETTER,
    SEPARATOR,
    as_mbox,
    counts,
    decrypt,
    encrypt,
    export,
    key_file,
    peak_mebibytes,
    sealed,
)
from support.pst import pst
from support.tools import PIN, cli, converse, run

PLAIN = HEADERS + b"\nHello.\n\nFrom the desk of nobody\nNote: unescaped\n\n>From escaped\n\xff\n"


@pytest.fixture
def card(insert):
    card = insert(cards.issue(retired=2))
    export(card.state, "82")
    return card


def numbered(count):
    start = HEADERS + b"Status: RO\nMessage-ID: <%d@pivp11.example>\n"
    sealed = encrypt("82.pem", content=LETTER + b"From me\r\n" + b"filler\r\n" * 500)
    return [start % number + sealed for number in range(count)]


def tree(root):
    return {str(p.relative_to(root)): p.is_file() and p.read_bytes() for p in Path(root).rglob("*")}


@pytest.mark.parametrize("newline", [b"\n", b"\r\n"])
def test_an_mbox(card, newline):
    foreign = HEADERS + encrypt(export(cards.issue(skip=9), "9D"))
    first, second = numbered(2)
    Path("in").write_bytes(source := as_mbox(first, PLAIN, foreign, second).replace(b"\n", newline))
    assert counts(decrypt("in", "--dry-run", pin="", code=1)) == (2, 1, 1)
    assert not card.pins and not card.sent(AUTHENTICATE)
    report = decrypt("in", "-o", "out", code=1)
    assert counts(report) == (2, 1, 1) and report["failures"][0]["message"] == 3
    assert (card.pins, len(card.sent(AUTHENTICATE))) == ([PIN], 2)
    result = Path("out").read_bytes()
    assert (
        as_mbox(PLAIN, foreign).replace(b"\n", newline) in result and result.count(b">From me") == 2
    )
    read = [each for each in mailbox.mbox("out") if "secret" in str(each.get_payload())]
    assert [each["Message-ID"][1] + each["Status"] for each in read] == ["0RO", "1RO"]
    assert Path("in").read_bytes() == source and Path("out").stat().st_mode & 0o777 == 0o600


def test_a_maildir_and_a_thunderbird_tree(card):
    folder = mailbox.Maildir("Maildir")
    message = mailbox.MaildirMessage(numbered(1)[0])
    message.set_subdir("cur")
    message.set_flags("RS")
    message.set_date(1_100_000_000)
    folder.add(message)
    Path("Mail/Inbox.sbd").mkdir(parents=True)
    Path("Mail/Inbox.sbd/Älter").write_bytes(
        as_mbox(*numbered(2)).replace(SEPARATOR, b"From - Tue\n")
    )
    for name, data in (("Inbox", b""), ("Inbox.msf", b"index"), ("rules.dat", b"\0rules")):
        Path("Mail", name).write_bytes(data)
    Path("Mail/loop").symlink_to(".")
    assert counts(decrypt("Maildir", "Mail", "-o", "out")) == (3, 0, 0)
    (result,) = mailbox.Maildir("out/Maildir", create=False)
    assert (result.get_flags(), result.get_date()) == ("RS", 1_100_000_000) and "secret" in str(
        result
    )
    assert set(tree("out/Mail")) == {"Inbox", "Inbox.sbd", "Inbox.sbd/Älter", "rules.dat"}
    assert all(path.stat().st_mode & 0o077 == 0 for path in Path("out").rglob("*"))


def test_nothing_is_overwritten_unasked(card):
    Path("in").mkdir()
    Path("in/a").write_bytes(message := numbered(1)[0])
    Path("out").write_text("mine")
    Path("link").symlink_to("in/a")
    assert "exists" in cli("decrypt", "in/a", "-o", "out", code=1).err
    for source, output in (("in/a", "in/a"), ("in/a", "link"), ("in/a", "in"), ("in", "in/sub")):
        assert "part of the input" in cli("decrypt", source, "-o", output, "--force", code=1).err
    assert (Path("out").read_text(), tree("in")) == ("mine", {"a": message})
    assert counts(decrypt("in/a", "-o", "out", "--force")) == (1, 0, 0)


def test_a_wrong_pin_stops_the_run(card):
    Path("in").write_bytes(as_mbox(*numbered(5)))
    done = cli("decrypt", "in", "-o", "out", env={"PIVP11_PIN": "654321"}, code=1)
    assert "PIN is wrong (tries left: 2)" in done.err and card.pins == ["654321"]
    assert "--pin-file" in cli("decrypt", "in", "-o", "out", code=1).err
    card.state.secrets[0x80].tries = 1
    assert "one try left" in cli("decrypt", "in", "-o", "out", env={"PIVP11_PIN": PIN}, code=1).err
    assert (
        card.pins == ["654321"] and not Path("out").exists() and not list(Path().glob(".pivp11*"))
    )


@pytest.mark.parametrize("form", ["mbox", "folder"])
@pytest.mark.parametrize("mishap", ["pull", "interrupt", "kill", "full disk"])
def test_resume(card, pcscd, form, mishap):
    messages = [HEADERS + encrypt(export(cards.issue(skip=9), "9D")), *numbered(8)]
    Path("in").mkdir()
    for number, data in enumerate([as_mbox(*messages)] if form == "mbox" else messages):
        Path("in", str(number)).write_bytes(data)
    decrypt("in", "-o", "expected", code=1)
    card.clear()
    Path("disk").mkdir()
    run(
        "mount",
        "-t",
        "tmpfs",
        "-o",
        "size=24k" if mishap == "full disk" else "size=1m",
        "none",
        "disk",
    )
    signalled = threading.Event()

    def disturb(command, normal):
        if len(card.sent(AUTHENTICATE)) == 4 and not signalled.is_set():
            signalled.set()
            if mishap == "pull":
                pcscd.pull()
            elif mishap != "full disk":
                process.send_signal(signal.SIGINT if mishap == "interrupt" else signal.SIGKILL)
        return normal(command)

    card.on_command = disturb
    command = [Path(sys.executable).with_name("pivp11"), "decrypt", "in", "-o", "disk/out"]
    process = subprocess.Popen(
        command,
        env=os.environ | {"PIVP11_PIN": PIN},
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    errors = process.communicate()[1].decode()
    assert (
        process.returncode
        and "Traceback" not in errors
        and ("--resume" in errors or mishap == "kill")
    )
    whole = tree("expected")
    for name, data in tree("disk/out").items():
        if name.endswith(".part") and mishap != "kill":
            assert whole["0"].startswith(data + SEPARATOR) or data in whole.values()
        assert name.startswith(".pivp11") or data == whole[name]
    run("mount", "-o", "remount,size=1m", "disk")
    if mishap == "pull":
        pcscd.insert(card)
    assert counts(decrypt("in", "-o", "disk/out", "--resume", code=1)) == (8, 0, 1)
    # Two are opened again at most: the one being written, and the one that the card had meanwhile.
    assert tree("disk/out") == whole and len(card.sent(AUTHENTICATE)) <= 8 + 2
    run("umount", "disk")


def test_a_message_over_the_limit_is_copied(monkeypatch):
    monkeypatch.setattr(splitting, "MAX_SIZE", 300)
    Path("in").write_bytes(source := as_mbox(PLAIN, PLAIN * 9, PLAIN))
    written, job = [], runner.Run(Opener(Keyring([])), lambda _: None)
    job.go(Layout((Path("in"),), None), written.append)
    assert b"".join(written) == source and counts(vars(job.report)) == (0, 2, 1)


def test_memory_is_flat(embed):
    export(embed(cards.issue(algorithm="P-256")), "9D")
    one = as_mbox(HEADERS + encrypt("9D.pem", content=LETTER * 100))
    peaks = []
    for count in (1000, 10_000):
        Path("in").write_bytes(one * count)
        peaks.append(peak_mebibytes("in", "-o", count))
    assert Path("10000").read_bytes().count(SEPARATOR) == 10_000 and peaks[1] < peaks[0] + 2


def test_resume_trusts_only_what_its_own_run_wrote(card):
    Path("in").write_bytes(as_mbox(*numbered(2)))
    decrypt("in", "-o", "out")
    assert "exists" in cli("decrypt", "in", "-o", "out", "--resume", code=1).err
    again = "in", "-o", "out", "--force", "--to", "card"
    decrypt(*again, pin="654321", code=1)
    assert (
        counts(decrypt(*again, "--resume")) == (2, 0, 0)
        and b"secret" not in Path("out").read_bytes()
    )


def test_resume_is_advised_only_where_it_would_help(card):
    Path("a.pst").write_bytes(pst(("Inbox", [outlook.smime("x", sealed(1, "-outform", "DER"))])))
    opening = "decrypt", "a.pst", "-o", "out.mbox", "--key", key_file()
    assert "will be a folder" in cli(*opening).err
    for options in ((), ("--resume",)):
        said = cli(*opening, *options, code=1).err
        assert "add --force" in said and "--resume" not in said
    Path("in").write_bytes(as_mbox(LETTER, *numbered(2)))
    Path("out").touch()
    decrypt("in", "-o", "out", "--force", pin="654321", code=1)
    assert "--resume to carry on" in cli("decrypt", "in", "-o", "out", code=1).err
    said = cli("decrypt", "in", "-o", "out", "--force", "--resume", "--to", "card", code=1).err
    assert "other options" in said and "--resume" not in said


def test_a_run_names_the_certificates_whose_keys_it_lacked(card):
    Path("in").write_bytes(sealed(1))
    assert "Missing: serial" in cli("decrypt", "in", "-o", "out", code=1).out


def test_odd_outputs(card):
    Path("in").write_bytes(numbered(1)[0])
    os.mkfifo("pipe")
    assert "not a regular file" in cli("decrypt", "in", "-o", "pipe", "--force", code=1).err
    decrypt("in", "-o", "folder/")
    assert b"secret" in Path("folder/in").read_bytes()


def test_on_a_terminal(card):
    Path("in").write_bytes(encrypt("82.pem", content=LETTER + b"\x1b]0;title\x07"))
    code, seen = converse("decrypt", "in", "-o", "-", answers=[("PIN (tries left: 3): ", PIN)])
    assert code == 0 and "\\x1b]0;title" in seen and "\x1b" not in seen
    code, seen = converse("decrypt", "in", "-o", "out", answers=[("PIN (tries left: 3): ", PIN)])
    assert code == 0 and "Reading" in seen and PIN not in seen
