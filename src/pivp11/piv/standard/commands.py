"""The PIV commands (SP 800-73-4 part 2), sent so that they reach the PIV application."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from pivp11 import containers
from pivp11.card import answers, pin
from pivp11.card.answers import BARRED, Answer, Outcome, Question
from pivp11.card.cache import HEAD
from pivp11.card.pin import Pin, PinState
from pivp11.errors import (
    ContactRequired,
    CouldNotTell,
    CutShort,
    Malformed,
    UnknownCard,
    UnreadCard,
)
from pivp11.iso7816 import apdu, atr, tlv
from pivp11.iso7816.apdu import LONG, Channel, Command, Enough, Ins, Reply, Status
from pivp11.iso7816.channel import PlainChannel
from pivp11.piv.standard.properties import AID, PIV_PIN
from pivp11.piv.tokens.kinds import names_yubikey
from pivp11.system.record import Record, replace

T = TypeVar("T")
WITNESS, CHALLENGE, RESPONSE, PEER_POINT = 0x80, 0x81, 0x82, 0x85
AUTHENTICATION_TEMPLATE = 0x7C
DATA_WRAPPER = 0x53
LOGOUT = 0xFF  # as P1 of VERIFY
_MOST_PASSES = 3
_PRIVATE = {container.tag for container in containers.PIV if container.private}


class Protected(Channel, Protocol):
    """A channel with keys of its own, which the card may forget."""

    barred: str | None  # what to do, if the PIN and its keys are out of reach

    def disturbed(self, reset: bool) -> None: ...


class Tunnel(Channel, Protocol):
    """A channel that carries every command but SELECT, which ends its session."""

    name: str

    def disturbed(self, reset: bool) -> None: ...

    def selected(self) -> None: ...


class Glance(Record):
    """A read of only `size` bytes. If `accept` makes nothing of them, the object is read anew."""

    size: int
    accept: Callable[[bytes], bytes | None]


# Enough to show that an object is there, and is not an empty one padded with zeros.
PRESENCE = Glance(8, lambda data: data if any(data[1:]) else None)


def has_head(data: bytes) -> bool:
    return len(data) >= HEAD


def wrapper_of(tag: int) -> int:
    """Two objects travel under their own tag."""
    return tag if tag in (containers.DISCOVERY.tag, containers.BIT_GROUP.tag) else DATA_WRAPPER


def unwrap(tag: int, data: bytes) -> bytes:
    """The content of a GET DATA reply."""
    return tlv.find(data, DATA_WRAPPER if data[0] == DATA_WRAPPER else wrapper_of(tag))


def authentication(algorithm: int, key: int, *parts: bytes) -> Command:
    data = tlv.encode(AUTHENTICATION_TEMPLATE, *parts)
    return Command(Ins.GENERAL_AUTHENTICATE, algorithm, key, data, LONG)


def get_command(tag: int) -> Command:
    return Command(Ins.GET_DATA, 0x3F, 0xFF, tlv.encode(0x5C, tlv.tag_bytes(tag)), LONG)


class PivEdge:
    def __init__(self, plain: PlainChannel) -> None:
        self.plain = plain
        self.secure: Protected | None = None
        self.tunnel: Tunnel | None = None
        self.contactless = atr.is_contactless(plain.connection.atr)
        self.no_key: tuple[int, ...] = ()  # this kind of card's own words for an empty slot
        self.selections = 0  # each may have ended the administrator's rights
        self._selected = False  # known to be so, in this transaction
        self._present: int | None = None  # an object that the card has
        self._together = False
        self._unproved_no = False  # since the application last showed that it is the one answering
        self._false_no = False
        self._takes_glances = True  # the standard asks only for Le 00

    @property
    def channel(self) -> Channel:
        return self.secure or self.tunnel or self.plain

    def disturbed(self, reset: bool = False) -> None:
        self._selected = False
        if self.secure:
            self.secure.disturbed(reset)
        if self.tunnel:
            self.tunnel.disturbed(reset)

    def select(self, for_properties: bool = False) -> bytes:
        """Raises UnknownCard."""
        self.selections += 1
        outcome = answers.ask(
            answers.APPLICATION,
            lambda: self.plain.exchange(apdu.select(AID)),
            is_whole=lambda data: not for_properties or tlv.is_run(data),
        )
        data = outcome.data("select its PIV application")
        if data is None:
            is_odd = outcome.reply.status != Status.NOT_FOUND  # a YubiKey with PIV off says that
            raise UnreadCard if is_odd and names_yubikey(self.plain.connection.atr) else UnknownCard
        self._false_no |= self._unproved_no
        self._selected, self._unproved_no = True, False
        if self.tunnel:
            self.tunnel.selected()
        return data

    def ensure_selected(self) -> None:
        """Before a secret or a write, which must never reach another application."""
        if not self._selected:
            self.select()

    def _glance(self, command: Command, glance: Glance) -> Reply | None:
        """None unless the reply is as good as that to the whole command."""
        if self.channel is not self.plain or not self._takes_glances:
            return None
        short = replace(command, le=glance.size)
        reply = self.plain.exchange(short, lambda data: len(data) >= glance.size)
        if reply.ok and not reply.stopped_early and tlv.starts_whole(reply.data):
            return reply
        # Any other reply was joined from blocks, of which the first may have lost its end.
        is_one_piece = reply.stopped_early or len(reply.data) == glance.size
        if reply.ok and is_one_piece and (shown := glance.accept(reply.data)):
            return Reply(shown, Status.OK, stopped_early=True)
        if not reply.data and reply.status in (Status.NOT_FOUND, Status.SECURITY_NOT_SATISFIED):
            return reply
        self._takes_glances = reply.status != Status.WRONG_LENGTH
        return None

    def _exchange(self, command: Command, enough: Enough | None, glance: Glance | None) -> Reply:
        return (glance and self._glance(command, glance)) or self.channel.exchange(command, enough)

    def shows(self, tag: int, head: bytes) -> bool:
        """Whether whatever is selected has an object with this start. If so, it is PIV."""
        reply = self._glance(get_command(tag), Glance(len(head), lambda data: data))
        if reply and reply.ok and reply.data.startswith(head):
            self._selected, self._present = True, tag
            return True
        return False

    def _is_answering(self) -> bool:
        if self._present is None:
            reply = self.channel.exchange(Command(Ins.VERIFY, 0, PIV_PIN))
            refusals = *BARRED, Status.CONDITIONS_NOT_SATISFIED  # the last is a FIPS YubiKey's
            is_barred = self.contactless and reply.status in refusals
            return reply.ok or is_barred or reply.status in answers.PIN.yes
        reply = self._exchange(get_command(self._present), has_head, PRESENCE)
        self._selected = reply.ok and bool(reply.data)
        if not self._selected:  # it may have been deleted
            self._present = None
        return self._selected

    def _reselect(self) -> bool:
        """Select only on evidence that another application answered: it may end the login."""
        if self._is_answering():
            self._unproved_no = False
            return False
        self.select()
        return True

    def together(self, questions: Callable[[], T], forget: Callable[[], None] = lambda: None) -> T:
        """A no counts only if this application gave it: CanoKey says 6A82 with none selected.

        One check serves all the questions. If it fails, they are asked again after `forget`.
        """
        if self._together:
            return questions()
        self._together = True
        try:
            for _ in range(_MOST_PASSES):
                self._unproved_no = self._false_no = False
                result = questions()
                if self.prove_noes():
                    return result
                forget()
            raise CouldNotTell("Another applet keeps answering; close other card programs.")
        except BaseException:
            if self._unproved_no or self._false_no:
                forget()
            raise
        finally:
            self._together = self._unproved_no = False

    def prove_noes(self) -> bool:
        """Within `together`, before a no is stored: whether all so far were this application's."""
        return not ((self._unproved_no and self._reselect()) or self._false_no)

    def ask(
        self,
        question: Question,
        command: Command,
        enough: Enough | None = None,
        is_whole: Callable[[bytes], bool] = lambda data: True,
        glance: Glance | None = None,
    ) -> Outcome:
        def send() -> Reply:
            return self._exchange(command, enough, glance)

        def asking() -> Outcome:
            outcome = answers.ask(question, send, self._reselect, is_whole)
            if outcome.answer is Answer.YES and outcome.reply.data:
                self._selected, self._unproved_no = True, False
            elif outcome.answer is Answer.NO:
                self._unproved_no = True
            return outcome

        return self.together(asking)

    def send(self, command: Command) -> Reply:
        """For a command that is no question. It is sent again if another application had it."""
        reply = self.channel.exchange(command)
        if reply.ok or self._selected or not self._reselect():
            return reply
        return self.channel.exchange(command)

    def get_data(
        self,
        tag: int,
        enough: Enough | None = None,
        glance: Glance | None = None,
        public: Question = answers.OBJECT,
    ) -> bytes | None:
        """The object with its wrapper, or its start; None if it is absent or empty."""
        question = answers.PRIVATE_OBJECT if tag in _PRIVATE else public
        outcome = self.ask(question, get_command(tag), enough, tlv.starts_whole, glance)
        if self.contactless and tag not in _PRIVATE and outcome.reply.status in BARRED:
            raise ContactRequired
        data = outcome.data(f"give object {tag:02X}")
        if data is None or not any(data[1:]):
            return None
        if not (outcome.reply.stopped_early or tlv.starts_whole(data)):
            raise CutShort(f"it has {len(data)} bytes, and claims more")
        # The Discovery Object is unusable for this on some dual cards.
        if self._present is None and tag != containers.DISCOVERY.tag and tag not in _PRIVATE:
            self._present = tag
        return data

    def forget_object(self, tag: int) -> None:
        if self._present == tag:
            self._present = None

    def ask_pin(self, reference: int) -> Outcome:
        return self.ask(answers.PIN, Command(Ins.VERIFY, 0, reference))

    def pin_state(self, reference: int) -> PinState:
        if self.secure and self.secure.barred:
            return PinState(remedy=self.secure.barred)
        return pin.state_in(self.ask_pin(reference).reply, self.contactless)

    def _interface(self) -> pin.Interface:
        if not self.contactless:
            return pin.Interface.CONTACT
        return pin.Interface.VIRTUAL_CONTACT if self.secure else pin.Interface.CONTACTLESS

    def verify(self, reference: int, secret: Pin | None) -> None:
        self.ensure_selected()
        pin.verify(self.channel, self.plain, reference, secret, self._interface())

    def change_secret(
        self, ins: int, reference: int, old: Pin, new: Pin, name: str = "PIN"
    ) -> None:
        """CHANGE REFERENCE DATA or RESET RETRY COUNTER. `name` is what `old` is."""
        self.ensure_selected()
        command = Command(ins, 0, reference, pin.pad(old) + pin.pad(new))
        pin.present(self.channel, command, name, self._interface())

    def change_on_pin_pad(self, reference: int) -> None:
        self.ensure_selected()
        pin.change_on_pin_pad(self.plain, reference, interface=self._interface())

    def logout(self, reference: int) -> bool:
        return self.send(Command(Ins.VERIFY, LOGOUT, reference)).ok

    def compute(self, algorithm: int, key: int, tag: int, data: bytes) -> bytes:
        parts = tlv.encode(RESPONSE), tlv.encode(tag, data)
        reply = self.send(authentication(algorithm, key, *parts))
        if self.contactless and reply.status == Status.NOT_SUPPORTED:
            raise ContactRequired
        if reply.ok and not reply.data:
            raise Malformed("the card reports success and gives no result")
        return tlv.find(reply.check(f"use key {key:02X}"), AUTHENTICATION_TEMPLATE, RESPONSE)
