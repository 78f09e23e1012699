"""Outlook's files, as Thunderbird's folders."""

import os
import sys
from pathlib import Path

import compressed_rtf
import pytest

from pivp11.mail.boxes.outlook import rtf
from support import outlook
from support.mail import (
    body,
    counts,
    key_file,
    letter,
    messages_in,
    parsed,
    read_files,
    sealed,
    sign,
    verified,
    with_key,
    write_files,
)
from support.outlook import attachment, note, smime
from support.pst import VERSIONS, pst
from support.tools import ROOT, cli, converse, run

PICTURE = bytes(range(256)) * 1200
WRAPPED = rb"{\rtf1\ansi\fromhtml1{\*\htmltag <p>}\htmlrtf x\htmlrtf0 Caf\'e9{\*\htmltag </p>}}"


def encrypted(number):
    return smime(f"Letter {number}", sealed(number, "-outform", "DER"))


def rich():
    picture = attachment("a.png", PICTURE, CONTENT_ID="one@x")
    forward = attachment("", note("Fw", attachment("", encrypted(3)), TEXT="Inner"))
    files = picture, attachment('é"\r\nX: y.pdf', b"%PDF"), forward
    html = b'<img src="cid:one@x">'
    return note(
        "Café\r\nBcc: x", *files, TEXT="Olé\r\nFrom here", HTML=html, FLAGS=0, FLAG_STATUS=2
    )


def check_rich(message):
    assert (message["Subject"], message["Bcc"]) == ("Café Bcc: x", None)
    assert (message["From"], message["Date"].datetime) == ("Ann <ann@pivp11.example>", outlook.SENT)
    assert message["To"].addresses[0].display_name == "Bo, Zoë"
    assert (message["X-Mozilla-Status"], message["Status"]) == ("0004", "O")
    assert body(message).replace(">", "") == "Olé\nFrom here"
    assert message.get_body(("related",)).get_payload(1).get_content() == PICTURE
    document, forward = message.iter_attachments()
    assert (document.get_content(), document["X"]) == (b"%PDF", None)
    assert body(next(forward.get_content().iter_attachments()).get_content()) == "Secret 3."


@pytest.mark.parametrize("tables", [True, False], ids=["tables", "bare"])
@pytest.mark.parametrize("form", VERSIONS)
def test_a_pst(form, tables):
    signed = smime("Signed", sign(key_file(), letter(4)), "IPM.Note.SMIME.MultipartSigned")
    inbox = [encrypted(1), rich(), ("2014", [encrypted(2), signed]), note("Bo", kind="IPM.Contact")]
    task = note("Task", attachment("", encrypted(5)), kind="IPM.Task")
    folders = ("Inbox", inbox), ("inbox", [task]), ("../..", []), ("Inbox.sbd", [])
    Path("in.pst").write_bytes(pst(*folders, form=form, tables=tables))
    assert counts(with_key("in.pst", "--dry-run")) == (4, 1, 0)
    report = with_key("in.pst", "-o", "out")
    assert counts(report) == (4, 1, 0)
    assert report["not_mail"] == [{"file": "in.pst/Inbox", "class": "IPM.Contact", "subject": "Bo"}]
    files = read_files("out")
    assert set(files) == {"Inbox", "Inbox.sbd/2014", "inbox (2)", "_._._", "Inbox_sbd"}
    first, second = messages_in("out/Inbox")
    assert (body(first), first["X-Mozilla-Status"], first["Status"]) == ("Secret 1.", "0001", "RO")
    check_rich(second)
    assert verified(files["Inbox.sbd/2014"].split(b"\nFrom - ")[1].partition(b"\n")[2]) == letter(4)
    assert "exists" in cli("decrypt", "in.pst", "-o", "out", "--key", "key.pem", code=1).err


def test_a_pst_among_other_files_on_a_pipe_and_to_a_new_key():
    data = pst(("Inbox", [encrypted(1)]))
    write_files("in", {"a.pst": data})
    assert counts(with_key("in", "-o", "moved", "--to", "key.pem")) == (1, 0, 0)
    assert set(read_files("moved")) == {"a.pst", "a.pst.sbd/Inbox"}
    assert b"Secret" not in read_files("moved")["a.pst.sbd/Inbox"]
    assert counts(with_key("moved", "-o", "out")) == (1, 0, 0)
    assert counts(with_key("-", "-o", "piped", stdin=data)) == (1, 0, 0)
    assert read_files("piped")["Inbox"].endswith(b"Secret 1.\n\n")
    code, seen = converse("decrypt", "in", "-o", "shown", "--key", "key.pem", answers=[])
    assert code == 0 and "100%" in seen


@pytest.mark.parametrize("wide", [True, False], ids=["Unicode", "ANSI"])
def test_a_msg(wide):
    compressed = compressed_rtf.compress(WRAPPED)
    items = {"a.msg": rich(), "b": note("x", RTF=compressed), "c.msg": note("", kind="IPM.Task")}
    files = {name: outlook.msg(item, wide) for name, item in items.items()}
    kept = {"a.eml": b"Subject: mine\n\n", "d.doc": outlook.compound_file({"WordDocument": b"x"})}
    write_files("in", files | kept)
    assert counts(with_key("in", "-o", "out")) == (1, 2, 0)
    found = read_files("out")
    check_rich(parsed(found.pop("a (2).eml")))
    assert parsed(found.pop("b.eml")).get_content() == "<p>Café</p>"
    assert found == kept | {"c.msg": files["c.msg"]}


def test_the_text_of_rtf():
    fonts = rb"{\rtf1\ansicpg1252{\fonttbl{\f1\fcharset128 X;}}{\*\other no}"
    text = rb"\{a\}\par {\f1\'93\'fa}\u8364?{\uc0\u-10179\u-8704}\tab\'e9}"
    assert rtf.content(fonts + text) == "{a}\n日€😀\té"


def test_attached_messages_with_one_number_are_not_confused():
    forwards = [note("Fw", attachment("", encrypted(number))) for number in range(3)]
    Path("in").write_bytes(pst(("Inbox", forwards), attached_number=0x7FFFE4))
    assert counts(with_key("in", "-o", "out")) == (3, 0, 0)
    inner = [next(each.iter_attachments()).get_content() for each in messages_in("out/Inbox")]
    assert list(map(body, inner)) == ["Secret 0.", "Secret 1.", "Secret 2."]


def test_a_damaged_item_fails_alone():
    items = [encrypted(1), note("Spoilt"), note("Empty", kind="IPM.Note.SMIME"), encrypted(2)]
    data = bytearray(pst(("Inbox", items)))
    heap = data.rindex(b"\xec\xbc", 0, data.index("Spoilt".encode("utf-16-le")))
    data[heap - 2 : heap + 10] = b"\xff" * 12
    Path("in").write_bytes(data)
    report = with_key("in", "-o", "out", code=1)
    assert counts(report) == (2, 0, 2) and [f["message"] for f in report["failures"]] == [2, 3]
    assert list(map(body, messages_in("out/Inbox"))) == ["Secret 1.", "", "Secret 2."]


def decrypt_with_search_path(path, **options):
    """As the Debian package's command does: a Python without pivp11, and a path set at start."""
    Path("a.pst").write_bytes(pst(("Inbox", [encrypted(1)])))
    script = f"import sys; sys.path[:0] = {path!a}; from pivp11.cli.main import main; main()"
    arguments = "decrypt", "a.pst", "-o", "out", "--key", key_file()
    return run(os.path.realpath(sys.executable), "-I", "-c", script, *arguments, **options)


def test_a_pst_opens_when_the_packages_are_in_a_private_folder():
    decrypt_with_search_path([str(ROOT / "src"), *sys.path])
    assert list(map(body, messages_in("out/Inbox"))) == ["Secret 1."]
