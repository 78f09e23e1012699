"""Plain is a finding: a message that was parsed, and holds no ciphertext."""

import base64
import gzip
import quopri
import textwrap
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from support import outlook
from support.mail import (
    HEADERS,
    as_mbox,
    counts,
    encrypt,
    key_file,
    multipart,
    part,
    read_files,
    sealed,
    with_key,
    write_files,
    zipped,
)
from support.pst import pst
from support.tools import cli, run

NOTE, PLAIN = b"Content-Type: text/plain\n\nSee below.", HEADERS + b"\nHello.\n"
RPMSG = bytes.fromhex("76E80460C411E386") + bytes(range(200))
VERSION = part(b"Version: 1\n", b"application/pgp-encrypted")
NOTES = b"\x1a\0\0\4\0\0" + bytes(range(256))


@cache
def gnupg():
    """What GnuPG makes of one text, by its options."""
    forms = "-ea", "-e", "-ca", "-c", "-sa", "-sa -z0", "--clearsign", "--store -a", "-a --export"
    with TemporaryDirectory() as home:
        line = (
            "gpg",
            "--homedir",
            home,
            "--batch",
            "--pinentry-mode=loopback",
            "--passphrase=x",
            "--s2k-count=65536",
        )
        run(*line, "--passphrase=", "--quick-generate-key", "a@pivp11.example", "future-default")
        line += "-r", "a@pivp11.example", "--auto-key-locate=clear,local"
        made = {each: run(*line, *each.split(), stdin=b"Hello " * 40).stdout for each in forms}
        run("gpgconf", "--homedir", home, "--kill", "all")
    return made


def armour():
    return gnupg()["-ea"]


PGP = {
    "PGP/MIME": lambda: multipart(VERSION, b"\n" + armour()).replace(b"/mixed", b"/encrypted"),
    "as Exchange stores it": lambda: multipart(b"\n", VERSION, part(armour())),
    "inline": lambda: b"\nHello\n" + armour(),
    "with a header": lambda: b"\n" + armour().replace(b"-----\n", b"-----\nVersion: 1.4\n", 1),
    "with a wrapped header": lambda: b"\n" + armour().replace(b"-\n", b"-\nComment: a\nb c\n", 1),
    "on one line": lambda: (
        b"\n" + armour().replace(b"-\n", b"- Version: 1", 1).replace(b"\n", b" ")
    ),
    "to a passphrase": lambda: b"\n" + gnupg()["-ca"],
    "quoted": lambda: b"\n" + textwrap.indent(armour().decode(), "> ", bool).encode(),
    "quoted-printable": lambda: (
        b"Content-Transfer-Encoding: quoted-printable\n\n" + quopri.encodestring(armour())
    ),
    "in HTML": lambda: b"Content-Type: text/html\n\n" + armour().replace(b"\n", b"<br>"),
    "in UTF-16": lambda: multipart(NOTE, part(armour().decode().encode("utf-16"))),
    "a file": lambda: multipart(NOTE, part(gnupg()["-e"])),
    "a file to a passphrase": lambda: multipart(NOTE, part(gnupg()["-c"])),
    "in a zip": lambda: multipart(NOTE, part(zipped({"a.gpg": gnupg()["-e"]}))),
    "in a .msg": lambda: multipart(
        NOTE, part(outlook.msg(outlook.note("x", TEXT=armour().decode())))
    ),
    "in S/MIME": lambda: encrypt(key_file(), content=b"\r\n" + armour()),
}
RIGHTS = {
    "attached": lambda: multipart(NOTE, part(RPMSG)),
    "by its type": lambda: multipart(NOTE, part(b"new", b"application/x-microsoft-rpmsg-message")),
    "in winmail.dat": lambda: part(outlook.tnef(outlook.note("x", outlook.attachment("m", RPMSG)))),
    "a document": lambda: multipart(
        NOTE, part(outlook.compound_file({"DRMEncryptedTransform": {}}))
    ),
    "in a form": lambda: b'\n<input name="rpmsg" value="%b">' % base64.b64encode(RPMSG),
}
TALK = {
    "of armour": lambda: b"\nIt begins with\n-----BEGIN PGP MESSAGE-----\nand so on.\n" + b"a" * 50,
    "of rpmsg": lambda: b"Content-Class: rpmsg.message\n\nOpen message.rpmsg, multipart/encrypted.",
    **{name: lambda n=name: b"\n" + gnupg()[n] for name in ("-sa", "-sa -z0", "--clearsign")},
    **{name: lambda n=name: b"\n" + gnupg()[n] for name in ("--store -a", "-a --export")},
}


@pytest.mark.parametrize("form", PGP | RIGHTS)
def test_mail_that_is_encrypted_in_another_way_is_counted_apart(converts, form):
    report, _ = converts(data := HEADERS + (PGP | RIGHTS)[form]())
    (entry,) = report.still_encrypted
    assert counts(vars(report)) == (0, 0, 0) and entry["subject"] == "Old news"
    assert entry["opens_with"].startswith("GnuPG" if form in PGP else "Outlook")
    assert Path("out/in").read_bytes() == data or form == "in S/MIME"


@pytest.mark.parametrize("form", TALK)
def test_mail_that_only_speaks_of_it_or_is_only_signed_is_plain(converts, form):
    assert converts(HEADERS + TALK[form]())[0].plain == 1


def test_they_are_found_in_a_pst_and_named_in_the_summary():
    protected = outlook.attachment("message.rpmsg", RPMSG)
    items = [
        outlook.note("Rights", protected),
        outlook.note("Task", protected, kind="IPM.Task"),
        outlook.smime("PGP", PGP["PGP/MIME"](), "IPM.Note.SMIME.MultipartSigned"),
    ]
    Path("in").write_bytes(pst(("Inbox", items)))
    *lines, last = cli("decrypt", "in", "-o", "out", "--key", key_file()).out.splitlines()
    assert last == "0 opened, 0 plain, 0 failed; 3 still encrypted in another way"
    assert '"Rights"' in lines[0] and "Office opens it" in lines[0] and "GnuPG" in lines[2]


OTHER_FILES = {
    "empty.mbox": b"",
    "archive_browser.html": b"<!DOCTYPE html><html><body>Your data</body></html>",
    "settings.json": b'{\n "from": "a",\n "to": "b"\n}',
    "contacts.vcf": b"BEGIN:VCARD\nVERSION:3.0\nFN:A\nN:A\nX-TEL:1\nEND:VCARD\n",
    "calendar.ics": b"BEGIN:VCALENDAR\nVERSION:2.0\nX-WR-CALNAME:a\nSTATUS:x\nEND:VCALENDAR\n",
    "changes.txt": b"Date: 2014\nStatus: done\n\nA log.\n",
    "prose.txt": b"From the start, it rained.\n",
    "empty.zip": zipped({}),
    "takeout.zip": zipped({"Takeout/archive_browser.html": "<html>", "Takeout/a.json": "{}"}),
    "log.gz": gzip.compress(b"x"),
    "a.doc": outlook.compound_file({"WordDocument": b"x"}),
}
HEADLESS = bytes(512) + pst(("Inbox", [outlook.note("x")]))[512:]
MAILBOXES = {
    "mail.nsf": (NOTES, "In Notes"),
    "renamed": (NOTES, "In Notes"),
    "notes.zip": (zipped({"a": NOTES}), "In Notes"),
    "Inbox.dbx": (bytes.fromhex("CFAD12FEC5FD746F") + bytes(99), "Outlook Express"),
    "headless": (HEADLESS, "scanpst"),
    "zeros.OST": (bytes(30_000), "scanpst"),
    "empty.pst": (b"", "export the mail again"),
    "a.olk15Message": (b"\xd0\x0d" + bytes(99), ".olm"),
    "message_00000.xml": (outlook.mac_message(Subject="x").encode(), ".olm itself"),
}


@pytest.mark.parametrize("name", OTHER_FILES)
def test_an_input_that_gave_no_mail_says_so(converts, name):
    report, _ = converts(OTHER_FILES[name], name)
    (failure,) = report.failures
    assert counts(vars(report)) == (0, 0, 1) and "Export the mail" in failure["cause"]
    assert read_files("out") == {name: OTHER_FILES[name]} and report.no_mail == [name]


def test_beside_mail_other_files_are_copied_and_named():
    write_files("in", OTHER_FILES | {"box": as_mbox(PLAIN, HEADERS + sealed(1))})
    write_files(".", {"extra.html": b"<html>"})
    report = with_key("in", "extra.html", "-o", "out")
    assert counts(report) == (1, 1, 0) and report["no_mail"] == ["extra.html"]
    assert set(report["other_files"]) == {"extra.html", *(f"in/{name}" for name in OTHER_FILES)}
    assert OTHER_FILES.items() <= read_files("out/in").items()


@pytest.mark.parametrize("name", MAILBOXES)
def test_a_mailbox_that_is_not_read_fails_and_says_how_to_export_it(name):
    data, words = MAILBOXES[name]
    write_files("in", {name: data, "letter": PLAIN})
    report = with_key("in", "-o", "out", code=1)
    assert counts(report) == (0, 1, 1) and words in report["failures"][0]["cause"]
    assert read_files("out").get(name, read_files("out").get(f"{name}/a")) in (data, NOTES)


def test_an_outlook_file_that_is_whole_and_has_no_mail_says_so():
    Path("in").write_bytes(pst(("Inbox", [])))
    assert "in: No mail was found" in cli("decrypt", "in", "-o", "out", "--key", key_file()).out
