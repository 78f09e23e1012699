"""The PIV commands (SP 800-73-4 part 2), sent so that they reach the PIV application."""

from typing import TYPE_CHECKING

from pivp11.errors import CardError, ContactRequired, Malformed, UnknownCard
from pivp11.iso7816 import apdu, atr, tlv
from pivp11.iso7816.apdu import LONG, SHORT, Channel, Command, Enough, Ins, Reply, Status
from pivp11.iso7816.channel import PlainChannel
from pivp11.model import containers, pin
from pivp11.model.cache import HEAD
from pivp11.model.pin import Pin, PinState
from pivp11.piv.properties import AID

if TYPE_CHECKING:
    from pivp11.piv.secure.channel import SecureChannel

WITNESS, CHALLENGE, RESPONSE, PEER_POINT = 0x80, 0x81, 0x82, 0x85
AUTHENTICATION_TEMPLATE = 0x7C
DATA_WRAPPER = 0x53
_LOGOUT = 0xFF


def has_head(data: bytes) -> bool:
    return len(data) >= HEAD


def wrapper_of(tag: int) -> int:
    """Two objects travel under their own tag."""
    return tag if tag in (containers.DISCOVERY.tag, containers.BIT_GROUP.tag) else DATA_WRAPPER


def unwrap(tag: int, data: bytes) -> bytes:
    """The content of a GET DATA reply."""
    return tlv.find(data, DATA_WRAPPER if data[0] == DATA_WRAPPER else wrapper_of(tag))


def _get_data(tag: int) -> Command:
    return Command(Ins.GET_DATA, 0x3F, 0xFF, tlv.encode(0x5C, tlv.tag_bytes(tag)), LONG)


class PivEdge:
    def __init__(self, plain: PlainChannel) -> None:
        self.plain = plain
        self.secure: SecureChannel | None = None
        self.contactless = atr.is_contactless(plain.connection.atr)
        self._selected = False  # known to be so, in this transaction
        self._present: int | None = None  # an object that the card has

    @property
    def channel(self) -> Channel:
        return self.secure or self.plain

    def disturbed(self, reset: bool = False) -> None:
        self._selected = False
        if self.secure:
            self.secure.disturbed(reset)

    def select(self) -> bytes:
        reply = self.plain.exchange(apdu.select(AID))
        if not reply.ok:
            raise UnknownCard
        self._selected = True
        return reply.data

    def ensure_selected(self) -> None:
        """Before a secret or a write, which must never reach another application."""
        if not self._selected:
            self.select()

    def send(self, command: Command, enough: Enough | None = None) -> Reply:
        """Select only on evidence that another application answered: it may end the login."""
        reply = self.channel.exchange(command, enough)
        if self._selected or reply.ok:
            self._selected = self._selected or command.ins != Ins.VERIFY
            return reply
        if command.ins == Ins.VERIFY and reply.status >> 8 == 0x63:
            return reply
        if self._present is not None:
            self._selected = self.channel.exchange(_get_data(self._present), has_head).ok
            if self._selected:
                return reply
        self.select()
        return self.channel.exchange(command, enough)

    def get_data(self, tag: int, enough: Enough | None = None) -> bytes | None:
        """The object with its wrapper, or its start; None if it is absent or empty."""
        reply = self.send(_get_data(tag), enough)
        if reply.status in (Status.NOT_FOUND, Status.WRONG_DATA, Status.UNKNOWN_REFERENCE):
            return None
        barred = reply.status in (Status.NOT_SUPPORTED, Status.SECURITY_NOT_SATISFIED)
        if (
            barred
            and self.contactless
            and not any(c.private and c.tag == tag for c in containers.PIV)
        ):
            raise ContactRequired
        data = reply.check(f"give object {tag:02X}")
        if not any(data[1:]):
            return None
        if self._present is None and tag != containers.DISCOVERY.tag:  # unusable on some cards
            self._present = tag
        return data

    def pin_state(self, reference: int) -> PinState:
        if self.secure and self.secure.barred:
            return PinState(remedy=self.secure.barred)
        return pin.state_in(self.send(Command(Ins.VERIFY, 0, reference)), self.contactless)

    def verify(self, reference: int, secret: Pin | None) -> None:
        self.ensure_selected()
        pin.verify(self.channel, self.plain, reference, secret, self.contactless)

    def change_secret(
        self, ins: int, reference: int, old: Pin, new: Pin, name: str = "PIN"
    ) -> None:
        """CHANGE REFERENCE DATA or RESET RETRY COUNTER. `name` is what `old` is."""
        self.ensure_selected()
        reply = self.channel.exchange(Command(ins, 0, reference, pin.pad(old) + pin.pad(new)))
        pin.check(reply, name, self.contactless)

    def logout(self, reference: int) -> bool:
        return self.send(Command(Ins.VERIFY, _LOGOUT, reference)).ok

    def authenticate(self, algorithm: int, key: int, *parts: bytes) -> Reply:
        data = tlv.encode(AUTHENTICATION_TEMPLATE, *parts)
        return self.send(Command(Ins.GENERAL_AUTHENTICATE, algorithm, key, data, LONG))

    def compute(self, algorithm: int, key: int, tag: int, data: bytes) -> bytes:
        reply = self.authenticate(algorithm, key, tlv.encode(RESPONSE), tlv.encode(tag, data))
        if self.contactless and reply.status == Status.NOT_SUPPORTED:
            raise ContactRequired
        if reply.ok and not reply.data:
            raise Malformed("the card reports success and gives no result")
        return tlv.find(reply.check(f"use key {key:02X}"), AUTHENTICATION_TEMPLATE, RESPONSE)

    def ask(self, ins: int, p2: int = 0) -> bytes | None:
        """A question in Yubico's style. None means there is no such key or value."""
        reply = self.send(Command(ins, 0, p2, le=SHORT))
        if reply.status in (Status.NOT_FOUND, Status.UNKNOWN_REFERENCE):
            return None
        if not reply.ok:
            raise CardError("describe itself", reply.status)
        return reply.data
