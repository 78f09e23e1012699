"""A Connection to a card in a PC/SC reader."""

from collections.abc import Callable
from typing import TypeVar

from pivp11.errors import CardRemoved, CardReset, LostReply, MuteCard, ReaderError, UnknownCard
from pivp11.iso7816 import part10
from pivp11.iso7816.apdu import Ins
from pivp11.iso7816.pcsc import binding
from pivp11.iso7816.pcsc.context import Context

T = TypeVar("T")
_PIN_PAD_SECONDS = 120
_ASK_FINGER = bytes([Ins.VERIFY, 0, 0x96])  # a token's own sensor waits for its owner too
_GENERATE_SECONDS = 900  # a card can take minutes to find RSA primes
_REMOVAL_NOTICE_MS = 600  # pcscd looks for a card every 400 ms


class PcscConnection:
    """Each has its own context, so that a slow card delays no other."""

    def __init__(
        self, reader: bytes, insertion: int, seconds: float | None, use_pin_pad: bool
    ) -> None:
        self._reader, self._insertion, self._seconds = reader, insertion, seconds
        self._open: Context | None = None
        self._use_pin_pad, self._protocol = use_pin_pad, 0
        self._features: dict[int, int] | None = None
        self.atr, self.uses_t0, self.max_data, self.has_pin_pad = b"", False, 256, False
        self.pin_pad_changes = False
        try:
            self.reconnect()
        except BaseException:
            self.close()
            raise

    @property
    def _context(self) -> Context:
        if self._open is None or self._open.abandoned:
            raise CardReset  # anything may have happened while we were away
        return self._open

    def _call(self, function: Callable[[int], tuple[int, T]], extra: float = 0) -> T:
        context = self._context
        result, value = context.call(lambda: function(context.card), extra)
        if result in (binding.NO_SERVICE, binding.COMMUNICATION_ERROR):  # it ended with pcscd
            raise CardRemoved
        # pcscd forgets the protocol in a reset, and tells no handle that opened during it.
        if result == binding.PROTOCOL_MISMATCH:
            raise CardReset
        binding.check(result)
        return value

    def _ask_reader(self, code: int | None) -> bytes:
        context = self._context
        return b"" if code is None else context.call(lambda: binding.control(context.card, code))[1]

    def _use(self, protocol: int) -> None:
        self._protocol, self.uses_t0 = protocol, protocol == binding.T0

    def reconnect(self) -> None:
        self.close()
        self._open = context = Context(self._seconds)
        result, protocol = context.call(lambda: context.connect(self._reader))
        if result:
            self.close()
            if result in (binding.UNRESPONSIVE_CARD, binding.UNPOWERED_CARD):
                raise MuteCard
            if result in (binding.UNSUPPORTED_CARD, binding.PROTOCOL_MISMATCH):
                raise UnknownCard
            binding.check(result)
        self._use(protocol)
        # A handle keeps only its last event, so a reset can hide a swap. The count cannot.
        state, self.atr = context.status(self._reader)
        if binding.insertion(state) != self._insertion:
            raise CardRemoved

    def begin(self) -> None:
        self._call(binding.begin)
        if self._features is None:  # outside a transaction a busy reader refuses to say
            self._features = part10.parse_features(self._ask_reader(part10.GET_FEATURES))
            properties = self._ask_reader(self._features.get(part10.GET_PROPERTIES))
            self.max_data = part10.parse_max_data(properties)
            self.has_pin_pad = self._use_pin_pad and part10.VERIFY_PIN_DIRECT in self._features
            self.pin_pad_changes = part10.MODIFY_PIN_DIRECT in self._features

    def end(self) -> None:
        self._call(binding.end)

    def transmit(self, apdu: bytes) -> bytes:
        extra = _GENERATE_SECONDS if apdu[1] == Ins.GENERATE_KEY_PAIR else 0
        if apdu[1:4] == _ASK_FINGER:
            extra = _PIN_PAD_SECONDS
        try:
            answer = self._call(lambda card: binding.transmit(card, self._protocol, apdu), extra)
        except ReaderError as problem:
            if type(problem) is not ReaderError or (self._open and self._open.abandoned):
                raise
            self._notice_removal()
            raise LostReply(str(problem)) from None
        if len(answer) < 2:
            self._notice_removal()
        return answer

    def _notice_removal(self) -> None:
        """A pulled card first shows as a failed exchange. Give pcscd time to see why."""
        state = self._context.status(self._reader)[0]
        if binding.insertion(state) == self._insertion:
            known = state & ~binding.STATE_CHANGED
            state = self._context.status(self._reader, known, _REMOVAL_NOTICE_MS)[0]
        if binding.insertion(state) != self._insertion:
            raise CardRemoved

    def send_from_pin_pad(self, apdu: bytes, shortest: int) -> bytes:
        if apdu[1] == Ins.VERIFY:
            feature, request = part10.VERIFY_PIN_DIRECT, part10.verify_request(apdu, shortest)
        else:
            feature, request = part10.MODIFY_PIN_DIRECT, part10.modify_request(apdu, shortest)
        code = (self._features or {})[feature]
        return self._call(lambda card: binding.control(card, code, request), _PIN_PAD_SECONDS)

    def reset(self) -> None:
        self._use(self._call(binding.reset))

    def is_alive(self) -> bool:
        try:
            # There is no transaction to end. But this checks the handle, and unlike SCardStatus
            # and SCardGetAttrib it does not wait for another program.
            self.end()
        except ReaderError as problem:
            return not isinstance(problem, CardRemoved)
        return True

    def close(self) -> None:
        context, self._open = self._open, None
        if context is not None:
            context.release()
