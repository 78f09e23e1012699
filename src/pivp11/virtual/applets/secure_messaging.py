"""A PIV applet with secure messaging, and the limits of the contactless interface."""

import os

from pivp11 import containers
from pivp11.errors import Malformed
from pivp11.iso7816 import atr, tlv
from pivp11.iso7816.apdu import Command, Ins, Reply, Status
from pivp11.keys.operations import crypto
from pivp11.piv.secure.messaging_session import KEY_REFERENCE, SUITES, WRAPPED_CLASS, Session, Suite
from pivp11.piv.standard import properties, slots
from pivp11.piv.standard.commands import AUTHENTICATION_TEMPLATE, CHALLENGE, RESPONSE, unwrap
from pivp11.piv.standard.properties import PAIRING_CODE
from pivp11.virtual.applets.base import Refusal, require
from pivp11.virtual.applets.piv import FINGERS, PivApplet

_WRONG_CODE, _WRONG_WRAPPING = 0x6300, 0x6988
_ALWAYS = (containers.CHUID, containers.DISCOVERY, containers.BIT_GROUP, containers.SM_SIGNER)
_OPEN_TAGS = {each.tag for each in (*_ALWAYS, slots.CERTIFICATES[slots.CARD_AUTHENTICATION])}
_CONTACT_ONLY = (Ins.PUT_DATA, Ins.GENERATE_KEY_PAIR, Ins.RESET_RETRY_COUNTER)


class SecurePivApplet(PivApplet):
    @property
    def _suite(self) -> Suite:
        stored = self.state.keys.get(KEY_REFERENCE)
        for suite in SUITES.values():
            if stored and suite.curve is stored.key.public_key.kind:
                return suite
        raise Refusal(Status.UNKNOWN_REFERENCE)

    def properties(self) -> list[bytes]:
        offered = tlv.encode(0x80, bytes([self._suite.id])), tlv.encode(0x06, b"\0")
        return [*super().properties(), tlv.encode(0xAC, *offered)]

    def deselect(self) -> None:
        super().deselect()
        self.session: Session | None = None

    def handle(self, command: Command) -> bytes:
        if command.cla != WRAPPED_CLASS:
            return self._handle_plain(command, wrapped=False)
        session, self.session = self.session, None
        if session is None:
            raise Refusal(Status.SECURITY_NOT_SATISFIED)
        try:
            inner = session.unwrap_command(command)
        except Malformed:
            raise Refusal(_WRONG_WRAPPING) from None
        self.session = session
        try:
            return session.wrap_reply(Reply(self._handle_plain(inner, wrapped=True), Status.OK))
        except Refusal as refusal:
            return session.wrap_reply(Reply(b"", refusal.status))

    def _handle_plain(self, command: Command, wrapped: bool) -> bytes:
        if command.ins == Ins.GENERAL_AUTHENTICATE and command.p2 == KEY_REFERENCE:
            return self._establish(command)
        if command.ins == Ins.VERIFY and command.p2 == PAIRING_CODE:
            require(wrapped, Status.NOT_SUPPORTED)
            self.verified.discard(PAIRING_CODE)
            require(command.data == self.secret(PAIRING_CODE).value, _WRONG_CODE)
            self.verified.add(PAIRING_CODE)
            return b""
        if atr.is_contactless(self.state.atr):
            self._check_contactless(command, wrapped)
        return super().handle(command)

    def _check_contactless(self, command: Command, wrapped: bool) -> None:
        require(command.ins not in _CONTACT_ONLY, Status.NOT_SUPPORTED)
        tag = containers.DISCOVERY.tag
        policy = properties.parse_discovery(unwrap(tag, self.state.objects.get(tag, b"\x7e\0")))
        paired = PAIRING_CODE in self.verified or not policy.needs_pairing_code
        if wrapped and policy.has_vci and paired:
            return
        if wrapped and command.ins == Ins.VERIFY and command.p2 in FINGERS:
            return
        if command.ins == Ins.GET_DATA:
            asked = int.from_bytes(tlv.find(command.data, 0x5C))
            require(asked in _OPEN_TAGS, Status.SECURITY_NOT_SATISFIED)
        else:
            uses_card_key = command.ins == Ins.GENERAL_AUTHENTICATE and command.p2 == 0x9E
            require(uses_card_key, Status.NOT_SUPPORTED)

    def _establish(self, command: Command) -> bytes:
        self.session = None
        self.verified.discard(PAIRING_CODE)
        suite, nonce = self._suite, os.urandom(self._suite.nonce_size)
        require(command.p1 == suite.id, Status.WRONG_PARAMETERS)
        asked = tlv.find(command.data, AUTHENTICATION_TEMPLATE, CHALLENGE)
        host_id, point = asked[1:9], asked[9:]
        secret = crypto.agree(self.state.keys[KEY_REFERENCE].key, point)
        self.session = Session(suite, secret, host_id, point, self.state.cvc, nonce)
        answer = tlv.encode(RESPONSE, b"\0", nonce, self.session.cryptogram, self.state.cvc)
        return tlv.encode(AUTHENTICATION_TEMPLATE, answer)
