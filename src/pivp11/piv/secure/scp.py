"""The sums of GlobalPlatform's SCP03 (amendment D) and SCP11b (amendment F), for host and card."""

from dataclasses import dataclass, field, replace
from enum import IntEnum

from cryptography.hazmat.primitives import constant_time, hashes
from cryptography.hazmat.primitives.ciphers import algorithms
from cryptography.hazmat.primitives.kdf.kbkdf import KBKDFCMAC, CounterLocation, Mode
from cryptography.hazmat.primitives.kdf.x963kdf import X963KDF

from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import SHORT, Command, Reply
from pivp11.piv.secure.messaging_session import BLOCK, MAC_SIZE, cmac, counted_cipher, pad, unpad

DOMAIN_AID = bytes.fromhex("A000000151000000")  # the issuer's security domain
PROPRIETARY, WRAPPED = 0x80, 0x04  # bits of the class byte
SCP03_KEY, SCP11B_KEY = 0x01, 0x13  # key identifiers
FULL_PROTECTION = 0x33  # both directions are encrypted and have a MAC
FACTORY_KEY = bytes(range(0x40, 0x50))
CHALLENGE_SIZE = 8
KEY_INFORMATION, KEY_ENTRY, CERTIFICATE_STORE = 0xE0, 0xC0, 0xBF21
CONTROL, KEY_NAME, EPHEMERAL_KEY, RECEIPT = 0xA6, 0x83, 0x5F49, 0x86
_USAGE, _AES, _KEY_SIZE = b"\x3c", b"\x88", 16
SCP11B_TERMS = tlv.encode(
    CONTROL,
    tlv.encode(0x90, b"\x11\0"),
    tlv.encode(0x95, _USAGE),
    tlv.encode(0x80, _AES),
    tlv.encode(0x81, bytes([_KEY_SIZE])),
)
_CARD_PROOF, _HOST_PROOF, _ENC, _MAC, _REPLY_MAC = 0x00, 0x01, 0x04, 0x06, 0x07


class GpIns(IntEnum):
    INITIALIZE_UPDATE = 0x50
    EXTERNAL_AUTHENTICATE = 0x82
    INTERNAL_AUTHENTICATE = 0x88
    GET_DATA = 0xCA
    PUT_KEY = 0xD8
    STORE_DATA = 0xE2
    GENERATE_KEY = 0xF1  # Yubico's


@dataclass
class ScpSession:
    key: bytes = field(repr=False)
    mac_key: bytes = field(repr=False)
    reply_mac_key: bytes = field(repr=False)
    chained: bytes = field(default=bytes(BLOCK), repr=False)
    counter: int = 0

    def _mac(self, command: Command, body: bytes, extended: bool = False) -> bytes:
        """It covers Lc, which for a chained command is that of one extended APDU."""
        size = len(body) + MAC_SIZE
        length = size.to_bytes(3 if extended or size > 255 else 1)
        header = bytes([command.cla | WRAPPED, command.ins, command.p1, command.p2])
        self.chained = cmac(self.mac_key, self.chained + header + length + body)
        return self.chained[:MAC_SIZE]

    def with_mac(self, command: Command) -> Command:
        # A short Le keeps the APDU short unless its data is long, which is what the MAC assumes.
        data = command.data + self._mac(command, command.data)
        return replace(command, cla=command.cla | WRAPPED, data=data, le=SHORT)

    def without_mac(self, command: Command, extended: bool) -> Command:
        body, mac = command.data[:-MAC_SIZE], command.data[-MAC_SIZE:]
        if not constant_time.bytes_eq(self._mac(command, body, extended), mac):
            raise Malformed("a command was altered or replayed")
        return replace(command, cla=command.cla & ~WRAPPED, data=body)

    def _encrypt(self, prefix: int, data: bytes) -> bytes:
        return counted_cipher(self.key, prefix, self.counter).encryptor().update(pad(data))

    def _decrypt(self, prefix: int, data: bytes) -> bytes:
        return data and unpad(counted_cipher(self.key, prefix, self.counter), data)

    def wrap_command(self, command: Command) -> Command:
        """No data becomes a block of padding, as Yubico's own tools send it."""
        self.counter += 1
        return self.with_mac(replace(command, data=self._encrypt(0x00, command.data)))

    def unwrap_command(self, command: Command, extended: bool) -> Command:
        self.counter += 1
        inner = self.without_mac(command, extended)
        return replace(inner, data=self._decrypt(0x00, inner.data))

    def _reply_mac(self, body: bytes, status: int) -> bytes:
        return cmac(self.reply_mac_key, self.chained + body + status.to_bytes(2))[:MAC_SIZE]

    def wrap_reply(self, reply: Reply) -> Reply:
        body = reply.data and self._encrypt(0x80, reply.data)
        return Reply(body + self._reply_mac(body, reply.status), reply.status)

    def unwrap_reply(self, reply: Reply) -> Reply:
        body, mac = reply.data[:-MAC_SIZE], reply.data[-MAC_SIZE:]
        if not constant_time.bytes_eq(self._reply_mac(body, reply.status), mac):
            raise Malformed("a message was altered or replayed")
        return Reply(self._decrypt(0x80, body), reply.status)


def _derive(key: bytes, purpose: int, challenges: bytes, size: int) -> bytes:
    """Amendment D, 4.1.5: the counter stands between the label and the context."""
    label = purpose.to_bytes(12) + b"\0" + (8 * size).to_bytes(2)
    place, fixed = CounterLocation.MiddleFixed, label + challenges
    return KBKDFCMAC(
        algorithms.AES, Mode.CounterMode, size, 1, None, place, None, None, fixed, break_location=15
    ).derive(key)


def scp03(key: bytes, mac_key: bytes, challenges: bytes) -> tuple[ScpSession, bytes, bytes]:
    """The session, the card's cryptogram and the host's. The host's challenge comes first."""
    sources = (key, _ENC), (mac_key, _MAC), (mac_key, _REPLY_MAC)
    enc, mac, reply_mac = (_derive(each, use, challenges, len(each)) for each, use in sources)
    card, host = (_derive(mac, use, challenges, MAC_SIZE) for use in (_CARD_PROOF, _HOST_PROOF))
    return ScpSession(enc, mac, reply_mac), card, host


def scp11b(ephemeral_secret: bytes, static_secret: bytes, transcript: bytes) -> ScpSession:
    """Its first chaining value is the receipt, with which the card proves its key."""
    kdf = X963KDF(hashes.SHA256(), 4 * _KEY_SIZE, _USAGE + _AES + bytes([_KEY_SIZE]))
    keys = kdf.derive(ephemeral_secret + static_secret)
    receipt, enc, mac, reply_mac = (
        keys[at : at + _KEY_SIZE] for at in range(0, len(keys), _KEY_SIZE)
    )
    return ScpSession(enc, mac, reply_mac, cmac(receipt, transcript))
