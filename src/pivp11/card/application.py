"""What the token needs from a card application. All calls are made within a transaction."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from pivp11.card.credential import Credential, KeySlot
from pivp11.card.pin import Pin, PinState
from pivp11.card.problems import Problems
from pivp11.containers import Container
from pivp11.containers.content import Content
from pivp11.keys.private import Usage

T = TypeVar("T")


class Application(Protocol):
    slots: tuple[KeySlot, ...]
    containers: tuple[Container, ...]  # those that it may have
    problems: Problems
    data_model: str
    serial: str
    card_id: str | None  # unique to the card and fit for a file name, if there is such a thing
    holder: str
    shortest_pin: int

    @property
    def is_provisional(self) -> bool:
        """Whether a question that it was asked at the start stayed open."""

    def together(self, questions: Callable[[], T], forget: Callable[[], None]) -> T:
        """Ask several questions. If the answers were another applet's, `forget` and ask again."""

    def disturbed(self, reset: bool) -> None:
        """Told that another program or application may have had the card."""

    def select(self) -> None: ...

    def is_same_card(self) -> bool:
        """Whether the card still shows what it showed when it was opened. Raises CouldNotTell."""

    def check_pin(self, secret: Pin, new: bool = False) -> None:
        """Raises BadPinFormat for what cannot be this card's PIN. Sends nothing."""

    def pin_state(self) -> PinState: ...

    def verify(self, secret: Pin | None, credential: Credential | None = None) -> None:
        """Prove the PIN, or have it typed on the PIN pad, so that `compute` can follow at once."""

    def change_pin(self, old: Pin, new: Pin) -> None: ...

    def change_pin_on_pad(self) -> None: ...

    def logout(self) -> bool:
        """False if only a reset can end the login."""

    def credential(self, slot: KeySlot) -> Credential | None: ...

    def is_settled(self, slot: KeySlot, found: Credential | None) -> bool:
        """False if a read that `credential` needed has failed."""

    def forget(self, slot: KeySlot) -> None:
        """Drop all that is remembered of the slot."""

    def has(self, container: Container) -> bool: ...

    def read(self, container: Container) -> Content | None: ...

    def compute(self, credential: Credential, usage: Usage, data: bytes) -> bytes:
        """The raw operation of `PrivateKey`. Raises LoginRequired if the card wants the PIN."""
