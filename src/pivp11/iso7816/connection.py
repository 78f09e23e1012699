"""What the layers above need from a reader. PC/SC and the virtual card both provide it."""

from typing import Protocol


class Connection(Protocol):
    """A shared handle on one insertion of a card.

    Any call may raise CardRemoved, which is final, or CardReset, which `reconnect` clears.
    """

    atr: bytes
    uses_t0: bool
    # These three are known from the first `begin` on.
    max_data: int  # the most that the reader carries in one APDU
    has_pin_pad: bool
    pin_pad_changes: bool  # it can also take an old and a new PIN

    def begin(self) -> None:
        """Keep other programs away from the card until `end`."""

    def end(self) -> None: ...

    def transmit(self, apdu: bytes) -> bytes: ...

    def send_from_pin_pad(self, apdu: bytes, shortest: int) -> bytes:
        """Send a VERIFY or CHANGE REFERENCE DATA, whose PINs the reader takes from its keypad."""

    def reconnect(self) -> None: ...

    def reset(self) -> None:
        """Reset the card, within a transaction."""

    def is_alive(self) -> bool:
        """Whether the handle still belongs to the card in the reader. Sends no APDU."""

    def close(self) -> None:
        """Let go of the card and leave it as it is. `reconnect` takes it up again."""
