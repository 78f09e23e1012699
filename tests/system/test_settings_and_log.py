import codecs
from pathlib import Path

import pytest

from support import cards
from support.checks import encrypted, signs
from support.retired import MAIN_IDS
from support.tools import cli

TEXT = '# café\nkeys = [\n  "9d",\n  "9A",\n]\n[program.other]\nkeys = ["9E"]\n'


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        codecs.BOM_UTF8 + TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
    ],
)
def test_however_it_was_saved(embed, p11, configure, data):
    embed()
    configure(data)
    assert p11.start().open().ids() == ["03", "01"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nkeep_pni = true", "line 2: keep_pni: no such setting; did you mean keep_pin"),
        ('cache = true\nkeep_pin = "no"', "line 2: keep_pin: must be true or false"),
        ("cache = true\n\nkeep_pin = False\n", "line 3: keep_pin: not valid TOML"),
        ('timeout = 5\n[program.ssh]\n#\ntimeout = [\n"x"]', "line 4: timeout: must be 1 to"),
        ('keys = ["9B"]', "line 1: keys: must list names"),
        ("version = 2", "line 1: version:"),
        ("program = 1", "line 1: program:"),
        (b"#\n# caf\xe9", "line 2: not UTF-8"),
    ],
)
def test_a_mistake_is_named_and_the_host_goes_on(embed, p11, configure, capfd, text, message):
    embed()
    configure(text)
    assert p11.start().open().ids() == MAIN_IDS
    assert message in capfd.readouterr().err and message in cli("doctor", code=1).out


def test_a_configuration_that_is_no_file(embed, p11, monkeypatch, capfd):
    embed()
    for path in ("/", "/dev/zero", "absent"):
        monkeypatch.setenv("PIVP11_CONFIG", path)
        assert p11.start().slots() == [0] and "ignored" in capfd.readouterr().err


def test_the_log_holds_no_secret(embed, p11, monkeypatch):
    state = embed(cards.issue(pin=b"91827364", holder="Private Person"))
    monkeypatch.setenv("PIVP11_LOG", "trace")
    session = p11.start().open().login("91827364")
    plain = b"the plain text of a message"
    assert session.decrypt(session.one("03"), encrypted(state, "9D", plain)) == plain
    assert signs(session, state, "9C", "02")
    log = Path("trace").read_text()
    assert "C_Login: CKR_OK" in log and "> 00 20 00 80 (8 bytes)" in log and "5C035FC10B" in log
    squeezed = log.lower().replace(" ", "")
    for secret in (b"91827364", plain[:8], b"Private"):
        assert secret.decode() not in log and secret.hex() not in squeezed
    assert max(map(len, log.splitlines())) < 100
    assert Path("trace").stat().st_mode & 0o077 == 0
