"""A virtual card that lives in a file, which several processes may share."""

import fcntl
import os
import time

from pivp11.errors import CardBusy, CardRemoved, ReaderError
from pivp11.iso7816.apdu import Ins
from pivp11.piv.tokens.yubikey import YubicoIns
from pivp11.virtual import state
from pivp11.virtual.card import VirtualCard

_READ_ONLY = (
    Ins.SELECT,
    Ins.GET_DATA,
    Ins.GET_RESPONSE,
    Ins.GENERAL_AUTHENTICATE,
    YubicoIns.GET_METADATA,
)


class CardFile:
    def __init__(self, path: str, seconds: float) -> None:
        self._path, self._seconds = path, seconds
        self._lock: int | None = None
        self._stamp = self._read_stamp()
        self.card = VirtualCard(state.load(path))
        self._saved = state.dump(self.card.state)

    def _read_stamp(self) -> tuple[int, int] | None:
        try:
            status = os.stat(self._path)
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns

    def refresh(self) -> None:
        """Take in what other processes wrote. Raises CardRemoved if it is another card now."""
        stamp = self._read_stamp()
        if stamp is None:
            raise CardRemoved
        if stamp != self._stamp:
            current = state.load(self._path)
            if current.serial != self.card.state.serial:
                raise CardRemoved
            vars(self.card.state).update(vars(current))
            self._stamp, self._saved = stamp, state.dump(current)

    def lock(self) -> None:
        # On the folder: each write puts a new file in the old one's place.
        try:
            self._lock = os.open(os.path.dirname(os.path.realpath(self._path)), os.O_RDONLY)
        except OSError:
            raise CardRemoved from None
        try:
            self._wait_for(self._lock)
            self.refresh()
        except BaseException:
            self.unlock()
            raise

    def _wait_for(self, folder: int) -> None:
        deadline = time.monotonic() + self._seconds
        while time.monotonic() < deadline:
            try:
                return fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.002)
        raise CardBusy

    def unlock(self) -> None:
        folder, self._lock = self._lock, None
        if folder is not None:
            fcntl.flock(folder, fcntl.LOCK_UN)  # closing is not enough once a child has a copy
            os.close(folder)

    def transmit(self, apdu: bytes) -> bytes:
        """A change, such as a spent try, is on disk before the reply is given."""
        answer = self.card.transmit(apdu)
        if len(apdu) < 2 or apdu[1] in _READ_ONLY:
            return answer
        current = state.dump(self.card.state)
        if current != self._saved:
            try:
                state.save(self.card.state, self._path)
            except OSError as problem:
                self._stamp = None
                cause = problem.strerror
                raise ReaderError(f"The virtual card cannot be saved: {cause}.") from None
            self._stamp, self._saved = self._read_stamp(), current
        return answer
