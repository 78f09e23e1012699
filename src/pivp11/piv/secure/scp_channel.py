"""A Channel through SCP03 or SCP11b. Only SELECT goes around it, and ends its session.

An error status has no MAC, and may come from another applet or from a card that has forgotten the
session. But each command's MAC feeds the next, so one more good reply shows that it was the
session's.
"""

from pivp11.card.answers import Answer, Question, ask
from pivp11.errors import (
    CardError,
    ChannelFailure,
    CouldNotTell,
    LoginRequired,
    Malformed,
    NotSent,
    Unsupported,
)
from pivp11.iso7816.apdu import SHORT, Command, Enough, Ins, Reply, Status
from pivp11.piv.secure.scp import ScpSession
from pivp11.piv.secure.scp_handshakes import Scp03, Scp11b
from pivp11.piv.standard.commands import PivEdge
from pivp11.piv.tokens.yubikey import YubicoIns
from pivp11.system import log
from pivp11.system.settings import Settings

_PROBE = Command(YubicoIns.GET_VERSION, le=SHORT)
_IN_THE_CLEAR = Question(no_if_repeated=(Status.CONDITIONS_NOT_SATISFIED,))
_REPEATABLE = (
    Ins.GET_DATA,
    Ins.GENERAL_AUTHENTICATE,
    YubicoIns.GET_METADATA,
    YubicoIns.GET_SERIAL,
    YubicoIns.GET_VERSION,
)


def is_demanded(edge: PivEdge) -> bool:
    """How a FIPS YubiKey says, over NFC, that it answers nothing in the clear."""

    def send() -> Reply:
        edge.select()  # it refuses every other proof that PIV is the one answering
        return edge.plain.exchange(_PROBE)

    return ask(_IN_THE_CLEAR, send).answer is Answer.NO


class ScpTunnel:
    def __init__(self, edge: PivEdge, settings: Settings) -> None:
        """Sends nothing yet. Raises BadInput for a file of the settings that cannot be used."""
        self._handshake = Scp03(settings) if settings.scp03_key_file else Scp11b(settings)
        self.name = self._handshake.name
        self._edge = edge
        self._session: ScpSession | None = None
        self._fresh = False  # the card has shown, in this transaction, that it has the session
        self._just_selected = False

    def disturbed(self, reset: bool) -> None:
        self._fresh = self._just_selected = False
        if reset:
            self._session = None

    def selected(self) -> None:
        self._session, self._just_selected = None, True

    def _open(self) -> None:
        log.trace(f"starting {self.name}")
        selected, self._just_selected = self._just_selected, False
        try:
            # A YubiKey's other applets take the same handshake.
            if self._handshake.prepare(self._edge.plain) or not selected:
                self._edge.select()
            self._just_selected = False
            self._session = self._handshake.open(self._edge.plain)
        except (Malformed, Unsupported, CardError, CouldNotTell, LoginRequired) as problem:
            raise ChannelFailure(str(problem)) from None
        self._fresh = True

    def _send(self, command: Command) -> tuple[Reply, bool]:
        """The reply, and whether it has a MAC."""
        session, self._session = self._session, None  # any failure ends the session
        assert session is not None
        try:
            outer = self._edge.plain.exchange(session.wrap_command(command))
            has_mac = outer.ok or bool(outer.data)
            reply = session.unwrap_reply(outer) if has_mac else outer
        except Malformed as problem:
            raise ChannelFailure(str(problem)) from None
        self._session, self._fresh = session, has_mac
        return reply, has_mac

    def _is_alive(self) -> bool:
        if self._session and not self._send(_PROBE)[1]:
            self._session = None
        return self._session is not None

    def exchange(self, command: Command, enough: Enough | None = None) -> Reply:
        """`enough` is ignored: a reply can be checked only when it is whole."""
        repeatable = command.ins in _REPEATABLE or (command.ins == Ins.VERIFY and not command.data)
        if not repeatable and not (self._fresh and self._session):
            try:
                if not self._is_alive():
                    self._open()
            except ChannelFailure as problem:
                raise NotSent(problem.cause) from None
        for _ in range(2):
            if self._session is None:
                self._open()
            reply, has_mac = self._send(command)
            if has_mac or (reply.status != Status.LOST and self._is_alive()):
                return reply
            self._session = None
            if not repeatable:  # neither a yes nor a no, whatever it said
                return Reply(b"", Status.LOST if reply.status == Status.LOST else Status.FAULT)
        raise ChannelFailure("the card dropped the session")
