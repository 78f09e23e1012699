"""Traffic that others recorded from NIST's physical test cards, replayed byte for byte."""

import json
from types import SimpleNamespace

import pytest

from pivp11.containers.content import Content
from pivp11.errors import Malformed, Unsupported
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Command
from pivp11.iso7816.channel import PlainChannel
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.piv.secure import cvc
from pivp11.piv.secure.messaging_handshake import establish
from pivp11.piv.secure.messaging_session import SUITES, Session
from pivp11.virtual.card import parse_apdu
from support.cards import shared_file


class Capture:
    def __init__(self, number):
        document = json.loads(shared_file(f"secure-messaging/nist-0{number}.json").read_text())
        self.facts, self.all = document["sm"]["opacity"], document["apdu_exchanges"]
        # Only the last establishment's ephemeral key was recorded.
        self.left = self.all[document["sm"]["establishment_exchange_ids"][-1] :]
        self.suite = SUITES[int(self.facts["CipherSuiteId"], 16)]
        stored = next(e for e in self.all if "5FC122" in e["plain_command"])["plain_response"]
        self.signer = cvc.parse_signer(Content(tlv.find(bytes.fromhex(stored), 0x53)))
        self.channel = PlainChannel(
            SimpleNamespace(transmit=self.transmit, uses_t0=False, max_data=65536)
        )
        self.channel.extended_limit = 1000

    def transmit(self, apdu):
        exchange = self.left.pop(0)
        assert apdu.hex().upper() == exchange["command"]
        return bytes.fromhex(exchange["response"])

    def establish(self):
        secret = bytes.fromhex(self.facts["EphemeralPrivateKeyD"])
        key = SoftwareKey.from_secret(self.suite.curve, secret)
        return establish(self.channel, self.suite, self.signer, key)


@pytest.mark.parametrize(
    ("number", "suite", "intermediate"), [(2, 0x2E, False), (3, 0x27, True), (4, 0x27, False)]
)
def test_replay(number, suite, intermediate):
    capture = Capture(number)
    assert (capture.suite.id, bool(capture.signer.intermediate)) == (suite, intermediate)
    session, card = capture.establish()
    assert card.raw.hex().upper() == capture.facts["CardCvc"]
    wrapped = [each for each in capture.left if each["path"] == "sm"]
    assert len(wrapped) >= 7
    for exchange in wrapped:
        command = session.wrap_command(parse_apdu(bytes.fromhex(exchange["plain_command"])))
        reply = session.unwrap_reply(capture.channel.exchange(command).data)
        assert (reply.data.hex().upper(), f"{reply.status:04X}") == (
            exchange["plain_response"],
            exchange["sw"],
        )


@pytest.mark.parametrize("number", [2, 3, 4])
def test_no_byte_of_the_cards_proof_can_change(number):
    capture = Capture(number)
    first = capture.left[0]
    answer = bytes.fromhex(first["response"])
    for at in range(len(answer) - 2):
        altered = answer[:at] + bytes([answer[at] ^ 1]) + answer[at + 1 :]
        capture.left = [first | {"response": altered.hex()}]
        with pytest.raises((Malformed, Unsupported)):
            capture.establish()


def test_the_known_answers_of_card_4():
    point = bytes.fromhex(
        "04CF7CB820C172F2837E1DF9757537E3B94D102EA01FFBB00FD80E76DAE2518C06"
        "A72848557067BDC8AA6ACCAA487115A1FEC2CCD9C98F717016E875F070DF1C05"
    )
    secret = bytes.fromhex("48AFEB123515DA7C669181D3E4EE35C0E8E325481FEAD3EFC7AE546A6C968773")
    nonce = bytes.fromhex("1A15FDE5A6C126D953AA7B590536C67E")
    session = Session(
        SUITES[0x27], secret, bytes(8), point, bytes.fromhex(Capture(4).facts["CardCvc"]), nonce
    )
    assert session.cryptogram.hex().upper() == "0E0AA6B2AC4A1559F3627B10B3E0BF70"
    pairing = session.wrap_command(Command(0x20, 0, 0x98, b"00000004"))
    assert (
        pairing.data.hex().upper() == "871101DF5011AC1AE91F8EF52078F82D292FCE8E0890FC6732340682A8"
    )
    assert session.unwrap_reply(bytes.fromhex("990290008E0895FBB20D9571361F")).ok
    assert session.wrap_command(Command(0x20, 0, 0x80)).data.hex().upper() == "8E081BAC2E164FE61F84"
    assert session.unwrap_reply(bytes.fromhex("990263C78E08C76E7AD8CAFD14D1")).status == 0x63C7
