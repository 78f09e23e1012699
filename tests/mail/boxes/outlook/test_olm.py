"""The .olm that Outlook for Mac exports."""

from pathlib import Path

import pytest

from support.mail import (
    HEADERS,
    body,
    counts,
    files_in,
    key_file,
    letter,
    sealed,
    sign,
    tarred,
    zipped,
)
from support.outlook import SENT, mac_message

INBOX, WORK = "Local/com.microsoft.__Messages/Inbox/", "Accounts/Work/com.microsoft.__Messages/"
FILES = INBOX + "com.microsoft.__Attachments/"


def archive():
    whole = mac_message(
        ("é.pdf", FILES + "2"),
        Subject="Café",
        Body="<p>Olé</p>",
        HTMLBody="<p>Olé</p>",
        SentTime=SENT.isoformat()[:19],
        MessageID="1@pivp11.example",
    )
    return {
        INBOX + "message_00000.xml": mac_message(("smime.p7m", FILES + "1"), Subject="Sealed"),
        FILES + "1": sealed(1, "-outform", "DER"),
        INBOX + "message_00001.xml": whole,
        FILES + "2": b"%PDF",
        INBOX + "2014/message_00000.xml": mac_message(("smime.p7m", FILES + "3")),
        FILES + "3": sign(key_file(), letter(3)),
        WORK + "Sent/message_00000.xml": mac_message(Body="a <br> b", HTMLBody="a <br> b"),
        "Local/Address Book/Contacts.xml": "<contacts/>",
    }


def test_it_becomes_mail_with_its_folders_and_headers(converts):
    report, found = converts(zipped(archive()))
    assert counts(vars(report)) == (1, 3, 0) and len(report.other_files) == 1
    opened, whole = found["Inbox"]
    assert (opened["Subject"], opened["From"], body(opened)) == (
        "Sealed",
        "fr@pivp11.example",
        "Secret 1.",
    )
    assert [whole[name][:2] for name in ("To", "Cc", "Reply-To")] == ["to", "cc", "re"]
    assert (whole["Subject"], whole["Date"].datetime, whole["Message-ID"]) == (
        "Café",
        SENT,
        "<1@pivp11.example>",
    )
    assert whole.get_body().get_content() == "<p>Olé</p>" and files_in(whole) == {"é.pdf": b"%PDF"}
    assert found["Inbox.sbd/2014"][0].get_content_type() == "multipart/signed"
    assert body(found["Work.sbd/Sent"][0]) == "a <br> b"
    assert Path("out/Not mail/Local/Address Book/Contacts.xml").read_text() == "<contacts/>"


def test_one_with_only_plain_mail_is_found_inside_a_zip(converts):
    inner = zipped({INBOX + "message_00000.xml": mac_message(Body="Hello")})
    assert body(converts(zipped({"a.olm": inner}))[1]["a.olm.sbd/Inbox"][0]) == "Hello"


def test_characters_that_xml_forbids_lose_no_message(converts):
    text = mac_message(Body="a\x01@").replace("a\x01@", "a\x01&#2;&#xD83D;&#xDE00;&#60;")
    (message,) = converts(zipped({INBOX + "m.xml": text}))[1]["Inbox"]
    assert body(message) == "a\ufffd\ufffd😀<"


@pytest.mark.parametrize(
    "spoil",
    [
        lambda xml: xml[:-9],
        lambda xml: "x" + xml,
        lambda xml: '<!DOCTYPE a [<!ENTITY a "b">]>' + xml,
    ],
    ids=["cut", "no XML", "entities"],
)
def test_a_damaged_message_fails_alone_and_its_files_are_kept(converts, spoil):
    files, name = archive(), INBOX + "message_00001.xml"
    report, _ = converts(zipped(files | {name: spoil(files[name])}))
    assert counts(vars(report)) == (1, 2, 1)
    assert Path("out/Not mail", name).read_text() == spoil(files[name])
    assert Path("out/Not mail", FILES, "2").read_bytes() == b"%PDF"


def test_an_attachment_that_the_export_lacks_is_named(converts):
    files = archive()
    del files[FILES + "2"]
    (failure,) = converts(zipped(files))[0].failures
    assert '"é.pdf"' in failure["cause"]


@pytest.mark.parametrize("last", [INBOX + "message_00000.xml", "[Content_Types].xml"])
def test_a_tar_is_not_taken_for_the_zip_at_its_end(converts, last):
    files = {"letter": HEADERS + sealed(1), "last": zipped({last: mac_message(Body="x")})}
    assert body(converts(tarred(files, "w"))[1]["letter"][0]) == "Secret 1."
