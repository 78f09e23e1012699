"""A token that another tool set up is managed with what that tool told its owner to keep."""

from pathlib import Path

import pytest
from cryptography import x509

from pivp11.card.credential import TouchRule
from pivp11.iso7816 import tlv
from pivp11.virtual.issuing import authority, extras
from pivp11.virtual.state import StoredKey
from support import cards
from support.desk import command
from support.fault_jobs import shows
from support.managing import ADMIN_KEY, history_of
from support.owning import NEW_KEY, blank, keep_unmarked, protect
from support.selftest import selftest
from support.tools import PIN, cli, run
from support.ykman import plug_in, ykman

OWN = "hunter22"


def age_plugin_yubikey(state):
    """The PUK is the PIN. Its key is in a retired slot, with no Key History and no CHUID."""
    protect(state).secrets[0x81].value = OWN.encode()
    key = cards.pooled_key("P-256", 70)
    state.keys[0x82] = StoredKey(key.pkcs8, touch=TouchRule.ALWAYS, generated=True)
    policy = x509.UnrecognizedExtension(x509.ObjectIdentifier("1.3.6.1.4.1.41482.3.8"), b"\2\2")
    made = authority.Authority("age identity").certify(key.public_key, "age identity", [policy])
    cards.put_certificate(state, "82", authority.der(made))


def windows_driver(state):
    """It blocks a PUK that is still the factory's, and says so in its flags."""
    protect(state).secrets[0x81].tries = 0
    state.objects[0x5FFF00] = bytes.fromhex("53058003810103")


def pivy(state):
    """Its key lies after the holder's name, with no flag."""
    stored = tlv.find(keep_unmarked(state).objects[0x5FC109], 0x53)
    state.objects[0x5FC109] = tlv.encode(0x53, tlv.encode(0x01, b"pivy user"), stored)


@pytest.mark.parametrize("model", ["4", "5.4", "5.7"])
@pytest.mark.parametrize("tool", [age_plugin_yubikey, windows_driver, pivy, keep_unmarked])
def test_the_pin_is_enough(monkeypatch, tool, model):
    state = blank()
    if model != "5.7":
        extras.make_model(state, model)
    tool(state)
    state.secrets[0x80].value = OWN.encode()
    card, theirs, puk = cards.Card(state), dict(state.keys), state.secrets[0x81].tries
    card.piv.admin_touch = 2 if tool is pivy else 1
    monkeypatch.setenv("PIVP11_PIN", OWN)
    for line in ("key generate 83 --algorithm P-256", "cert generate 83 --subject Owner"):
        command(line, card, code=0)
    Path("new").write_text("246813")
    command("pin change --new-pin-file new", card, code=0)
    monkeypatch.setenv("PIVP11_PIN", "246813")
    command("key generate 9A --algorithm P-256", card, code=0)
    assert shows(state, "83") and history_of(state).on_card == 2
    assert theirs.items() <= state.keys.items() and state.secrets[0x81].tries == puk
    assert selftest(card, pin="246813")["sign 9A"]["result"] == "passed"


def test_after_ykman(stopped_pcscd):
    state = plug_in(stopped_pcscd, blank()).state
    ykman("piv", "access", "change-management-key", "-g", "-p", "-m", ADMIN_KEY, "-P", PIN)
    ykman("piv", "keys", "generate", "-a", "ECCP256", "-P", PIN, "9a", "public.pem")
    ykman("piv", "certificates", "generate", "-s", "CN=Owner", "-P", PIN, "9a", "public.pem")
    env = {"PIVP11_PIN": PIN}
    assert "Owner" in cli("status").out and " 0 failed, 0 skipped" in cli("selftest", env=env).out
    cli("key", "move", "9A", "9C", env=env)
    assert shows(state, "9C")


def test_after_yubico_piv_tool(stopped_pcscd):
    state = plug_in(stopped_pcscd, blank("5.4.3")).state
    run("yubico-piv-tool", "-r", "", "-a", "set-mgm-key", "-n", NEW_KEY)
    line = "key", "generate", "9A", "--algorithm", "P-256"
    assert "--admin-key-file" in cli(*line, code=1, env={"PIVP11_PIN": PIN}).err
    Path("admin").write_text(NEW_KEY)
    cli(*line, "--admin-key-file", "admin")
    assert shows(state, "9A") and state.secrets[0x80].tries == 3
