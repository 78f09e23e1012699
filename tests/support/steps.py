"""Tokens and files for the tests of a change's steps."""

import os
from pathlib import Path

from cryptography import x509

from pivp11.virtual.issuing import authority
from support import cards, quirks
from support.cards import Card
from support.desk import command
from support.mail import export
from support.managing import ADMIN_KEY
from support.owner import things
from support.tools import PIN

NEW = "246813"
CHANGE, INIT = "pin change --new-pin-file new", "token init --new-pin-file new --new-puk-file new"
GENERATE = "key generate 9A --algorithm P-256"


def write_secrets(monkeypatch):
    monkeypatch.setenv("PIVP11_PIN", PIN)
    for name, text in {"new": NEW, "puk": "12345678", "admin": ADMIN_KEY}.items():
        Path(name).write_text(text)


def token(firmware="5.7.1", **choices):
    state = cards.issue("yubikey", **{"algorithm": "P-256"} | choices)
    state.firmware, state.admin_algorithm = bytes(map(int, firmware.split("."))), 0x03
    return Card(state)


def derived(firmware="4.3.7"):
    card = token(firmware)
    quirks.derive_admin_key(card.state)
    return card


def refused(line, reader, **options):
    """The message of a command that must fail and change nothing."""
    state = getattr(reader, "card", reader).state
    before, said = things(state), command(line, reader, code=1, **options).stderr
    assert things(state) == before and "Nothing was changed." in said
    return said


def other_keys(count):
    state = cards.issue(retired=count, algorithm="P-256", skip=30)
    parts = (Path(export(state, f"{0x82 + n:X}")).read_bytes() for n in range(count))
    Path("keys.pem").write_bytes(b"".join(parts))
    return "keys.pem"


def too_large(key):
    names = [x509.DNSName(os.urandom(30).hex() + ".example") for _ in range(120)]
    issued = authority.Authority().certify(key, "Large", [x509.SubjectAlternativeName(names)])
    Path("large.der").write_bytes(authority.der(issued))
    return issued


# Choose
