"""The GSC-IS 2.1 commands. The selected applet decides which key and data a command means."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from pivp11.cac.identifiers import CacIns, Location
from pivp11.cac.properties import parse_objects
from pivp11.card import answers
from pivp11.card.answers import Outcome, Question
from pivp11.card.cache import HEAD
from pivp11.containers.chuid import ERROR_CODE
from pivp11.containers.content import Content
from pivp11.errors import CardError, CouldNotTell, Endless, LoginRequired, Malformed
from pivp11.iso7816 import apdu, simple_tlv
from pivp11.iso7816.apdu import SHORT, Command, Ins, Reply, Status
from pivp11.iso7816.channel import PlainChannel
from pivp11.system.record import replace

TAGS, VALUES = 1, 2
PIECE = 240
FIRST_V1_BLOCK = 100
MORE_FOLLOWS = 0x80
_MAX_SIZE = 1 << 15
_MAX_V1_BLOCKS = 256
_APPLETS = 0x21
_END_OF_FILE = 0x6282


class ClassByte:
    """Cards disagree on it, in the commands outside ISO 7816."""

    value = 0x80

    def send(self, exchange: Callable[[Command], Reply], command: Command) -> Reply:
        reply = exchange(replace(command, cla=self.value))
        if reply.status == Status.UNKNOWN_CLASS:
            reply = exchange(replace(command, cla=self.value ^ 0x80))
            if reply.status != Status.UNKNOWN_CLASS:
                self.value ^= 0x80
        return reply


class CacEdge:
    def __init__(self, channel: PlainChannel) -> None:
        self.channel = channel
        self.selected: Location | None = None  # known only within a transaction
        self.defaults: set[Location] = set()  # objects that were seen to come with their applet
        self._class = ClassByte()

    def send(
        self, ins: int, p1: int = 0, p2: int = 0, data: bytes = b"", le: int | None = SHORT
    ) -> Reply:
        return self._class.send(self.channel.exchange, Command(ins, p1, p2, data, le))

    def _select(self, location: Location) -> Reply:
        known, self.selected = self.selected, None
        in_applet = known and known.aid == location.aid and location.object_id is not None
        commands = [] if in_applet else [apdu.select(location.aid, le=None)]
        if location.object_id is not None and (in_applet or location not in self.defaults):
            commands.append(Command(Ins.SELECT, 0x02, 0x00, location.object_id.to_bytes(2)))
        for command in commands:
            reply = self.channel.exchange(command)
            if not reply.ok:
                return reply
        self.selected = location
        return reply

    def try_select(self, location: Location) -> bool:
        """Raises CouldNotTell."""
        if self.selected == location:
            return True
        question = answers.APPLICATION if location.object_id is None else answers.APPLET_OBJECT
        outcome = answers.ask(question, lambda: self._select(location))
        return outcome.data(f"select applet {location.aid.hex().upper()}") is not None

    def select(self, location: Location) -> None:
        if not self.try_select(location):
            raise CardError(f"select applet {location.aid.hex().upper()}", Status.NOT_FOUND)

    def ask(
        self,
        question: Question,
        send: Callable[[], Reply],
        is_whole: Callable[[bytes], bool] = lambda data: True,
    ) -> Outcome:
        """Of the selected applet."""
        location = self.selected

        def reselect() -> bool:
            self.selected = None
            if location:
                self.select(location)
            return False

        return answers.ask(question, send, reselect, is_whole)

    def _ask_buffer(self, buffer: int, offset: int, size: int, question: Question) -> Outcome:
        header = CacIns.READ_BUFFER, offset >> 8, offset & 0xFF
        return self.ask(
            question,
            lambda: self.send(*header, bytes([buffer, size]), size),
            lambda data: len(data) >= (1 if offset else size),  # the next piece goes on from there
        )

    def _read_buffer(self, buffer: int, offset: int, size: int, private: bool) -> bytes:
        question = answers.PRIVATE_BUFFER if private else answers.BUFFER
        outcome = self._ask_buffer(buffer, offset, size, question)
        data = outcome.data("read a buffer")
        if outcome.reply.status in answers.NO_SUCH_COMMAND:  # as another applet would say
            raise CouldNotTell(str(CardError("read a buffer", outcome.reply.status)))
        if data is None and offset:
            raise Malformed("its buffer is shorter than it claims")
        if data is None:
            raise Malformed(f"it has no buffer (status {outcome.reply.status:04X})")
        if not data:
            raise Malformed("the card reports success and gives no data")
        return data[:size]

    def _whole_buffer(self, buffer: int, private: bool, likely: int = 0) -> bytes:
        """With its length. A card may refuse to read past the end, so the length comes first,
        unless there is a `likely` one.
        """
        data = self.glance(buffer, min(2 + likely, PIECE)) if likely else None
        data = data or self._read_buffer(buffer, 0, 2, private)
        end = 2 + int.from_bytes(data[:2], "little")
        if len(data) < 2 or end > _MAX_SIZE:
            raise Malformed(f"its buffer's length is cut short or exceeds {_MAX_SIZE} bytes")
        for _ in range(end // 32 + 3):  # a card that dribbles must not hold the host for minutes
            if len(data) >= end:
                return data[:end]
            data += self._read_buffer(buffer, len(data), min(PIECE, end - len(data)), private)
        if len(data) < end:
            raise Endless("the card gives its buffer a few bytes at a time")
        return data

    def has_buffers(self) -> bool:
        return len(self._ask_buffer(TAGS, 0, 2, answers.BUFFER).data("read a buffer") or b"") == 2

    def properties(self) -> bytes | None:
        send = partial(self.send, CacIns.GET_PROPERTIES, 0x01)
        outcome = self.ask(answers.FEATURE, send, _lists_objects)
        return outcome.data("list its objects")

    def applet_table(self) -> bytes | None:
        outcome = self.ask(answers.FEATURE, lambda: self.send(CacIns.GET_ACR, _APPLETS), _is_run)
        return outcome.data("list its applets")

    def glance(self, buffer: int, size: int) -> bytes | None:
        """One try at a buffer's start, its length included. None says nothing about the buffer."""
        reply = self.send(CacIns.READ_BUFFER, 0, 0, bytes([buffer, size]), size)
        return reply.data if reply.ok and len(reply.data) == size else None

    def values_head(self, size: int = HEAD) -> bytes:
        """The start of the V buffer, its length included; empty if it is shorter than that."""
        return self._ask_buffer(VALUES, 0, size, answers.BUFFER).data("read a buffer") or b""

    def read_container(self, private: bool = False, likely_tags: int = 0) -> tuple[Content, bytes]:
        """The selected container, and its V buffer as stored."""
        tags = self._whole_buffer(TAGS, private, likely_tags)[2:]
        values = self._whole_buffer(VALUES, private, simple_tlv.values_size(tags))
        return Content(simple_tlv.join(tags, values[2:]), simple=True), values

    def read_binary(self) -> Content:
        """The selected container as one run of SIMPLE-TLV, whose length nothing announces."""
        data = b""
        while len(data) < _MAX_SIZE:
            reply = self.channel.exchange(
                Command(CacIns.READ_BINARY, len(data) >> 8, len(data) & 0xFF, le=PIECE)
            )
            if reply.status not in (_END_OF_FILE, *(answers.BUFFER.no_if_repeated if data else ())):
                reply.check("read the CHUID")
            data += reply.data
            if whole := _up_to_last_element(data):
                return Content(whole, simple=True)
            if len(reply.data) < PIECE or not reply.ok:
                return Content(data, simple=True)
        raise Malformed(f"it exceeds {_MAX_SIZE} bytes")

    def v1_blocks(self) -> Iterator[bytes]:
        """A CACv1 certificate: CertInfo, then the certificate. Status 63xx announces xx more."""
        self.selected = None  # only selecting the applet again starts the certificate anew
        size = FIRST_V1_BLOCK
        for _ in range(_MAX_V1_BLOCKS):
            reply = self.send(CacIns.GET_CERTIFICATE, le=size)
            size = reply.status & 0xFF if reply.status >> 8 == 0x63 else 0
            if not (reply.ok or reply.status >> 8 == 0x63):  # 6982 too: no PIN guards this
                raise CardError("give a certificate", reply.status)
            yield reply.data
            if not size:
                return
        raise Endless("the certificate never ends")

    def compute(self, block: bytes) -> bytes:
        result = b""
        for start in range(0, len(block), PIECE):
            more = MORE_FOLLOWS if start + PIECE < len(block) else 0
            reply = self.send(
                CacIns.SIGN_DECRYPT, more, 0, block[start : start + PIECE], None if more else SHORT
            )
            if reply.status == Status.CONDITIONS_NOT_SATISFIED:  # libcacard's word for it
                raise LoginRequired
            result += reply.check("use the key")
        if not result:
            raise Malformed("the card reports success and gives no result")
        return result


def _is_run(data: bytes) -> bool:
    with suppress(Malformed):
        return bool(list(simple_tlv.each(data)))
    return False


def _lists_objects(data: bytes) -> bool:
    """After a reset, the card's default applet may answer, with a list of none."""
    with suppress(Malformed):
        return bool(parse_objects(data))
    return False


def _up_to_last_element(data: bytes) -> bytes:
    size = 0
    with suppress(Malformed):
        for element in simple_tlv.each(data):
            size += len(element.raw)
            if element.tag == ERROR_CODE:
                return data[:size]
    return b""
