"""The readers there are: the virtual card's, and PC/SC's. Looking sends no APDU."""

from __future__ import annotations

import os

from pivp11.errors import CardRemoved, ReaderError
from pivp11.iso7816.pcsc.monitor import Monitor
from pivp11.system import environment, log
from pivp11.system.settings import Settings

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pivp11.iso7816.connection import Connection

VIRTUAL_READER = "pivp11 virtual reader"
Insertion = tuple[int, int]


def matches(reader: str, parts: tuple[str, ...]) -> bool:
    return any(part.lower() in reader.lower() for part in parts)


class Readers:
    def __init__(self, settings: Settings, threads_allowed: bool = True) -> None:
        card = environment.get("PIVP11_VIRTUAL_CARD")
        self.virtual_card = card and os.path.abspath(card)
        self.service_problem: ReaderError | None = None
        self._settings = settings
        self._seconds = settings.timeout if threads_allowed else None
        self._monitor = Monitor(self._seconds, lambda name: matches(name, settings.ignored_readers))

    def poll(self) -> dict[str, Insertion | None]:
        """Each reader, with a value that changes whenever its card does, or None if it is empty."""
        # A test that names a virtual card must never send its PIN to a real one.
        if self.virtual_card:
            return {VIRTUAL_READER: (0, 0) if os.path.exists(self.virtual_card) else None}
        try:
            found, self.service_problem = self._monitor.poll(), None
        except ReaderError as problem:
            if str(problem) != str(self.service_problem):
                log.trace(str(problem))
            found, self.service_problem = {}, problem
        return found

    def connect(self, reader: str, insertion: Insertion | None) -> Connection:
        if insertion is None:
            raise CardRemoved
        if self.virtual_card:
            from pivp11.virtual.reader import VirtualConnection

            return VirtualConnection(self.virtual_card, self._settings.timeout)
        from pivp11.iso7816.pcsc.card import PcscConnection

        use_pin_pad = not matches(reader, self._settings.ignored_pin_pads)
        name = self._monitor.raw_names[reader]
        return PcscConnection(name, insertion[1], self._seconds, use_pin_pad)

    def close(self) -> None:
        self._monitor.close()
