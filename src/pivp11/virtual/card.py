"""A virtual card's ISO 7816-4 layer: APDU forms, chaining, long replies and SELECT."""

from typing import TYPE_CHECKING

from pivp11.errors import BadInput, Error
from pivp11.iso7816.apdu import LONG, SHORT, Command, Ins, Reply, Status
from pivp11.system.record import replace
from pivp11.virtual.applets.base import Applet, Refusal, require
from pivp11.virtual.applets.cac import CacApplets
from pivp11.virtual.applets.piv import FINGERS, PivApplet
from pivp11.virtual.applets.secure_messaging import SecurePivApplet
from pivp11.virtual.applets.yubikey import YubiKeyApplet
from pivp11.virtual.state import CardState, has_piv

if TYPE_CHECKING:
    from pivp11.virtual.applets.security_domain import SecurityDomain
    from pivp11.virtual.copies.habits import Playing

_MORE_FOLLOWS, _SECURE_CHANNEL = 0x10, 0x84  # bits of the class byte
_GLOBALPLATFORM = bytes.fromhex("A000000151")
_FIRST_WITH_DOMAIN = bytes([5, 3, 0])


def parse_apdu(apdu: bytes) -> Command:
    require(len(apdu) >= 4, Status.WRONG_LENGTH)
    body, data, le = apdu[4:], b"", None
    width = 2 if len(body) >= 3 and body[0] == 0 else 1
    body = body[width - 1 :]
    if len(body) > width:
        end = width + int.from_bytes(body[:width])
        require(len(body) in (end, end + width), Status.WRONG_LENGTH)
        data, body = body[width:end], body[end:]
    if body:
        le = int.from_bytes(body) or (SHORT if width == 1 else LONG)
    return Command(apdu[1], apdu[2], apdu[3], data, le, apdu[0])


def _piv_applet(state: CardState) -> PivApplet:
    if state.model:
        from pivp11.virtual.applets.models import MODELS

        if state.model not in MODELS:
            raise BadInput(
                "The virtual card is of a model that this pivp11 lacks; upgrade to open it."
            )
        return MODELS[state.model][0](state)
    if state.firmware and FINGERS[0] in state.secrets:
        from pivp11.virtual.applets.yubikey_bio import BioApplet

        return BioApplet(state)
    if state.firmware:
        return YubiKeyApplet(state)
    return SecurePivApplet(state) if state.cvc else PivApplet(state)


def _playing(state: CardState) -> "Playing":
    from pivp11.virtual.copies.habits import Playing

    return Playing(state)


class VirtualCard:
    def __init__(self, state: CardState) -> None:
        self.state = state
        self.applets: list[Applet] = [_piv_applet(state)] if has_piv(state.profile) else []
        if state.cac:
            self.applets.append(CacApplets(state))
        self._domain: SecurityDomain | None = None
        self.reset()

    def reset(self) -> None:
        for applet in self.applets:
            applet.deselect()
        self.selected: Applet | None = next(iter(self.applets), None)
        self._chain: Command | None = None
        self._waiting: Reply | None = None
        self._playing = _playing(self.state) if self.state.like else None

    def transmit(self, apdu: bytes) -> bytes:
        try:
            reply = self._receive(parse_apdu(apdu), extended=len(apdu) > 6 and not apdu[4])
        except Refusal as refusal:
            reply = Reply(b"", refusal.status)
        return reply.data + reply.status.to_bytes(2)

    def _receive(self, command: Command, extended: bool) -> Reply:
        waiting, self._waiting = self._waiting, None
        chain, self._chain = self._chain, None
        if extended and self.state.like and self.state.like.refuses_extended:
            raise Refusal(Status.WRONG_LENGTH)
        if command.ins == Ins.GET_RESPONSE:
            if waiting is None:
                raise Refusal(Status.CONDITIONS_NOT_SATISFIED)
            return self._send(waiting, command, extended)
        if chain and (chain.ins, chain.p1, chain.p2) == (command.ins, command.p1, command.p2):
            command = replace(command, data=chain.data + command.data)
            require(len(command.data) <= LONG, Status.WRONG_LENGTH)
        if command.cla & _MORE_FOLLOWS:
            self._chain = command
            return Reply(b"", Status.OK)
        self._wake_domain(command)
        if self._domain is None:
            return self._send(self.process(command), command, extended)
        for_piv = isinstance(self.selected, PivApplet)
        reply = self._domain.carry(command, extended, self.process, for_piv)
        return self._send(reply, command, extended)

    def _wake_domain(self, command: Command) -> None:
        """Its ciphers are slow to import, and few hosts ever speak to it."""
        is_named = command.ins == Ins.SELECT and command.data.startswith(_GLOBALPLATFORM)
        is_needed = is_named or command.cla & _SECURE_CHANNEL or self.state.fips
        if is_needed and not self._domain and self.state.firmware >= _FIRST_WITH_DOMAIN:
            from pivp11.virtual.applets.security_domain import SecurityDomain

            self._domain = SecurityDomain(self.state)
            self.applets.insert(1, self._domain)

    def _send(self, reply: Reply, command: Command, extended: bool) -> Reply:
        size = command.le or SHORT
        if self._playing and not extended:
            reply, size = self._playing.sized(command, reply)
        if len(reply.data) <= size:
            return reply
        self._waiting = Reply(reply.data[size:], reply.status)
        return Reply(reply.data[:size], Status.MORE_DATA | min(len(reply.data) - size, 256) % 256)

    def process(self, command: Command) -> Reply:
        """One whole command."""
        if self._playing is None:
            return self._process(command)
        if self.selected and self._playing.ends_login(command):
            self.selected.deselect()
        is_verified = bool(getattr(self.selected, "verified", False))
        return self._playing.answer(command, is_verified, lambda: self._process(command))

    def _process(self, command: Command) -> Reply:
        try:
            if command.ins == Ins.SELECT and command.p1 == 0x04:
                return Reply(self._select(command.data), Status.OK)
            if self.selected is None:
                raise Refusal(Status.UNKNOWN_INSTRUCTION)
            return Reply(self.selected.handle(command), Status.OK)
        except Refusal as refusal:
            return Reply(refusal.data, refusal.status)
        except Error:
            return Reply(b"", Status.WRONG_DATA)

    def _select(self, aid: bytes) -> bytes:
        applet = next((applet for applet in self.applets if applet.answers_to(aid)), None)
        if applet is None:
            raise Refusal(Status.NOT_FOUND)
        if self.selected not in (None, applet):
            self.selected.deselect()
        self.selected = applet
        return applet.select(aid)
