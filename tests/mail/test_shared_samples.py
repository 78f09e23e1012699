"""Files that other programs wrote, where ../shared has them. The other tests make their own."""

from pathlib import Path

import pytest

from support.mail import body, counts, decrypt, files_in, messages_in, parsed, read_files
from support.tools import ROOT

SHARED = ROOT.parent / "shared/mail"
pytestmark = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/mail is not here")
# The letters that become a message's own body, and those that become attached messages.
LETTERS = {
    "control.eml": ([1], []),
    "01-exchange-from.mbox": ([1, 2, 3], []),
    "02-two-keys.mbox": ([1, 2], []),
    "04-winmail.eml": ([1], []),
    "04-winmail-damaged.eml": ([1], []),
    "04-attached-msg.eml": ([], [1]),
    "04-attached-eml.eml": ([], [1]),
    "04-readpst-triple.mbox": ([2], []),
    "05-readpst.mbox": ([1], []),
    "05-msgconvert.eml": ([1], []),
    "06-readpst-forwarded.mbox": ([], [3]),
    "08-digest.eml": ([], [1, 2]),
    "08-cr.mbox": ([1, 2], []),
    "08-utf16.mbox": ([1, 2], []),
    "09-apple/Messages/1.eml": ([1], []),
    "10-protected-v1.eml": ([1], []),
    "10-rfc9788.eml": ([1], []),
    "11-letter.eml": ([1], []),
    "11-archive.pst.sbd/Inbox": ([1, 2], [3]),
    "11-archive.ost.sbd/Sent Items": ([4], []),
}


def load(path):
    data = Path(path).read_bytes()
    return messages_in(path) if data.startswith(b"From ") else [parsed(data)]


def attached(message):
    return [p.get_content() for p in message.walk() if p.get_content_type() == "message/rfc822"]


def letters(messages):
    found = [each for each in messages if each.get_body() and "secret of" in body(each)]
    assert all(each["Subject"] == f"Letter {body(each)[-2]}" for each in found)
    assert not any(each.is_attachment() for each in found)
    return [int(body(each)[-2]) for each in found]


def keys(*names, password=SHARED / "password.txt"):
    return (
        *(word for name in names for word in ("--key", SHARED / name)),
        "--password-file",
        password,
    )


def test_mail_as_converters_and_clients_leave_it():
    inputs = [p for p in SHARED.glob("[01c]*") if not p.name.endswith((".p12", ".pem"))]
    report = decrypt(*inputs, "-o", "out", *keys("02-two-keys.p12", "07-explicit-curve.p12"))
    assert counts(report) == (38, 4, 0)
    for name, (own, inner) in LETTERS.items():
        messages = load(f"out/{name}")
        assert letters(messages) == own
        assert letters([each for message in messages for each in attached(message)]) == inner
    for name, data in read_files("out/03-maildir").items():
        assert f",S={len(data)},W={len(data) + len(data.splitlines())}" in name
    document = "09-stray-document/notes.docx"
    assert Path("out", document).read_bytes() == (SHARED / document).read_bytes()


@pytest.mark.parametrize(
    "name",
    ["02-two-keys.pem", "07-armoured.p12.pem", "07-wrong-crt.p12", "07-loose-certificate.p12"],
)
def test_key_files(name):
    mail, number = ("02-two-keys.mbox", 2) if "two" in name else ("control.eml", 1)
    assert counts(decrypt(SHARED / mail, "-o", "out", *keys(name))) == (number, 0, 0)


def test_files_from_outlook_and_apple_mail():
    Path("password").write_text("letmein")
    key = keys("outside/simple-java-mail-keystore.p12", password="password")
    inputs = [p for p in SHARED.glob("outside/*") if p.suffix not in (".p12", ".txt")]
    assert counts(decrypt(*inputs, "-o", "out", *key)) == (3, 14, 0)
    (sent,), (saved,) = load("out/encrypted.eml"), load("out/encrypted (2).eml")
    files = [[p.get_content() for p in m.walk() if p.get_filename()] for m in (sent, saved)]
    assert body(saved).startswith("This is an encrypted message")
    assert files[0] == files[1] and len(files[0]) == 2
    (alpha,) = load(next(p for p in Path("out/nested.pst.sbd").iterdir() if p.stat().st_size))
    assert [each["Subject"] for each in attached(alpha)] == ["Beta", "Gamma", "Delta"]
    seven = load("out/tika-mail.pst.sbd/Début du fichier de données Outlook")
    assert [each["Subject"] for m in seven for each in attached(m)] == ["First email"]
    bodies = load("out/tika-body-types.pst.sbd/Inbox.sbd/tmp")
    assert (len(seven), len(bodies)) == (7, 4) and all(map(body, bodies))


def test_embedded_objects_code_pages_and_other_exports():
    inputs = SHARED.glob("more/[1-6]*")
    report = decrypt(*inputs, "-o", "out", *keys("key.pem"), code=1)
    assert counts(report) == (7, 5, 2) and len(report["still_encrypted"]) == 3
    causes = " ".join(sorted(each["cause"] for each in report["failures"]))
    assert "Notes database" in causes and '"plan.pdf"' in causes
    (file,), (named,) = load("out/1-embedded-file.eml"), load("out/4-named-p7m.eml")
    assert files_in(file) == {"notes.txt": b"The text of the embedded file."}
    assert files_in(named)["totals.csv"].endswith(b"\r\n") and "report.pdf" in files_in(named)
    assert "בוקר טוב" in load("out/5-html-38598.eml")[0].get_body().get_content()
    assert load("out/5-thai-subject.eml")[0]["Subject"] == "สวัสดี"
    assert letters(load("out/3-mac.olm.sbd/Inbox")) == [1]
