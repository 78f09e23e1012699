"""Makes a virtual card answer as a card of another maker was seen to."""

import hashlib

from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Reply
from pivp11.virtual.card import parse_apdu
from support.cards import AUTHENTICATE, GET_RESPONSE, SELECT, refuse

SALT = bytes(range(16))
MOVE, METADATA, PUT_DATA, GENERATE, IMPORT, ATTEST = 0xF6, 0xF7, 0xDB, 0x47, 0xFE, 0xF9


def named(label, command, reply):
    if command.ins != SELECT or not reply.data:
        return reply
    return Reply(tlv.encode(0x61, tlv.find(reply.data, 0x61), tlv.encode(0x50, label)), 0x9000)


def canokey(card):
    """It says that it is 5.7, cannot move a key, and has two retired slots and few objects.

    It stores each block of an object as that arrives, up to 3,000 bytes.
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


def pivapplet(card):
    """It describes an empty slot but no imported key, and wants the PIN before it looks for one."""

    def answer(command, normal):
        reply = named(b"PivApplet v0.9.0/REePSAxaD", command, normal(command))
        stored = card.state.keys.get(command.p2)
        if command.ins == METADATA and stored:
            origin = reply.data.replace(b"\3\1\1", b"\3\1\0", 1)
            return Reply(origin, 0x9000) if stored.generated else refuse(0x6F00)
        if command.ins == MOVE:
            return refuse(0x6D00)
        if command.ins == ATTEST and reply.status == 0x6A80:
            return refuse(0x6F00)
        if reply.status >> 4 == 0x63C and command.ins == 0x20:
            return refuse(0x63C0 | card.state.secrets[0x80].tries)
        if (command.ins, command.p2, reply.status) == (AUTHENTICATE, 0x9B, 0x6982):
            return refuse(0x6A80)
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


def derived_from(pin):
    return hashlib.pbkdf2_hmac("sha1", pin, SALT, 10_000, 24)


def derive_admin_key(state):
    """As YubiKey PIV Manager left a token."""
    state.admin_algorithm = 0x03
    state.admin_key = derived_from(state.secrets[0x80].value)
    state.objects[0x5FFF00] = tlv.encode(0x53, tlv.encode(0x80, tlv.encode(0x82, SALT)))
    return state
