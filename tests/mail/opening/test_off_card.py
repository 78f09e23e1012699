"""Getting off-card certificates. Every address here is on loopback."""

import json
import time
from pathlib import Path

import pytest

from pivp11.keys.files import pem
from support import cards
from support.checks import decrypts
from support.mail import LETTER, encrypt, export, opened
from support.retired import MAIN_IDS, card_with, history_file, off_card, point_at
from support.tools import PIN, cli


@pytest.fixture
def issued(web, embed):
    state = card_with(["82", "83", "84", "94", "95"])
    export(state, "95")
    file = off_card(state, ["82", "83", "84"], ["94", "95"], web.host)
    web.answer = lambda request: file
    return embed(state), file


def missing():
    return json.loads(cli("history", "show", "--json").out)["missing"]


def test_fetch_stores_the_file_that_the_card_names(issued, web, p11):
    state, _ = issued
    assert p11.start().open().ids() == [*MAIN_IDS, "05", "06", "07"] and missing() == ["94", "95"]
    assert "history fetch" in cli("history", "show").out
    cli("history", "fetch", "--offline", code=1)
    assert not web.requests
    cli("history", "fetch")
    assert missing() == [] and decrypts(p11.start().open(login=True), state, "95", "24")
    assert len(web.requests) == 1 and "off-card" in cli("history", "show").out


def test_decrypt_fetches_only_when_it_must(issued, web):
    assert opened(encrypt(export(issued[0], "83"), "-outform", "DER")) == LETTER
    message = encrypt("95.pem", "-outform", "DER")
    assert opened(message, "--offline", code=1) == message and not web.requests
    assert opened(message) == opened(message) == LETTER and len(web.requests) == 1


def test_a_proxy_is_used(issued, web, embed):
    state, file = issued
    point_at(state, 3, 2, file, "127.0.0.1:9")
    embed(state)
    cli("history", "fetch", env={"http_proxy": f"http://{web.host}"})
    assert web.requests[0].startswith("http://127.0.0.1:9/")


def trickle(request):
    for _ in range(100):
        request.wfile.write(b"H")
        time.sleep(0.2)


def redirect(request):
    request.send_response(302)
    request.send_header("Location", f"file://{Path('95.pem').resolve()}")
    request.end_headers()


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda request: b"something else", "SHA-256"),
        (lambda request: request.send_error(404), "answered 404"),
        (lambda request: bytes(5_000_000), "larger than"),
        (lambda request: None, "closed connection"),
        (trickle, "within 2 seconds"),
        (redirect, "answered 302"),
    ],
)
def test_a_bad_download_stores_nothing(issued, web, home, p11, answer, cause):
    web.answer = answer
    assert cause in cli("history", "fetch", "--timeout", "2", code=1).err
    assert not (home / ".local").exists()
    assert decrypts(p11.start().open(login=True), issued[0], "82", "05")


@pytest.mark.parametrize("reference", ["9A", "90"])
def test_a_bad_key_reference_stores_nothing(embed, home, reference):
    state = card_with(["82"])
    Path("file").write_bytes(file := history_file({reference: cards.certificate_of(state, "82")}))
    point_at(state, 1, 1, file)
    embed(state)
    assert f"key reference {reference}" in cli("history", "import", "file", code=1).err
    assert not (home / ".local").exists()


def test_import_of_the_file(issued):
    Path("file").write_bytes(issued[1])
    assert "82, 83, 84, 94, 95" in cli("history", "import", "file").out and missing() == []


@pytest.mark.parametrize("algorithm", ["RSA-2048", "P-256"])
@pytest.mark.parametrize("profile", ["piv", "yubikey"])
def test_a_single_certificate_is_proved(embed, home, p11, profile, algorithm):
    state = card_with(["83", "84"], profile, algorithm=algorithm)
    der = cards.certificate_of(state, "84")
    Path("old.cer").write_text(pem.encode("CERTIFICATE", der).decode(), "utf-16")
    del state.objects[cards.tag_of("83")], state.objects[cards.tag_of("84")]
    embed(state)
    env = {"PIVP11_PIN": PIN} if profile == "piv" else {}
    stranger = export(cards.issue(skip=9, algorithm=algorithm), "9D")
    assert "nothing was stored" in cli("history", "import", stranger, env=env, code=1).err
    assert not (home / ".local").exists()
    assert "84" in cli("history", "import", "old.cer", env=env).out
    assert p11.start().open().certificate("07") == der
