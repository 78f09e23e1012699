"""A Channel that wraps what passes through it, and sets itself up again when the card forgets it.

Whatever fails, nothing that should be wrapped is ever sent plain.
"""

from pivp11 import containers
from pivp11.card.answers import BARRED
from pivp11.containers.content import Content
from pivp11.errors import (
    USE_CONTACT,
    CardError,
    CardRemoved,
    ChannelFailure,
    ContactRequired,
    CouldNotTell,
    LoginRequired,
    Malformed,
    NotSent,
    Unsupported,
)
from pivp11.iso7816.apdu import Command, Enough, Ins, Reply, Status
from pivp11.piv.secure import cvc, pairing
from pivp11.piv.secure.cvc import Cvc, Signer
from pivp11.piv.secure.messaging_handshake import establish
from pivp11.piv.secure.messaging_session import SUITES, Session
from pivp11.piv.standard import slots
from pivp11.piv.standard.commands import PivEdge, unwrap
from pivp11.piv.standard.properties import PAIRING_CODE, Discovery, Properties
from pivp11.system import log
from pivp11.system.settings import Settings

_WRAPPED = (Ins.GET_DATA, Ins.VERIFY, Ins.CHANGE_REFERENCE_DATA, Ins.GENERAL_AUTHENTICATE)
_NO_CODE = "run `pivp11 pin pair` once in a contact reader, or set PIVP11_PAIRING_CODE"
_WRONG_CODE = "the pairing code is wrong, so " + _NO_CODE


class SecureChannel:
    def __init__(
        self, edge: PivEdge, properties: Properties, discovery: Discovery, settings: Settings
    ) -> None:
        """Sets the channel up. `edge` is used for what goes in the clear."""
        self._edge, self._discovery = edge, discovery
        self._session: Session | None = None
        self._fresh = False  # the card has shown, in this transaction, that it has our keys
        self._was_lost = False  # the last reply
        self._code: bytes | None = None
        self.card: Cvc | None = None
        self.barred: str | None = None  # what to do, if the PIN and its keys are out of reach
        self._suite = next((SUITES[each] for each in SUITES if each in properties.algorithms), None)
        self.signer = self._read_signer()
        self._establish()
        assert self.card is not None
        if edge.contactless and not discovery.has_vci:
            self.barred = USE_CONTACT
        elif edge.contactless and discovery.needs_pairing_code:
            self._code = pairing.find(self.card.subject, settings)
            self.barred = None if self._code else _NO_CODE
            self._refresh()

    def _read_signer(self) -> Signer:
        try:
            data = self._edge.get_data(containers.SM_SIGNER.tag)
            if data is None:
                raise Malformed("the card lacks its signer's certificate")
            return cvc.parse_signer(Content(unwrap(containers.SM_SIGNER.tag, data)))
        except (Malformed, Unsupported, CouldNotTell, ContactRequired) as problem:
            raise ChannelFailure(str(problem)) from None

    def disturbed(self, reset: bool) -> None:
        self._fresh = False
        if reset:
            self._session = None

    def _establish(self) -> None:
        log.trace("starting secure messaging")
        self._edge.ensure_selected()
        try:
            if self._suite is None:
                raise Malformed("the card names no cipher suite")
            session, card = establish(self._edge.plain, self._suite, self.signer)
        except (Malformed, Unsupported, CardError, LoginRequired) as problem:
            raise ChannelFailure(str(problem)) from None
        if self.card is not None and card.raw != self.card.raw:
            raise CardRemoved
        self._session, self.card = session, card

    def _try(self, command: Command) -> Reply | None:
        """None if the card no longer has our keys."""
        session, self._session = self._session, None  # any failure ends the session
        if session is None:
            return None
        try:
            outer = self._edge.plain.exchange(session.wrap_command(command))
            self._was_lost = outer.status == Status.LOST
            if not outer.ok:
                return None
            reply = session.unwrap_reply(outer.data)
        except Malformed as problem:
            raise ChannelFailure(str(problem)) from None
        self._session = session
        return reply

    def _insist(self, command: Command) -> Reply:
        reply = self._try(command)
        if reply is None:
            raise ChannelFailure("the card dropped the session")
        return reply

    def _present(self, command: Command) -> Reply:
        """An outer status is not authenticated, so a PIN is sent only once, on a proven session."""
        if not (self._fresh and self._session):
            try:
                self._refresh()
            except ChannelFailure as problem:
                raise NotSent(problem.cause) from None
        return self._try(command) or Reply(b"", Status.LOST if self._was_lost else Status.FAULT)

    def _refresh(self) -> None:
        """Makes sure of the keys and the pairing, with a command that is safe to send twice."""
        code = self._code
        probe = Command(
            Ins.VERIFY, 0, PAIRING_CODE if code else self._discovery.pin_reference, code or b""
        )
        reply = self._try(probe)
        if reply is None:
            self._edge.disturbed()
            self._establish()
            reply = self._insist(probe)
        if code and reply.status >> 8 != 0x63 and not reply.ok:  # 6300 is the word for wrong
            reply = self._insist(probe)
        if code and not reply.ok:
            self._code, self.barred = None, _WRONG_CODE
        self._fresh = True

    def exchange(self, command: Command, enough: Enough | None = None) -> Reply:
        """`enough` is ignored: a reply can be checked only when it is whole."""
        is_admin = command.ins == Ins.GENERAL_AUTHENTICATE and command.p2 == slots.ADMIN_KEY
        if command.ins not in _WRAPPED or is_admin:
            if self._edge.contactless:
                raise ContactRequired
            return self._edge.plain.exchange(command)
        if command.ins in (Ins.VERIFY, Ins.CHANGE_REFERENCE_DATA) and command.data:
            return self._present(command)
        if self._fresh and self._session:
            return self._insist(command)
        reply = self._try(command)
        if reply is None or (
            self._code and reply.status in BARRED and command.ins != Ins.GENERAL_AUTHENTICATE
        ):
            self._refresh()
            return self._insist(command)
        return reply
