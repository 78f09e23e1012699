"""The CAC applets of a virtual card, which share one login."""

from collections.abc import Callable

from pivp11 import containers
from pivp11.cac import identifiers, properties
from pivp11.cac.commands import MORE_FOLLOWS, TAGS, VALUES
from pivp11.cac.identifiers import ACA_AID, ALT_ACA_AID, CacIns
from pivp11.card import pin
from pivp11.containers.content import Content
from pivp11.containers.stored_certificate import CERTIFICATE_TAG, INFO_TAG
from pivp11.iso7816 import simple_tlv
from pivp11.iso7816.apdu import Command, Ins, Status
from pivp11.iso7816.simple_tlv import encode
from pivp11.keys.private import Usage
from pivp11.piv.standard.properties import PIV_PIN
from pivp11.virtual.applets.base import Refusal, check_secret, require, tries_status
from pivp11.virtual.state import CardState, Secret

_VERSION = encode(properties.APPLET_INFO, bytes([0x10, 2, 6, 2, 3]))
_PAST_THE_END = 0x6B00


class CacApplets:
    def __init__(self, state: CardState) -> None:
        self.state = state
        self.handlers: dict[int, Callable[[Command], bytes | None]] = {
            Ins.SELECT: self._select_object,
            Ins.VERIFY: self._verify,
            Ins.CHANGE_REFERENCE_DATA: self._change,
            CacIns.SIGN_DECRYPT: self._compute,
        }
        if state.profile == "cac-v1":
            self.handlers[CacIns.GET_CERTIFICATE] = self._get_certificate
        else:
            self.handlers[CacIns.READ_BUFFER] = self._read_buffer
            self.handlers[CacIns.READ_BINARY] = self._read_binary
            self.handlers[CacIns.GET_PROPERTIES] = self._properties
            self.handlers[CacIns.GET_ACR] = self._applet_table
        self.deselect()

    def answers_to(self, aid: bytes) -> bool:
        return aid in self.state.cac

    def select(self, aid: bytes) -> bytes:
        self._aid, self._object = aid, next(iter(self._objects(aid)), 0)
        self._block, self._given = b"", 0
        return b""

    def deselect(self) -> None:
        self.verified = False
        self.select(b"")

    def handle(self, command: Command) -> bytes:
        require(command.ins in self.handlers, Status.UNKNOWN_INSTRUCTION)
        return self.handlers[command.ins](command) or b""

    def _objects(self, aid: bytes) -> dict[int, bytes]:
        return self.state.cac.get(aid, {})

    def _content(self) -> bytes:
        require(self._object in self._objects(self._aid), Status.NOT_FOUND)
        return self._objects(self._aid)[self._object]

    def _select_object(self, command: Command) -> None:
        wanted = int.from_bytes(command.data)
        require(command.p1 == 0x02 and wanted in self._objects(self._aid), Status.NOT_FOUND)
        self._object = wanted

    def _pin(self, command: Command) -> Secret:
        at_home = self._aid == ALT_ACA_AID or ALT_ACA_AID not in self.state.cac
        require(self._aid and at_home, Status.UNKNOWN_INSTRUCTION)
        require(command.p2 == 0 and PIV_PIN in self.state.secrets, Status.UNKNOWN_REFERENCE)
        return self.state.secrets[PIV_PIN]

    def _check(self, secret: Secret, offered: bytes) -> None:
        self.verified = False
        check_secret(secret, offered)
        self.verified = True

    def _verify(self, command: Command) -> None:
        secret = self._pin(command)
        require(command.p1 == 0, Status.WRONG_PARAMETERS)
        if command.data:
            self._check(secret, command.data)
        require(self.verified, tries_status(secret))

    def _change(self, command: Command) -> None:
        secret = self._pin(command)
        require(command.p1 == (self._aid == ALT_ACA_AID), Status.WRONG_PARAMETERS)
        require(len(command.data) == 2 * pin.LONGEST, Status.WRONG_DATA)
        self._check(secret, command.data[: pin.LONGEST])
        secret.value = command.data[pin.LONGEST :].rstrip(b"\xff")

    def _read_buffer(self, command: Command) -> bytes:
        require(len(command.data) == 2 and command.data[0] in (TAGS, VALUES), Status.WRONG_DATA)
        container = identifiers.CONTAINERS.get(self._object)
        if container and container.private and not self.state.like:  # whose rules say it
            require(self.verified, Status.SECURITY_NOT_SATISFIED)
        body = simple_tlv.split(self._content())[command.data[0] - 1]
        buffer = len(body).to_bytes(2, "little") + body
        start = command.p1 << 8 | command.p2
        require(start + command.data[1] <= len(buffer), Status.WRONG_PARAMETERS)
        return buffer[start : start + command.data[1]]

    def _read_binary(self, command: Command) -> bytes:
        require(self._object == containers.CHUID.id, Status.UNKNOWN_INSTRUCTION)
        rest = self._content()[command.p1 << 8 | command.p2 :]
        require(rest, _PAST_THE_END)
        return rest[: command.le]

    def _get_certificate(self, command: Command) -> bytes:
        content = Content(self._content(), simple=True)
        stored = (content.get(INFO_TAG) or b"\0") + (content.get(CERTIFICATE_TAG) or b"")
        block = stored[self._given :][: command.le]
        self._given = (self._given + len(block)) % len(stored)
        if self._given:
            raise Refusal(0x6300 | min(len(stored) - self._given, 0xFF), block)
        return block

    def _properties(self, command: Command) -> bytes:
        objects = self._objects(self._aid)
        answer = _VERSION + encode(properties.OBJECT_COUNT, bytes([len(objects)]))
        for identifier, content in objects.items():
            sizes = b"".join((2 + len(b)).to_bytes(2, "little") for b in simple_tlv.split(content))
            entry = encode(properties.OBJECT_ID, identifier.to_bytes(2))
            entry += encode(properties.BUFFERS, b"\0" + sizes)
            if stored := self.state.keys.get(identifier):
                size = stored.key.public_key.size // 8
                entry += encode(properties.KEY_INFO, bytes([6, size, 1, 1]))
            answer += encode(properties.PKI_OBJECT if stored else properties.PLAIN_OBJECT, entry)
        return answer

    def _applet_table(self, command: Command) -> bytes:
        require(self._aid in (ACA_AID, ALT_ACA_AID), Status.UNKNOWN_INSTRUCTION)
        entries = [
            encode(properties.APPLET_ENTRY, bytes([number]) + encode(properties.APPLET_AID, aid))
            for number, aid in enumerate(self.state.cac, 1)
        ]
        return _VERSION + encode(properties.APPLET_COUNT, bytes([len(entries)])) + b"".join(entries)

    def _compute(self, command: Command) -> bytes:
        block, self._block = self._block + command.data, b""
        require(self._object in self.state.keys, Status.UNKNOWN_INSTRUCTION)
        require(self.verified, Status.SECURITY_NOT_SATISFIED)
        if command.p1 == MORE_FOLLOWS:
            self._block = block
            return b""
        return self.state.keys[self._object].key.compute(Usage.SIGN, block)
