"""The state between C_Initialize and C_Finalize: slots and sessions."""

from __future__ import annotations

import os
from _thread import RLock, allocate_lock

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.return_codes import Refused, require
from pivp11.cryptoki.slot import Slot
from pivp11.readers import Readers
from pivp11.system import log, settings

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from pivp11.cryptoki.session import Session

_POLL_SECONDS = 0.25


class Library:
    def __init__(self, threads_allowed: bool) -> None:
        log.configure()
        self.settings = settings.load()
        for problem in self.settings.problems:
            log.notice(problem)
        self.slots: list[Slot] = []  # only grows: hosts keep slot IDs, and NSS cannot lose one
        self.sessions: dict[int, Session] = {}
        self.readers = Readers(self.settings, threads_allowed)
        self._polling = RLock()
        self._polled = False
        self._running = allocate_lock()
        self._running.acquire()
        self._closed = False

    def poll(self) -> None:
        with self._polling:
            require(not self._closed, ck.CKR_CRYPTOKI_NOT_INITIALIZED)
            found = self.readers.poll()
            known = {slot.reader for slot in self.slots}
            for reader in found:
                if reader not in known:
                    self.slots.append(Slot(len(self.slots), reader, self.readers, self.settings))
            for slot in self.slots:
                slot.update(found.get(slot.reader))
                slot.has_event &= self._polled  # a card that was there at the start is no event
            self._polled = True
            for handle, session in list(self.sessions.items()):
                if session.card.token.link.removed:
                    self.sessions.pop(handle, None)

    def slot(self, identifier: int) -> Slot:
        self.poll()
        require(identifier < len(self.slots), ck.CKR_SLOT_ID_INVALID)
        return self.slots[identifier]

    def session(self, handle: int, *, poll: bool = False) -> Session:
        """`poll` asks pcscd whether the card is still there, for calls that may not touch it."""
        if poll:
            self.poll()
        session = self.sessions.get(handle)
        if session is None or session.card.token.link.removed:
            raise Refused(ck.CKR_SESSION_HANDLE_INVALID)
        return session

    def close_session(self, session: Session) -> None:
        self.sessions.pop(session.handle, None)
        session.close()

    def wait_for_event(self, block: bool, is_wanted: Callable[[], object]) -> int:
        while True:
            with self._polling:
                require(is_wanted(), ck.CKR_FUNCTION_CANCELED)  # the event is for the next caller
                self.poll()
                for slot in self.slots:
                    if slot.has_event:
                        slot.has_event = False
                        return slot.id
            require(block, ck.CKR_NO_EVENT)
            if self._running.acquire(timeout=_POLL_SECONDS):
                self._running.release()

    def close(self) -> None:
        with self._polling:
            self._closed = True
            self._running.release()
            self.readers.close()
        for slot in self.slots:
            slot.close()


_current: Library | None = None
_changing = allocate_lock()


def current() -> Library:
    if _current is None:
        raise Refused(ck.CKR_CRYPTOKI_NOT_INITIALIZED)
    return _current


def initialize(threads_allowed: bool) -> None:
    global _current
    with _changing:
        require(_current is None, ck.CKR_CRYPTOKI_ALREADY_INITIALIZED)
        _current = Library(threads_allowed)


def finalize() -> None:
    global _current
    with _changing:
        library, _current = current(), None
    library.close()


def _forget_in_child() -> None:
    """The card and the PC/SC sockets are the parent's: drop them without a word to either."""
    global _current, _changing
    inherited, _current, _changing = _current, None, allocate_lock()
    for slot in inherited.slots if inherited else ():
        if slot.open_card:
            slot.open_card.token.login.forget()


os.register_at_fork(after_in_child=_forget_in_child)
