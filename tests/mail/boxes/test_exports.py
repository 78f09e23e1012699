"""Mailboxes as programs export them, and archives of those."""

import bz2
import gzip
import io
import json
import lzma
import plistlib
import tarfile
from pathlib import Path
from random import Random

import pytest
from compressed_rtf import compress

from pivp11.errors import CardRemoved
from pivp11.mail.boxes import mbox
from pivp11.mail.buffers import windows
from pivp11.mail.detect import input_stream
from pivp11.mail.opening.message import Opener
from pivp11.mail.run.inputs_and_outputs import Layout
from pivp11.mail.run.output_file import partial_path
from pivp11.mail.run.report import Listing
from pivp11.mail.run.runner import Run
from support import outlook
from support.mail import (
    HEADERS,
    as_mbox,
    body,
    counts,
    decrypt,
    key_file,
    messages_in,
    multipart,
    parsed,
    part,
    read_files,
    sealed,
    tarred,
    with_key,
    write_files,
    zipped,
)
from support.pst import pst
from support.tools import openssl

MANGLED = 400
PLAIN = HEADERS + b"\nHello.\n"
EXCHANGE = b"/O=AGENCY/OU=EXCHANGE ADMINISTRATIVE GROUP (FYDIBOHF23SPDLT)/CN=RECIPIENTS/CN=A B"


def split(data, size):
    return [bytes(each.data) for each in mbox.pieces(windows(data, size), 1 << 20)]


@pytest.mark.parametrize(
    "sender",
    [
        EXCHANGE + b" Tue Mar  4 09:15:00 2014",
        EXCHANGE,
        b'"Smith, John Q CIV" Tue, 04 Mar 2014 09:15:00 +0000 (UTC)',
        b"John Smith 2014-03-04 09:15",
        b"1463@xxx Tue Mar 04 09:15:00 +0000 2014",
        b"- Tue",
        b"",
    ],
)
def test_each_separator_splits_and_prose_does_not(sender):
    prose = b"From 9:00 to 10:00\nAgenda: x\n\nFrom the desk of a@b:\nFrom: a\nTo: b\n\n"
    prose += b"From me\nPS: x\n"
    one = b"From " + sender + b"\n" + PLAIN + prose * 200 + b"\n"
    assert split(one * 3, 1000) == split(one * 3, 1 << 18) == [one] * 3


def test_a_name_alone_splits_before_a_header_that_a_program_wrote():
    prose = b"From the minutes\nFrom: a\nTo: b\nSubject: c\n\n"
    one = b"From Smith, John Q CIV\nMessage-ID: <1@pivp11.example>\n" + PLAIN + prose
    assert split(one * 3, 1000) == [one] * 3


def test_mail_with_the_name_of_an_index_is_kept():
    files = {"Work.msf": as_mbox(HEADERS + sealed(1)), "Inbox.msf": b"// <!-- <mdb:mork:z"}
    write_files("in", files | {"a.zip": zipped(files)})
    assert counts(with_key("in", "-o", "out")) == (2, 0, 0)
    assert sorted(read_files("out")) == ["Work.msf", "a.zip/Work.msf"]


def test_a_file_that_cannot_be_read_does_not_pass_for_an_index(keyring, monkeypatch):
    def refusing(path, *arguments, **options):
        if path.name == "Work.msf":
            raise PermissionError(13, "Permission denied")
        return usual(path, *arguments, **options)

    write_files("in", {"Work.msf": as_mbox(PLAIN), "a": PLAIN})
    usual = Path.open
    monkeypatch.setattr(Path, "open", refusing)
    run = Run(Opener(keyring), lambda _: None)
    run.go(Layout((Path("in"),), Path("out")), len)
    (failure,) = run.report.failures
    assert failure["file"] == "in/Work.msf" and "cannot be read" in failure["cause"]


def test_a_member_whose_date_is_no_number_opens():
    info, data = tarfile.TarInfo("a.eml"), HEADERS + sealed(1)
    info.size, info.pax_headers = len(data), {"mtime": "nan"}
    with tarfile.open("a.tar", "w") as archive:
        archive.addfile(info, io.BytesIO(data))
    assert counts(with_key("a.tar", "-o", "out")) == (1, 0, 0)


def test_mailboxes_as_old_systems_and_editors_save_them():
    text = as_mbox(HEADERS + sealed(1), PLAIN + "é\n".encode(), HEADERS + sealed(2)).decode()
    files = {
        name: text.encode(name) for name in ("utf-16", "utf-16-be", "utf-32", "utf-8", "utf-8-sig")
    }
    files |= {"cr": text.replace("\n", "\r").encode()}
    write_files("in", files)
    assert counts(with_key("in", "-o", "out")) == (12, 6, 0)
    assert read_files("out") == dict.fromkeys(files, Path("out/utf-8").read_bytes())
    assert len(messages_in("out/cr")) == 3


def test_maildir_sizes_are_true():
    write_files("in", {"cur/1.a,S=9,W=9:2,S": HEADERS + sealed(1), "new/2.a,S=9": PLAIN})
    with_key("in", "-o", "out")
    (name, data), plain = sorted(read_files("out").items())
    wide = len(data) + data.count(b"\n")
    assert (name, plain) == (f"cur/1.a,S={len(data)},W={wide}:2,S", ("new/2.a,S=9", PLAIN))


def test_apple_mail():
    def emlx(message):
        return b"%-10d\n" % len(message) + message + plistlib.dumps({"flags": 0x11})

    header = b"Content-Type: application/pkcs7-mime\nX-Apple-Content-Length: 9\n\n"
    files = {
        "Messages/1.emlx": emlx(HEADERS + sealed(1)),
        "Messages/2.partial.emlx": emlx(HEADERS + multipart(b"\n", header)),
        "Attachments/2/2/smime.p7m": sealed(2, "-outform", "DER"),
    }
    write_files("in", files)
    assert counts(with_key("in", "-o", "out")) == (3, 0, 0)
    for number in (1, 2):
        message = parsed(Path(f"out/Messages/{number}.eml").read_bytes())
        assert (body(message), message["X-Mozilla-Status"]) == (f"Secret {number}.", "0005")


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_an_archive_stays_inside_the_output(pack):
    mail, document = HEADERS + sealed(1), zipped({"[Content_Types].xml": "", "a": PLAIN})
    files = dict.fromkeys(
        ("../../up", "/root/x", "a\\..\\b", "a", ".pivp11-resume", "é" * 200), mail
    )
    files |= {"n.docx": document, "m.gz": gzip.compress(as_mbox(mail, PLAIN))}
    Path("in").write_bytes(pack(files | {"z": zipped({"p": pst(("In", []))})}))
    assert counts(with_key("in", "-o", "deep/out")) == (7, 1, 0)
    found = read_files("deep")
    names = "up", "root/x", "a/b", "a (2)", "_pivp11-resume", "é" * 110, "n.docx", "m", "z/p"
    assert set(found) == {f"out/{name}" for name in (*names, "z/p.sbd/In")}
    assert found["out/n.docx"] == document and b"Secret 1." in found["out/m"]


def test_compressed_mail_is_unpacked_and_other_files_are_copied():
    box = as_mbox(HEADERS + sealed(1))
    kept = {"a": PLAIN, "n.gz": gzip.compress(b"x"), "p.zip": zipped({"p": b"A: b\n" * 9})}
    packed = {"a.gz": gzip.compress(box), "b.bz2": bz2.compress(box), "c.xz": lzma.compress(box)}
    write_files("in", kept | packed)
    assert counts(with_key("in", "-o", "out")) == (3, 1, 0)
    with_key("in/a.gz", "-o", "one")
    assert read_files("out") == kept | dict.fromkeys(("a (2)", "b", "c"), Path("one").read_bytes())


def test_damage_and_bombs_fail_alone(keyring, monkeypatch):
    monkeypatch.setattr(input_stream, "EXPANSION_ALLOWED", 1 << 20)
    mail = HEADERS + sealed(1)
    data = bytearray(zipped({"bad": mail, "bomb": bytes(1 << 24), "good": mail}))
    data[60:70] = bytes(10)
    files = {"a.zip": data, "b.gz": gzip.compress(as_mbox(PLAIN + bytes(1 << 24)))}
    write_files("in", files | {"c.gz": gzip.compress(as_mbox(mail, PLAIN))[:-6]})
    run = Run(Opener(keyring), lambda _: None)
    run.go(Layout((Path("in"),), Path("out")), len)
    causes = {each["file"]: each["cause"][:13] for each in run.report.failures}
    assert causes == dict.fromkeys(("in/a.zip/bad", "in/c.gz"), "It is damaged") | dict.fromkeys(
        ("in/a.zip/bomb", "in/b.gz"), "It expands to"
    )
    assert run.report.opened == 2 and sum(map(len, read_files("out").values())) < 1 << 22


def test_mangled_input_never_ends_the_run(keyring):
    item = outlook.smime("x", sealed(1, "-outform", "DER", "-stream"))
    item = outlook.note("x", outlook.attachment("a", item), RTF=compress(rb"{\rtf1\u233?\'e9}"))
    mail, random = HEADERS + multipart(part(outlook.tnef(item))), Random(1)
    seeds = outlook.tnef(item), outlook.msg(item), zipped({"a/b": mail}), tarred({"a": mail})
    for number in range(MANGLED):
        data = bytearray(seeds[number % len(seeds)])
        places = [at for at, byte in enumerate(data) if byte not in (0, 0xFF)]
        for at in random.sample(places, 3):
            data[at] = random.choice([0, 0xFF, random.randrange(256)])
        write_files("in", {str(number): data})
    run = Run(Opener(keyring), lambda _: None)
    run.go(Layout((Path("in"),), None), len)
    assert run.report.opened and run.report.failed


class Pulled:
    """A keyring that serves so many times."""

    def __init__(self, keyring, times):
        self.keyring, self.left = keyring, times

    def find(self, recipients):
        self.left -= 1
        if self.left < 0:
            raise CardRemoved
        return self.keyring.find(recipients)


def test_resuming_at_every_point_of_every_kind(keyring):
    mail, item = HEADERS + sealed(1), outlook.smime("x", sealed(2, "-outform", "DER"))
    folders = ("A", [item, outlook.note("", kind="IPM.Task"), item]), ("B", []), ("C", [item])
    files = {"a.msg": outlook.msg(item), "b.pst": pst(*folders), "c,S=1": mail}
    files |= {"a.emlx": b"%d\n" % len(mail) + mail, "e.gz": gzip.compress(as_mbox(mail, mail))}
    inbox = "Local/com.microsoft.__Messages/In/"
    sealed_xml = outlook.mac_message(("smime.p7m", "p"))
    inside = {f"{inbox}1.xml": sealed_xml, f"{inbox}2.xml": sealed_xml, "a.xml": "<a/>"}
    files |= {"f.olm": zipped(inside | {"p": sealed(3, "-outform", "DER")})}
    write_files("in", files | {"d.zip": zipped({"a": as_mbox(mail, PLAIN, mail), "b": mail})})

    def go(output, times):
        run = Run(Opener(Pulled(keyring, times)), lambda _: None)
        run.go(Layout((Path("in"),), Path(output), resume=True), len)
        return {n: list(v) if isinstance(v, Listing) else v for n, v in vars(run.report).items()}

    expected = go("expected", 13)
    for _ in range(12):
        with pytest.raises(CardRemoved):
            go("out", 1)
    assert go("out", 1) == expected and read_files("out") == read_files("expected")


def test_a_run_of_the_first_release_is_resumed():
    first = as_mbox(HEADERS + sealed(1))
    write_files("in", {"a": PLAIN, "b": first + as_mbox(HEADERS + sealed(2))})
    write_files("out", {"a": b"done", partial_path(Path("b")).name: b"before\ntorn"})
    lines = [{"version": 1, "inputs": [str(Path("in").resolve())], "to": None}]
    for name, keys, read, written in (("a", [], len(PLAIN), 4), ("b", ["9D"], len(first), 7)):
        path = Path("in", name).absolute()
        stamp = [path.stat().st_size, path.stat().st_mtime_ns]
        place = {"messages": 1, "read": read, "written": written}
        lines.append(
            {"keys": keys, "failures": [], "source": str(path), "stamp": stamp, "place": place}
        )
    Path("out/.pivp11-resume").write_text("".join(json.dumps(line) + "\n" for line in lines))
    assert counts(with_key("in", "-o", "out", "--resume")) == (2, 1, 0)
    found = read_files("out")
    assert found["a"] == b"done" and found["b"].startswith(b"before\nFrom ")
    assert found["b"].count(b"Secret") == found["b"].count(b"Secret 2.") == 1 and len(found) == 2


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8-sig"])
def test_a_password_file_as_notepad_saves_it(encoding):
    openssl("pkcs12", "-export", "-in", key_file(), "-out", "key.p12", "-passout", "pass:Grüße")
    write_files(".", {"in": HEADERS + sealed(1), "password": "Grüße\r\n".encode(encoding)})
    line = "in", "-o", "out", "--key", "key.p12", "--password-file", "password"
    assert counts(decrypt(*line)) == (1, 0, 0)


def test_a_file_that_was_added_between_runs_hides_no_unfinished_one(keyring):
    def go(times):
        run = Run(Opener(Pulled(keyring, times)), lambda _: None)
        run.go(Layout((Path("in"),), Path("out"), resume=True), len)
        return run.report

    item = outlook.smime("x", sealed(2, "-outform", "DER"))
    for name in ("b.pst", "a.pst"):
        write_files("in", {name: pst(("A", [item]), ("B", [item] * 2))})
        with pytest.raises(CardRemoved):
            go(1)
    assert go(9).opened == b"".join(read_files("out").values()).count(b"Secret") == 6
