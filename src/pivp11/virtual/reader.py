"""A card file as a Connection, with no PC/SC in between."""

from pivp11.errors import Error, Unsupported
from pivp11.virtual.card_file import CardFile


class VirtualConnection:
    uses_t0 = False
    max_data = 0x10000
    has_pin_pad = pin_pad_changes = False

    def __init__(self, path: str, seconds: float) -> None:
        self._file = CardFile(path, seconds)
        self.atr = self._file.card.state.atr

    def begin(self) -> None:
        self._file.lock()

    def end(self) -> None:
        self._file.unlock()

    def transmit(self, apdu: bytes) -> bytes:
        return self._file.transmit(apdu)

    def send_from_pin_pad(self, apdu: bytes, shortest: int) -> bytes:
        raise Unsupported("The virtual reader has no PIN pad.")

    def reconnect(self) -> None:
        self._file.refresh()

    def reset(self) -> None:
        self._file.card.reset()

    def is_alive(self) -> bool:
        try:
            self._file.refresh()
        except Error:
            return False
        return True

    def close(self) -> None:
        self._file.unlock()
