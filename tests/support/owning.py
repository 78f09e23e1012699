"""For tests of a token's whole life."""

from pivp11.iso7816 import tlv
from support import cards

NEW_KEY = bytes(range(100, 124)).hex()


def blank(firmware="5.7.1"):
    state = cards.issue("yubikey", algorithm="P-256")
    state.keys.clear()
    state.objects = {tag: state.objects[tag] for tag in (0x7E, 0x5FFF01)}
    state.firmware = bytes(map(int, firmware.split(".")))
    state.admin_algorithm = 0x0A if firmware >= "5.7" else 0x03
    return state


def protect(state, key=bytes(range(50, 74))):
    """As ykman leaves a token."""
    state.admin_key = key
    state.objects[0x5FFF00] = bytes.fromhex("53058003810102")
    state.objects[0x5FC109] = tlv.encode(0x53, tlv.encode(0x88, tlv.encode(0x89, key)))
    return state


def keep_unmarked(state):
    """As yubikey-agent leaves a token."""
    del protect(state).objects[0x5FFF00]
    return state


def is_protected(state):
    return bool(tlv.find(state.objects[0x5FFF00], 0x53, 0x80, 0x81)[0] & 2)


def stored_key(state):
    """Printed Information must hold nothing else."""
    fields = tlv.fields(tlv.find(state.objects[0x5FC109], 0x53, 0x88))
    assert list(fields) == [0x89]
    return fields[0x89]
