"""Makes a virtual card answer as a card of another maker was seen to."""

import hashlib
from functools import cache

from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Reply
from pivp11.virtual.applets import models
from pivp11.virtual.card import parse_apdu
from support.cards import AUTHENTICATE, GET_RESPONSE, SELECT, Card, refuse

SALT = bytes(range(16))
MOVE, METADATA, PUT_DATA, GENERATE, IMPORT = 0xF6, 0xF7, 0xDB, 0x47, 0xFE


def named(label, command, reply):
    if command.ins != SELECT or not reply.data:
        return reply
    return Reply(tlv.encode(0x61, tlv.find(reply.data, 0x61), tlv.encode(0x50, label)), 0x9000)


def canokey(card):
    """It says that it is 5.7, cannot move a key, and has two retired slots and few objects.

    It stores each block of an object as that arrives, up to 3,000 bytes. Unlike the model, it
    keeps the ATR of the card that it is given, so the table of kinds is no help with it.
    """
    lacks = {0x5FC10C, 0x5FFF00, *range(0x5FC10F, 0x5FC121)}
    writing = []

    def apdu_answer(apdu, normal):
        tag = writing.pop() if writing else None
        if apdu[1] != PUT_DATA or not card.piv.is_admin:
            return normal(apdu)
        objects, data = card.state.objects, parse_apdu(apdu).data
        if tag is None:
            tag, data = int.from_bytes(data[2:5]), data[5:]
            if tag in lacks:
                return b"\x6a\x82"
            objects[tag] = b""
        if len(objects[tag] + data) > 3000:
            return b"\x67\x00"
        objects[tag] += data
        if objects[tag] == b"\x53\0":
            del objects[tag]
        if apdu[0] & 0x10:
            writing.append(tag)
        return b"\x90\0"

    def answer(command, normal):
        if command.ins in (GENERATE, IMPORT) and 0x84 <= command.p2 <= 0x95:
            return refuse(0x6A86)
        return refuse(0x6D00) if command.ins == MOVE else normal(command)

    for tag in lacks:
        card.state.objects.pop(tag, None)
    card.on_apdu, card.on_command = apdu_answer, answer
    return card


def playing(model, card):
    models.become(card.state, model)
    return Card(card.state)


def pivapplet(card):
    return playing("pivapplet", card)


def openfips201(card):
    """Beyond the model: a reply that is left unfinished spoils the next key use."""
    unfinished = [False]

    def apdu_answer(apdu, normal):
        if apdu[1] == AUTHENTICATE and unfinished[0]:
            unfinished[0] = False
            return b"\x69\x85"
        answer = normal(apdu)
        if len(answer) > 2 or apdu[1] == GET_RESPONSE:
            unfinished[0] = answer[-2] == 0x61
        return answer

    card = playing("openfips201", card)
    card.on_apdu = apdu_answer
    return card


@cache
def derived_from(pin):
    return hashlib.pbkdf2_hmac("sha1", pin, SALT, 10_000, 24)


def derive_admin_key(state):
    """As YubiKey PIV Manager left a token."""
    state.admin_algorithm = 0x03
    state.admin_key = derived_from(state.secrets[0x80].value)
    state.objects[0x5FFF00] = tlv.encode(0x53, tlv.encode(0x80, tlv.encode(0x82, SALT)))
    return state
