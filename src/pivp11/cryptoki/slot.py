"""A reader as a PKCS#11 slot, and the token that is opened when somebody first asks for it."""

from __future__ import annotations

from _thread import RLock

from pivp11.errors import (
    BadInput,
    CardError,
    CardRemoved,
    CouldNotTell,
    Error,
    Malformed,
    NoCard,
    UnknownCard,
    UnreadCard,
    UnwantedCard,
)
from pivp11.readers import Insertion, Readers
from pivp11.system import log
from pivp11.system.settings import Settings

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pivp11.cryptoki.open_token import Card


class Slot:
    def __init__(self, identifier: int, reader: str, readers: Readers, settings: Settings) -> None:
        self.id, self.reader = identifier, reader
        self.insertion: Insertion | None = None
        self.has_event = False
        self._readers, self._settings = readers, settings
        self._card: Card | None = None
        self._unknown: Insertion | None = None  # probed once, and not a card of ours
        self._unwanted: Insertion | None = None  # the settings hide it, by its serial number
        self._unread = 0  # how often it was asked for, and may have been one of ours
        self._opening = RLock()

    def update(self, insertion: Insertion | None) -> None:
        """Take in what the reader shows now. Never waits for the card."""
        card = self._card
        if insertion != self.insertion or (card is not None and not card.token.link.is_alive()):
            self.insertion, self._card, self._unknown, self.has_event = insertion, None, None, True
            self._unwanted, self._unread = None, 0
            if card is not None:
                card.token.link.drop()

    @property
    def has_token(self) -> bool:
        """Only with tokens chosen by serial number does this ask the card."""
        if self.insertion and (self._settings.serials or self._settings.ignored_serials):
            try:
                self.card()
            except Error:
                return not self._settings.serials and self.insertion != self._unwanted
        return self.insertion is not None

    def card(self) -> Card:
        card = self._card
        if card is not None and not card.token.link.removed:
            return card
        with self._opening:
            if self._card is card or self._card is None:
                self._card = self._open()
            return self._card

    def _open(self) -> Card:
        insertion = self.insertion
        if insertion is None or insertion == self._unwanted:
            raise NoCard(f"There is no card in {self.reader}.")
        if insertion == self._unknown:
            raise UnknownCard
        from pivp11.cryptoki.open_token import Card
        from pivp11.token.discovery import is_time_to_look
        from pivp11.token.token import Token

        if not is_time_to_look(self._unread):
            self._unread += 1
            raise UnknownCard
        try:
            return Card(Token(self._readers.connect(self.reader, insertion), self._settings))
        except CardRemoved as problem:
            raise NoCard(str(problem)) from None
        except UnwantedCard as problem:
            self._unwanted = insertion
            raise NoCard(str(problem)) from None
        except (UnknownCard, BadInput, Malformed, CardError, CouldNotTell) as problem:
            if isinstance(problem, BadInput):
                log.notice(str(problem))
            log.trace(f"{self.reader}: {problem}")
            if isinstance(problem, UnreadCard):
                self._unread += 1
            elif isinstance(problem, UnknownCard | BadInput):  # a failed read is asked again
                self._unknown = insertion
            raise UnknownCard from None

    @property
    def open_card(self) -> Card | None:
        return self._card

    def close(self) -> None:
        card, self._card, self.insertion = self._card, None, None
        if card is not None:
            card.token.close()
