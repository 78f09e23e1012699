"""Watches readers without touching their cards."""

from __future__ import annotations

from pivp11.errors import CardRemoved, ReaderError
from pivp11.iso7816.pcsc import binding
from pivp11.iso7816.pcsc.context import Context

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


class Monitor:
    """Not for two threads at once."""

    def __init__(self, seconds: float | None, is_ignored: Callable[[str], bool]) -> None:
        self.raw_names: dict[str, bytes] = {}  # as pcscd has them, which need not be UTF-8
        self._seconds, self._is_ignored = seconds, is_ignored
        self._context: Context | None = None
        self._generation = 0
        self._mute: set[bytes] = set()

    def poll(self) -> dict[str, tuple[int, int] | None]:
        """Each reader, with a value that names this insertion of its card, or None if empty."""
        if self._context is not None and not self._context.abandoned:  # as by Ctrl-C
            try:
                return self._poll(self._context)
            except ReaderError:
                stuck = self._context.abandoned
                self.close()
                if stuck:
                    raise
        self._context = Context(self._seconds)
        self._generation += 1
        return self._poll(self._context)

    def _poll(self, context: Context) -> dict[str, tuple[int, int] | None]:
        readers: dict[str, tuple[int, int] | None] = {}
        for raw in context.readers():
            name = raw.decode(errors="backslashreplace")
            if self._is_ignored(name):
                continue
            try:
                count = self._insertion(context, raw)
            except CardRemoved:  # unplugged since it was listed
                continue
            self.raw_names[name] = raw
            readers[name] = None if count is None else (self._generation, count)
        return readers

    def _insertion(self, context: Context, reader: bytes) -> int | None:
        # SCardGetStatusChange sleeps 400 ms whenever it sees a card that has given no ATR.
        if reader in self._mute:
            count = context.call(lambda: _still_mute(context, reader))
            if count is not None:
                return count
            self._mute.discard(reader)
        state, atr = context.status(reader)
        count = binding.insertion(state)
        if count is not None and not atr and binding.can_ask_status(reader):
            self._mute.add(reader)
        return count

    def close(self) -> None:
        context, self._context = self._context, None
        if context is not None:
            context.release()


def _still_mute(context: Context, reader: bytes) -> int | None:
    """A direct handle is on the reader, and does not power the card."""
    if context.connect(reader, binding.DIRECT)[0]:
        return None
    try:
        return binding.mute_insertion(context.card)
    finally:
        context.disconnect()
