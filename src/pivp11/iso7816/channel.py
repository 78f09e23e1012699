"""Cuts commands into APDUs and joins replies: chaining, 61xx, 6Cxx, T=0, extended length."""

from dataclasses import replace

from pivp11 import log
from pivp11.errors import CardRemoved, CardReset, Malformed, ReaderError
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import LONG, SHORT, Command, Enough, Ins, Reply, Status
from pivp11.iso7816.connection import Connection

MAX_REPLY = 1 << 16
_MAX_ROUNDS = 1024
_MAX_PIECE = 255
_MORE_FOLLOWS = 0x10
_COMPLAINTS = (Status.CHAIN_UNFINISHED, Status.CONDITIONS_NOT_SATISFIED, Status.FAULT)
_SPEND_TRIES = (Ins.VERIFY, Ins.CHANGE_REFERENCE_DATA, Ins.RESET_RETRY_COUNTER)
# All other data stays out of the trace: PINs, keys, plaintext and personal data travel in it.
_TRACED = (Ins.SELECT, Ins.GET_DATA)


class PlainChannel:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.extended_limit = 0  # the most data in an extended command; 0 for short APDUs only
        self._unread: int | None = None  # the 61xx of a reply that we left unfinished
        self._tolerates_unread: bool | None = None

    def exchange(self, command: Command, enough: Enough | None = None) -> Reply:
        if command.ins in _SPEND_TRIES and command.data:
            self.finish()  # such a command is never sent twice, so it cannot be the trial
        unread, self._unread = self._unread, None
        reply = self._send(command, enough is None)
        if unread is not None and self._tolerates_unread is None:
            self._tolerates_unread = reply.status not in _COMPLAINTS
            if not self._tolerates_unread:
                self._collect(Reply(b"", unread))
                reply = self._send(command, enough is None)
        if self._tolerates_unread is False:
            enough = None
        return self._collect(reply, enough, is_tlv=command.ins == Ins.GET_DATA and not command.cla)

    def finish(self) -> None:
        """Read the rest of a reply, unless the card has shown that it does not mind."""
        unread, self._unread = self._unread, None
        if unread is not None and not self._tolerates_unread:
            self._collect(Reply(b"", unread))

    def card_was_reset(self) -> None:
        self._unread = None

    def _send(self, command: Command, whole_reply: bool) -> Reply:
        gains = len(command.data) > _MAX_PIECE or (whole_reply and (command.le or 0) > SHORT)
        if gains and 0 < len(command.data) <= self.extended_limit:
            try:
                reply = self._transmit(command, extended=True)
                if reply.status != Status.WRONG_LENGTH:
                    return reply
            except (CardRemoved, CardReset):
                raise
            except ReaderError:
                self.extended_limit = 0
                raise CardReset from None  # start the transaction again, with short APDUs
            self.extended_limit = 0
        data = command.data
        while len(data) > _MAX_PIECE:
            piece, data = data[:_MAX_PIECE], data[_MAX_PIECE:]
            cla = command.cla | _MORE_FOLLOWS
            reply = self._transmit(replace(command, cla=cla, data=piece, le=None))
            if not reply.ok:
                return reply
        return self._transmit_short(replace(command, data=data))

    def _transmit_short(self, command: Command) -> Reply:
        reply = self._transmit(command)
        spends_try = command.ins in _SPEND_TRIES and command.data
        if reply.status & 0xFF00 == Status.WRONG_LE and not spends_try:
            return self._transmit(replace(command, le=reply.status & 0xFF or SHORT))
        return reply

    def _collect(self, reply: Reply, enough: Enough | None = None, is_tlv: bool = False) -> Reply:
        data, status = reply.data, reply.status
        for _ in range(_MAX_ROUNDS):
            if len(data) > MAX_REPLY:
                break
            # Some cards end a full block with 9000 although more is waiting (seen by pivy).
            hidden = is_tlv and reply.ok and len(reply.data) >= _MAX_PIECE and _is_cut(data)
            if hidden:
                status = Status.MORE_DATA
            if status & 0xFF00 != Status.MORE_DATA:
                return Reply(data, status)
            if enough is not None and data and enough(data):
                self._unread = status
                return Reply(data, Status.OK)
            reply = self._transmit_short(Command(Ins.GET_RESPONSE, le=status & 0xFF or SHORT))
            if hidden and not reply.data:
                return Reply(data, Status.OK)
            if not reply.data and reply.status & 0xFF00 == Status.MORE_DATA:
                raise Malformed("the card promises more data and sends none")
            data, status = data + reply.data, reply.status
        raise Malformed(f"the card's reply exceeds {MAX_REPLY} bytes or {_MAX_ROUNDS} blocks")

    def _transmit(self, command: Command, extended: bool = False) -> Reply:
        apdu = self._encode(command, extended)
        if log.enabled():
            plain = command.ins in _TRACED and not command.cla
            shown = command.data.hex().upper() if plain else f"({len(command.data)} bytes)"
            log.trace(f"> {apdu[:4].hex(' ').upper()} {shown if command.data else ''}")
        answer = self.connection.transmit(apdu)
        if len(answer) < 2:
            raise ReaderError("The card's reply has no status word; reinsert the card.")
        reply = Reply(answer[:-2], int.from_bytes(answer[-2:]))
        log.trace(f"< {reply.status:04X} ({len(reply.data)} bytes)")
        return reply

    def _encode(self, command: Command, extended: bool) -> bytes:
        apdu = bytes([command.cla, command.ins, command.p1, command.p2])
        data, le = command.data, command.le
        if extended:
            most = min(self.connection.max_data, le or 0) % LONG
            ending = b"" if le is None else most.to_bytes(2)
            return apdu + len(data).to_bytes(3) + data + ending
        if data:
            apdu += bytes([len(data)]) + data
        if self.connection.uses_t0:  # always five header bytes, and no Le after data
            le = None if data else le or SHORT
        return apdu if le is None else apdu + bytes([min(le, SHORT) % SHORT])


def _is_cut(data: bytes) -> bool:
    try:
        return tlv.header(data)[2] > len(data)
    except Malformed:
        return False
