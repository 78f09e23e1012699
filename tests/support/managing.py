"""For tests that change a card."""

from pathlib import Path

from pivp11.iso7816 import tlv
from pivp11.keys.files import pem
from pivp11.keys.operations.software_key import public_key_of
from pivp11.piv.standard import history
from pivp11.virtual.issuing import authority
from support.tools import PIN, cli

ADMIN_KEY = "0102030405060708" * 3


def edit(*arguments, **options):
    Path("admin").write_text(ADMIN_KEY + "\n")
    return cli(*arguments, "--admin-key-file", "admin", env={"PIVP11_PIN": PIN}, **options)


def certify(key, name="issued.pem"):
    """Has a CA issue for a cryptography public key. Returns the DER."""
    der = authority.der(authority.Authority().certify(public_key_of(key), "Issued"))
    Path(name).write_bytes(pem.encode("CERTIFICATE", der))
    return der


def history_of(state):
    return history.parse(tlv.find(state.objects[0x5FC10C], 0x53))


def keys_of(state):
    return {f"{reference:X}": each.key.public_key for reference, each in state.keys.items()}
