"""Makes a virtual card answer as a card of another maker was seen to."""

import hashlib

from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Reply
from support.cards import AUTHENTICATE, GET_RESPONSE, SELECT, refuse

SALT = bytes(range(16))
MOVE, METADATA, PUT_DATA = 0xF6, 0xF7, 0xDB


def named(label, command, reply):
    if command.ins != SELECT or not reply.data:
        return reply
    return Reply(tlv.encode(0x61, tlv.find(reply.data, 0x61), tlv.encode(0x50, label)), 0x9000)


def canokey(card):
    """It says that it is 5.7, cannot move a key, and has no place for Key History."""

    def answer(command, normal):
        if command.ins == MOVE:
            return refuse(0x6D00)
        is_history = command.ins == PUT_DATA and command.data[2:5].hex() == "5fc10c"
        return refuse(0x6A82) if is_history else normal(command)

    card.state.objects.pop(0x5FC10C, None)
    card.on_command = answer
    return card


def pivapplet(card):
    """It describes an empty slot but no imported key, and wants the PIN before it looks for one."""

    def answer(command, normal):
        reply = named(b"PivApplet v0.9.0", command, normal(command))
        stored = card.state.keys.get(command.p2)
        if command.ins == METADATA and stored:
            origin = reply.data.replace(b"\3\1\1", b"\3\1\0", 1)
            return Reply(origin, 0x9000) if stored.generated else refuse(0x6F00)
        if command.ins == MOVE:
            return refuse(0x6D00)
        if command.ins == METADATA and reply.status == 0x6A88:
            return Reply(bytes.fromhex("02020201030100"), 0x9000)
        is_key = command.ins == AUTHENTICATE and command.p2 not in (0x9B, 0x9E)
        return refuse(0x6982) if is_key and not card.piv.verified else reply

    card.on_command = answer
    return card


def openfips201(card):
    """A reply left unfinished spoils the next key use. Any try of 9C uses up its PIN."""
    unfinished = [False]

    def apdu_answer(apdu, normal):
        if apdu[1] == AUTHENTICATE and unfinished[0]:
            unfinished[0] = False
            return b"\x69\x85"
        answer = normal(apdu)
        if len(answer) > 2 or apdu[1] == GET_RESPONSE:
            unfinished[0] = answer[-2] == 0x61
        return answer

    def answer(command, normal):
        is_fresh = card.piv._fresh
        reply = normal(command)
        is_9c = command.ins == AUTHENTICATE and command.p2 == 0x9C
        return refuse(0x6982) if is_9c and not is_fresh else reply

    card.on_apdu, card.on_command = apdu_answer, answer
    return card


def derive_admin_key(state):
    """As YubiKey PIV Manager left a token."""
    state.admin_algorithm = 0x03
    state.admin_key = hashlib.pbkdf2_hmac("sha1", state.secrets[0x80].value, SALT, 10_000, 24)
    state.objects[0x5FFF00] = tlv.encode(0x53, tlv.encode(0x80, tlv.encode(0x82, SALT)))
    return state
