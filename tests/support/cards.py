"""Cards for tests: issued here, or loaded from those that NIST and GSA made."""

import copy
import json
from collections import Counter
from functools import cache

import pytest

from pivp11 import containers
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Reply
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.piv.standard import slots
from pivp11.virtual.applets.base import Refusal
from pivp11.virtual.card import VirtualCard
from pivp11.virtual.issuing import issuer
from pivp11.virtual.state import CardState, Secret, StoredKey
from support.tools import PIN, ROOT

SHARED = ROOT.parent / "shared"
SHARED_NAMES = [
    *(f"nist-{number:02}" for number in (2, 4, 5)),
    *(f"gsa-{number:02}" for number in (1, 4, 6, 8, 9, 13, 14, 15, 23, 27, 37, 46, 55)),
]
OTHER_AID = bytes.fromhex("A0000005272101")  # YubiKey's one-time codes
SELECT_OTHER = "00A4040007" + OTHER_AID.hex()
GET_DATA, VERIFY, SELECT, AUTHENTICATE, GET_RESPONSE = 0xCB, 0x20, 0xA4, 0x87, 0xC0


@cache
def pooled_key(algorithm, number):
    return SoftwareKey.generate(algorithm)


def new_issuer(profile="piv", skip=0, **choices):
    """Keys come from a pool, for speed. `skip` makes them differ from another card's."""
    used = Counter()

    def new_key(algorithm):
        used[algorithm] += 1
        return pooled_key(algorithm, skip + used[algorithm])

    return issuer.Issuer(profile, new_key=new_key, **choices)


def issue(profile="piv", **choices):
    return new_issuer(profile, **choices).issue()


def shared_file(name):
    path = SHARED / name
    return path if path.exists() else pytest.skip(f"the test data {path} is absent")


def shared_card(name):
    data = json.loads(shared_file(f"cards/{name}.json").read_text())
    state = CardState("piv", issuer.CONTACT_ATR)
    state.objects = {int(tag, 16): bytes.fromhex(each) for tag, each in data["objects"].items()}
    for slot, key in data.get("keys", {}).items():
        rule = slots.default_pin_rule(slots.BY_NAME[slot])
        state.keys[int(slot, 16)] = StoredKey(bytes.fromhex(key), rule)
    state.secrets = {0x80: Secret(PIN.encode()), 0x00: Secret(PIN.encode()), 0x81: Secret(b"1" * 8)}
    return state


def tag_of(slot):
    return slots.CERTIFICATES[slots.BY_NAME[slot]].tag


def certificate_of(state, slot):
    return tlv.find(state.objects[tag_of(slot)], 0x53, 0x70)


def private_of(state, slot):
    """As a cryptography key, to check results without our own code."""
    return state.keys[int(slot, 16)].key.key


def public_of(state, slot):
    return private_of(state, slot).public_key()


def put_certificate(state, slot, stored, info=0):
    issuer.put_certificate(state, slots.BY_NAME[slot], stored, info)


def put_history(state, content):
    issuer.put(state, containers.KEY_HISTORY, content)


def refuse(status):
    return Reply(b"", status)


class _OtherApplet:
    def answers_to(self, aid):
        return aid == OTHER_AID

    def select(self, aid):
        return b""

    def deselect(self):
        pass

    def handle(self, command):
        raise Refusal(0x6D00)


class Card(VirtualCard):
    """A virtual card that records what it is sent, and whose behaviour a test can bend.

    `on_apdu(apdu, normal)` and `on_command(command, normal)` stand in front of the real thing.
    """

    def __init__(self, state=None):
        self.resets = 0
        super().__init__(state or issue())
        self.applets.append(_OtherApplet())
        self.apdus, self.commands = [], []
        self.on_apdu = self.on_command = lambda message, normal: normal(message)

    @property
    def atr(self):
        return self.state.atr

    @property
    def piv(self):
        return self.applets[0]

    def reset(self):
        self.resets += 1
        super().reset()

    def transmit(self, apdu):
        self.apdus.append(apdu)
        return self.on_apdu(apdu, super().transmit)

    def process(self, command):
        self.commands.append(command)
        return self.on_command(command, super().process)

    def clear(self):
        self.apdus.clear()
        self.commands.clear()

    def sent(self, ins):
        return [command for command in self.commands if command.ins == ins]

    @property
    def pins(self):
        """Every PIN that it was sent."""
        return [each.data.rstrip(b"\xff").decode() for each in self.sent(VERIFY) if each.data]

    @property
    def objects_read(self):
        return [int.from_bytes(each.data[2:]) for each in self.sent(GET_DATA)]


def snapshot(state):
    made = copy.copy(state)
    made.objects, made.keys = dict(state.objects), dict(state.keys)
    made.secrets = copy.deepcopy(state.secrets)
    return made
