"""Cuts commands into APDUs and joins replies: chaining, 61xx, 6Cxx, T=0, extended length."""

from pivp11.errors import CardRemoved, CardReset, Endless, LostReply, Malformed, ReaderError
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import LONG, SHORT, Command, Enough, Ins, Reply, Status
from pivp11.iso7816.connection import Connection
from pivp11.system import log
from pivp11.system.record import replace

MAX_REPLY = 1 << 16
_MAX_ROUNDS = 1024
_MAX_PIECE = 255
_MORE_FOLLOWS = 0x10
_COMPLAINTS = (Status.CHAIN_UNFINISHED, Status.CONDITIONS_NOT_SATISFIED)
_SPEND_TRIES = (Ins.VERIFY, Ins.CHANGE_REFERENCE_DATA, Ins.RESET_RETRY_COUNTER)
# All other data stays out of the trace: PINs, keys, plaintext and personal data travel in it.
_TRACED = (Ins.SELECT, Ins.GET_DATA)


class PlainChannel:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.extended_limit = 0  # the most data in an extended command; 0 for short APDUs only
        self._unread: int | None = None  # the 61xx of a reply that we left unfinished
        # OpenFIPS201 takes GET DATA and VERIFY after that, and then refuses the next GENERAL
        # AUTHENTICATE. So no one command proves that the card does not mind.
        self._left_unread = self._minds_unread = False
        self._tolerant: set[int] = set()
        self._fails_anyway: set[int] = set()  # PivApplet cannot describe a key that was imported
        self._lost_last = False

    def exchange(self, command: Command, enough: Enough | None = None) -> Reply:
        spends_try = command.ins in _SPEND_TRIES and command.data
        if spends_try:
            self.finish()  # such a command is never sent twice, so it cannot be the trial
        unread, self._unread = self._unread, None
        reply = self._send(command, enough is None)
        if self._left_unread:
            is_new_fault = reply.status == Status.FAULT and command.ins not in self._tolerant
            if not (reply.status in _COMPLAINTS or is_new_fault):
                self._tolerant.add(command.ins)
            elif not (is_new_fault and command.ins in self._fails_anyway):
                self._left_unread, self._minds_unread = False, True
                self._collect(Reply(b"", unread or Status.MORE_DATA))
                if not spends_try:
                    reply = self._send(command, enough is None)
                    if is_new_fault and reply.status == Status.FAULT:
                        self._minds_unread = False
                        self._fails_anyway.add(command.ins)
        if command.ins == Ins.SELECT and command.le is None and _has_more(reply.status):
            return Reply(reply.data, Status.OK)  # T=0 offers a reply that nobody asked for
        if self._minds_unread:
            enough = None
        whole = self._collect(reply, enough, is_tlv=command.ins == Ins.GET_DATA and not command.cla)
        if command.ins == Ins.GENERATE_KEY_PAIR and _has_more(reply.status) and not whole.ok:
            return Reply(b"", Status.LOST)  # the key is made, whatever GET RESPONSE was told
        return whole

    def finish(self) -> None:
        """Read the rest of a reply, unless the card has shown that it does not mind."""
        unread, self._unread = self._unread, None
        if unread is not None and not self._tolerant:
            self._left_unread = False
            self._collect(Reply(b"", unread))

    def card_was_reset(self) -> None:
        self._unread, self._left_unread = None, False
        if self.connection.uses_t0:  # a warm reset can change the protocol
            self.extended_limit = 0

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
        # A block may have lost its end, unless all are alike or each is as long as was asked:
        # OpenFIPS201 sends 256 bytes, and then offers 255 at a time.
        sizes, all_full = {len(data)} - {0}, len(data) in (0, SHORT)
        for _ in range(_MAX_ROUNDS):
            if len(data) > MAX_REPLY:
                break
            # Some cards end a full block with 9000 although more is waiting (seen by pivy).
            hidden = is_tlv and reply.ok and len(reply.data) >= _MAX_PIECE and _is_cut(data)
            if hidden:
                status = Status.MORE_DATA
            if not _has_more(status):
                return Reply(data, status)
            if enough is not None and data and (all_full or len(sizes) == 1) and enough(data):
                self._unread, self._left_unread = status, True
                return Reply(data, Status.OK, stopped_early=True)
            asked = status & 0xFF or SHORT
            reply = self._transmit_short(Command(Ins.GET_RESPONSE, le=asked))
            if hidden and not reply.data:
                return Reply(data, Status.OK)
            if not reply.data and _has_more(reply.status):
                return Reply(data, Status.LOST)
            data, status = data + reply.data, reply.status
            sizes.add(len(reply.data))
            all_full &= len(reply.data) == asked
        raise Endless(f"the card's reply exceeds {MAX_REPLY} bytes or {_MAX_ROUNDS} blocks")

    def _transmit(self, command: Command, extended: bool = False) -> Reply:
        apdu = self._encode(command, extended)
        if log.enabled():
            plain = command.ins in _TRACED and not command.cla
            shown = command.data.hex().upper() if plain else f"({len(command.data)} bytes)"
            log.trace(f"> {apdu[:4].hex(' ').upper()} {shown if command.data else ''}")
        try:
            answer = self.connection.transmit(apdu)
            if len(answer) < 2:
                raise LostReply("The card's reply has no status word; reinsert the card.")
            reply = Reply(answer[:-2], int.from_bytes(answer[-2:]))
        except LostReply:
            if self._lost_last or extended:  # one is a passing fault; more is a broken reader
                raise
            reply = Reply(b"", Status.LOST)
        self._lost_last = reply.status == Status.LOST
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


def _has_more(status: int) -> bool:
    return status & 0xFF00 == Status.MORE_DATA


def _is_cut(data: bytes) -> bool:
    try:
        return tlv.header(data)[2] > len(data)
    except Malformed:
        return False
