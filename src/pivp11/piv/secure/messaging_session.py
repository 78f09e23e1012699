"""Session keys, and the wrapping of commands and replies. Host and card do the same sums."""

from dataclasses import dataclass, field

from cryptography.hazmat.primitives import constant_time
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.cmac import CMAC
from cryptography.hazmat.primitives.kdf.concatkdf import ConcatKDFHash

from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import SHORT, Command, Reply
from pivp11.keys.digests import SHA256, SHA384, Digest
from pivp11.keys.public import KeyKind

KEY_REFERENCE = 0x04
WRAPPED_CLASS = 0x0C
_CIPHERTEXT, _LE, _STATUS, _MAC = 0x87, 0x97, 0x99, 0x8E
BLOCK, MAC_SIZE = 16, 8


@dataclass(frozen=True, slots=True)
class Suite:
    id: int
    curve: KeyKind
    digest: Digest
    key_size: int
    nonce_size: int
    algorithm: int  # as OtherInfo names the AES key


SUITES = {
    0x27: Suite(0x27, KeyKind.P256, SHA256, 16, 16, 0x09),
    0x2E: Suite(0x2E, KeyKind.P384, SHA384, 32, 24, 0x0D),
}


def cmac(key: bytes, data: bytes) -> bytes:
    state = CMAC(algorithms.AES(key))
    state.update(data)
    return state.finalize()


def pad(data: bytes) -> bytes:
    return data + b"\x80" + bytes(-(len(data) + 1) % BLOCK)


def counted_cipher(key: bytes, prefix: int, counter: int) -> Cipher[modes.CBC]:
    aes, block = algorithms.AES(key), bytes([prefix]) + counter.to_bytes(BLOCK - 1)
    return Cipher(aes, modes.CBC(Cipher(aes, modes.ECB()).encryptor().update(block)))


def unpad(cipher: Cipher[modes.CBC], encrypted: bytes) -> bytes:
    data = cipher.decryptor().update(encrypted).rstrip(b"\0")
    if len(encrypted) % BLOCK or data[-1:] != b"\x80":
        raise Malformed("a message has the wrong padding")
    return data[:-1]


@dataclass
class _Direction:
    """Commands, or replies: each has its own MAC key, chaining value and counter prefix."""

    mac_key: bytes = field(repr=False)
    prefix: int
    chained: bytes = bytes(BLOCK)

    def mac(self, data: bytes) -> bytes:
        self.chained = cmac(self.mac_key, self.chained + data)
        return tlv.encode(_MAC, self.chained[:MAC_SIZE])

    def check(self, header: bytes, data: bytes) -> dict[int, bytes]:
        """The fields of a message whose MAC is right."""
        body, mac = data[: -2 - MAC_SIZE], data[-2 - MAC_SIZE :]
        if not constant_time.bytes_eq(self.mac(header + body), mac):
            raise Malformed("a message was altered or replayed")
        return tlv.fields(body)


class Session:
    def __init__(
        self,
        suite: Suite,
        secret: bytes,
        host_id: bytes,
        host_point: bytes,
        cvc: bytes,
        nonce: bytes,
    ) -> None:
        card_id, size = SHA256(cvc)[:8], suite.key_size
        parts = (
            bytes([suite.algorithm]) * 4,
            host_id,
            b"\0",
            host_point[1:17],
            card_id,
            nonce,
            b"\0",
        )
        other_info = b"".join(bytes([len(part)]) + part for part in parts)
        keys = ConcatKDFHash(suite.digest.algorithm, 4 * size, other_info).derive(secret)
        confirm, mac, self._key, reply_mac = (
            keys[at : at + size] for at in range(0, 4 * size, size)
        )
        self.cryptogram = cmac(confirm, b"KC_1_V" + card_id + host_id + host_point[1:])
        self._commands, self._replies = _Direction(mac, 0x00), _Direction(reply_mac, 0x80)
        self._counter = 1

    def _cipher(self, direction: _Direction) -> Cipher[modes.CBC]:
        return counted_cipher(self._key, direction.prefix, self._counter)

    def _encrypt(self, direction: _Direction, data: bytes) -> bytes:
        return data and tlv.encode(
            _CIPHERTEXT, b"\1", self._cipher(direction).encryptor().update(pad(data))
        )

    def _decrypt(self, direction: _Direction, fields: dict[int, bytes]) -> bytes:
        if _CIPHERTEXT not in fields:
            return b""
        value = fields[_CIPHERTEXT]
        if value[:1] != b"\1":
            raise Malformed("a message has the wrong padding")
        return unpad(self._cipher(direction), value[1:])

    @staticmethod
    def _header(command: Command) -> bytes:
        return pad(bytes([WRAPPED_CLASS, command.ins, command.p1, command.p2]))

    def wrap_command(self, command: Command) -> Command:
        body = self._encrypt(self._commands, command.data)
        if command.le is not None:
            body += tlv.encode(_LE, b"\0")
        data = body + self._commands.mac(self._header(command) + body)
        return Command(command.ins, command.p1, command.p2, data, SHORT, WRAPPED_CLASS)

    def unwrap_command(self, command: Command) -> Command:
        fields = self._commands.check(self._header(command), command.data)
        return Command(command.ins, command.p1, command.p2, self._decrypt(self._commands, fields))

    def wrap_reply(self, reply: Reply) -> bytes:
        body = self._encrypt(self._replies, reply.data)
        body += tlv.encode(_STATUS, reply.status.to_bytes(2))
        self._counter += 1
        return body + self._replies.mac(body)

    def unwrap_reply(self, data: bytes) -> Reply:
        fields = self._replies.check(b"", data)
        if len(fields.get(_STATUS, b"")) != 2:
            raise Malformed("a reply has no status")
        reply = Reply(self._decrypt(self._replies, fields), int.from_bytes(fields[_STATUS]))
        self._counter += 1
        return reply
