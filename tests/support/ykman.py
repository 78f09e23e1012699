"""Yubico's own tool, on a virtual card in a real PC/SC reader."""

import sys
from pathlib import Path

from support import cards
from support.tools import run

READER = b"Yubico YubiKey CCID"  # ykman knows a YubiKey on USB by its reader's name


def plug_in(stopped_pcscd, state):
    return stopped_pcscd.start(name=READER).insert(cards.Card(state))


def ykman(*arguments, **options):
    program = Path(sys.executable).with_name("ykman")
    return run(program, "--reader", f"{READER.decode()} 00 00", *arguments, **options)
