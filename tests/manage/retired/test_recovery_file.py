"""`history add` with a file of many keys."""

from pathlib import Path

from pivp11.virtual import state as card_state
from support import cards
from support.mail import LETTER, encrypt, export, opened
from support.managing import edit, history_of, keys_of
from support.tools import openssl


def recovery_file(*names):
    Path("all.pem").write_bytes(b"".join(Path(name).read_bytes() for name in names))
    return "all.pem"


def test_every_key_is_added_once_with_every_certificate(embed):
    state = embed(cards.issue("yubikey", retired=1, algorithm="P-256"))
    old = cards.issue(retired=2, algorithm="P-256", skip=20)
    files = export(old, "82", "a"), export(state, "82"), export(state, "9D"), export(old, "83", "b")
    openssl("req", "-x509", "-key", "a", "-subj", "/CN=Again", "-out", "again")
    said = edit("history", "add", recovery_file(*files, "again")).out
    assert said.count("already") == 2 and "Key 4 of 4 is retired key 84." in said
    after = card_state.load("card.json")
    assert keys_of(after) == keys_of(state) | {"83": keys_of(old)["82"], "84": keys_of(old)["83"]}
    assert history_of(after).on_card == 3
    for name in ("a", "again", "b"):
        assert opened(encrypt(name, "-outform", "DER")) == LETTER
    assert edit("history", "add", "all.pem").out.count("already") == 4


def test_nothing_is_written_unless_all_keys_fit(embed):
    state = embed(cards.issue("yubikey", retired=19, algorithm="P-256"))
    old = cards.issue(retired=2, algorithm="P-256", skip=30)
    done = edit("history", "add", recovery_file(export(old, "82"), export(old, "83")), code=1)
    after = card_state.load("card.json")
    assert "2 new keys, and the card has room for 1" in done.err
    assert (keys_of(after), after.objects) == (keys_of(state), state.objects)
