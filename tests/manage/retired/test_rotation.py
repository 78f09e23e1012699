"""Retiring keys, as in NISTIR 7676, and with the card pulled at every APDU."""

import hashlib
import itertools
import shutil
from dataclasses import astuple
from datetime import UTC, datetime
from pathlib import Path

import pytest
from click.testing import CliRunner
from cryptography import x509

from pivp11.card.credential import TouchRule
from pivp11.cli.main import main
from pivp11.errors import CardRemoved
from pivp11.iso7816 import tlv
from pivp11.piv.standard import slots
from pivp11.virtual import state as card_state
from pivp11.virtual.reader import VirtualConnection
from support import cards
from support.cards import certificate_of
from support.checks import tool_decrypts
from support.mail import LETTER, encrypt, export, opened
from support.managing import ADMIN_KEY, certify, edit, history_of, keys_of
from support.retired import HistoryFile, id_of, off_card
from support.tools import PIN, cli, opensc

# The month and year of each key's certificate.
TABLE_3 = {
    "82": "01/09",
    "83": "05/07",
    "84": "03/08",
    "92": "10/06",
    "93": "04/07",
    "94": "11/05",
    "95": "05/05",
}
TABLE_5 = TABLE_3 | {"83": "05/09", "95": "05/07"}
TABLE_6 = TABLE_3 | {"83": "05/09", "91": "05/07"}


def table_3(algorithm="RSA-2048"):
    """The card, its history file, and the date of each of its keys."""
    issuer = cards.new_issuer("yubikey", algorithm=algorithm)
    state, dates = issuer.issue(), {}
    for name, date in (TABLE_3 | {"9D": "05/09"}).items():
        start = datetime.strptime(date, "%m/%y").replace(tzinfo=UTC)
        issuer.add_key(state, slots.BY_NAME[name], start=start)
        dates[keys_of(state)[name]] = date
    return state, off_card(state, ["82", "83", "84"], ["92", "93", "94", "95"]), dates


@pytest.mark.parametrize(
    ("options", "table"),
    [
        (("--drop-oldest", "--force"), TABLE_5),
        (("--on-card", "3"), TABLE_6),
        ((), TABLE_3 | {"85": "05/09"}),
    ],
)
def test_tables_5_and_6(insert, home, options, table):
    state, file, dates = table_3()
    insert(state)
    mail = [encrypt(export(state, slot), "-outform", "DER") for slot in ("9D", "83")]
    Path("file").write_bytes(file)
    cli("history", "import", "file")
    edit("history", "rotate", *options)
    assert {slot: dates[key] for slot, key in keys_of(state).items() if key in dates} == table
    on_card = sum(slot < "90" for slot in table)
    known = history_of(state)
    assert (known.on_card, known.off_card) == (on_card, len(table) - on_card)
    assert [opened(each, "--offline") for each in mail] == [LETTER, LETTER]
    retired = next(slot for slot in table if table[slot] == "05/09")
    assert tool_decrypts(state, retired, id_of(retired), module=opensc())
    assert tool_decrypts(state, "9D", "03", module=opensc())

    url = edit("history", "export", "-o", "exported", "--update-card").out.strip()
    exported = Path("exported").read_bytes()
    assert url == history_of(state).url and url.endswith(
        hashlib.sha256(exported).hexdigest().upper()
    )
    assert url == known.url or not options
    listed = {
        e["reference"].native.hex().upper(): e["certificate"] for e in HistoryFile.load(exported)
    }
    assert {slot: f"{each.not_valid_before:%m/%y}" for slot, each in listed.items()} == table
    # OpenSC reads the file from its cache folder, under the name in the URL.
    (home / ".cache/opensc").mkdir(parents=True, exist_ok=True)
    (home / ".cache/opensc" / url[-64:]).write_bytes(exported)
    assert tool_decrypts(state, "95", "24", module=opensc())


def test_dropping_a_key_must_be_meant(embed):
    state, file, _ = table_3("P-256")
    embed(state)
    assert "history fetch" in edit("history", "rotate", "--drop-oldest", "--force", code=1).err
    Path("file").write_bytes(file)
    cli("history", "import", "file")
    assert (
        "destroys the P-256 key in slot 95"
        in edit("history", "rotate", "--drop-oldest", code=1).err
    )
    assert keys_of(card_state.load("card.json")) == keys_of(state)


def test_an_older_yubikey_rotates_from_escrow(insert):
    state = cards.issue("yubikey")
    state.firmware = b"\4\3\7"
    insert(state)
    mail = encrypt(export(state, "9D"), "-outform", "DER")
    assert "history add" in edit("history", "rotate", code=1).err
    edit("history", "add", "9D.pem")
    edit("history", "rotate", "--key", export(cards.issue(skip=20), "9D", "new.pem"))
    assert opened(mail) == opened(encrypt("new.pem", "-outform", "DER")) == LETTER


JOBS = {
    "rotate": ("history", "rotate"),
    "rotate to an imported key": ("history", "rotate", "--key", "new.pem"),
    "table 5": ("history", "rotate", "--drop-oldest", "--force"),
    "table 6": ("history", "rotate", "--on-card", "3"),
    "add": ("history", "add", "new.pem"),
    "add, no metadata": ("history", "add", "new.pem"),
    "rotate, no metadata": ("history", "rotate"),
    "rotate, no move": ("history", "rotate", "--key", "new.pem"),
}


@pytest.mark.parametrize("job", JOBS)
def test_a_card_pulled_after_any_apdu(in_memory, embed, home, monkeypatch, job):
    start, file, _ = table_3("P-256")
    Path("file").write_bytes(file)
    Path("admin").write_text(ADMIN_KEY)
    export(cards.issue(skip=30, algorithm="P-256"), "9D", "new.pem")
    monkeypatch.setenv("PIVP11_PIN", PIN)
    if ", no " in job:
        start.firmware = b"\4\3\7" if "metadata" in job else b"\5\4\3"
    embed(start)
    cli("history", "import", "file")
    if job.startswith("rotate, no"):
        edit("history", "add", export(start, "9D"))
        start = card_state.load("card.json")
    shutil.copytree(home, "saved home")
    old = set(keys_of(start).values())
    kept = old - {keys_of(start)["95"]} if job == "table 5" else old
    transmit, budget = VirtualConnection.transmit, [0]

    def pulled(self, apdu):
        answer = transmit(self, apdu)  # the card does its part, and the reply is lost
        budget[0] -= 1
        if budget[0] == 0:
            raise CardRemoved
        return answer

    def attempt(apdus):
        budget[0] = apdus
        result = CliRunner().invoke(
            main, [*JOBS[job], "--admin-key-file", "admin"], catch_exceptions=False
        )
        assert result.exit_code == 0 or (apdus > 0 and "was removed" in result.output), (
            result.output
        )
        return result.exit_code == 0

    def outcome():
        state = card_state.load("card.json")
        layout = {slot: key if key in old else "new" for slot, key in keys_of(state).items()}
        for slot in (each for each in layout if cards.tag_of(each) in state.objects):
            shown = x509.load_der_x509_certificate(certificate_of(state, slot)).public_key()
            assert shown == cards.public_of(state, slot)
        return layout, history_of(state), set(state.objects)

    monkeypatch.setattr(VirtualConnection, "transmit", pulled)
    attempt(-1)
    expected = outcome()
    for apdus in itertools.count(1):
        shutil.rmtree(home)
        shutil.copytree("saved home", home)
        embed(start)
        if attempt(apdus):
            break
        assert kept <= set(keys_of(card_state.load("card.json")).values())
        attempt(-1)
        assert outcome() == expected, apdus
    assert apdus > 30 and outcome() == expected


def test_mail_to_a_replaced_certificate_still_opens(embed):
    state = cards.issue("yubikey")
    state.keys[0x9D].touch = TouchRule.CACHED
    embed(state)
    first = encrypt(export(state, "9D"), "-outform", "DER")
    edit("history", "add", "9D.pem")
    certify(cards.public_of(state, "9D"))
    edit("cert", "import", "9D", "issued.pem", "--force")
    renewed = encrypt("issued.pem", "-outform", "DER")
    edit("history", "rotate")
    after = card_state.load("card.json")
    assert certificate_of(after, "82") == certificate_of(state, "9D")
    assert opened(first) == opened(renewed) == LETTER and after.keys[0x9D].touch is TouchRule.CACHED


def test_a_stale_certificate_does_not_speak_for_the_key(embed):
    state = cards.issue("yubikey")
    state.firmware = b"\4\3\7"
    embed(state)
    edit("history", "add", export(state, "9D"))
    state = card_state.load("card.json")
    state.keys[0x9D] = cards.issue(skip=20).keys[0x9D]
    embed(state)
    for arguments in (("history", "rotate"), ("key", "import", "9D", "9D.pem")):
        assert "destroys the key in slot 9D" in edit(*arguments, code=1).err
    assert keys_of(card_state.load("card.json")) == keys_of(state)


def test_a_rotation_resumed_after_another_change(insert):
    card = insert(cards.issue("yubikey"))
    card.on_command = lambda c, normal: cards.refuse(0x6F00) if c.ins == 0x47 else normal(c)
    edit("history", "rotate", code=1)
    card.on_command = lambda command, normal: normal(command)
    edit("history", "add", export(cards.issue(skip=20), "9D"))
    edit("history", "rotate")
    assert history_of(card.state).on_card == 2 and 0x9D in card.state.keys


def test_a_dropped_keys_certificate_does_not_hide_the_next(embed):
    state, file, _ = table_3()
    state.objects[cards.tag_of("95")] = tlv.encode(
        0x53, tlv.encode(0x70, HistoryFile.load(file)[3]["certificate"].dump())
    )
    embed(state)
    mail = encrypt(export(state, "83"), "-outform", "DER")
    Path("file").write_bytes(file)
    cli("history", "import", "file")
    edit("history", "rotate", "--drop-oldest", "--force")
    assert cli("export", "certificate", "95", "--der").stdout == certificate_of(state, "83")
    assert opened(mail, "--offline") == LETTER


def test_a_bad_url_keeps_its_counts(embed):
    state = cards.issue("yubikey", retired=2)
    cards.put_history(state, b"\xc1\1\1\xc2\1\2" + tlv.encode(0xF3, b"https://history.invalid/x"))
    embed(state)
    edit("history", "repair")
    assert astuple(history_of(card_state.load("card.json"))) == (2, 2, "https://history.invalid/x")
    assert "cannot be used" in cli("history", "fetch", code=1).err
