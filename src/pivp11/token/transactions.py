"""Transactions on one insertion of a card, which other programs may reset between any two."""

import time
from _thread import RLock
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from pivp11.card.application import Application
from pivp11.errors import CardRemoved, CardReset, Error, ReaderError, UnknownCard
from pivp11.iso7816.channel import PlainChannel
from pivp11.iso7816.connection import Connection
from pivp11.system import log
from pivp11.system.settings import Settings

T = TypeVar("T")
_ATTEMPTS = 4


class Link:
    def __init__(self, connection: Connection, settings: Settings) -> None:
        self.connection = connection
        self.channel = PlainChannel(connection)
        self.applications: list[Application] = []
        self.on_removal: Callable[[], None] = lambda: None
        self.removed = False
        self.transactions = 0
        self._settings = settings
        self._lock = RLock()
        self._inside = False
        self._must_reconnect = False
        self._must_confirm = False
        self._active: Application | None = None

    def run(self, action: Callable[[], T]) -> T:
        """Do the action in one transaction. It must be safe to run again.

        It starts again after a reset, on the same card, and once after an error that may pass.
        """
        with self._lock:
            if self._inside:
                return action()
            try:
                return self._retry(action)
            except CardRemoved:
                self.drop()
                raise
            except KeyboardInterrupt:  # it may have come between a transaction and its guard
                self._close()
                raise
            finally:
                if self.removed or self._settings.release_when_idle:
                    self._close()

    def _close(self) -> None:
        self._inside, self._must_reconnect = False, True
        self.connection.close()

    def _retry(self, action: Callable[[], T]) -> T:
        for _ in range(_ATTEMPTS):
            self._wait_for_turn()
            try:
                return self._transaction(action)
            except ReaderError as problem:
                self._recover(problem)
        raise CardReset

    def _wait_for_turn(self) -> None:
        """pcscd keeps no queue, so many resets can pass while a busy program has the card."""
        give_up = time.monotonic() + self._settings.timeout
        while not self.removed:
            try:
                if self._must_reconnect:
                    self.connection.reconnect()
                    self._must_reconnect = False
                    self._was_reset()
                return self.connection.begin()
            except ReaderError as problem:
                self._recover(problem)
                if time.monotonic() > give_up:
                    raise
        raise CardRemoved

    def _recover(self, problem: ReaderError) -> None:
        """Returns only if it is worth trying again."""
        self._must_reconnect = True
        if not isinstance(problem, CardReset):
            raise problem
        log.trace("the card was reset")

    def _transaction(self, action: Callable[[], T]) -> T:
        self._inside = True
        self.transactions += 1
        try:
            try:
                result = self._attempt(action)
            except Error as problem:
                # pcscd checks its lock and transmits in two steps, so even another program's
                # SELECT can land inside our transaction.
                if not problem.may_pass:
                    raise
                log.trace(f"trying again: {problem}")
                result = self._attempt(action)
            self.channel.finish()
            return result
        except Error as problem:
            if not isinstance(problem, ReaderError):
                with suppress(Error):
                    self.channel.finish()
            raise
        finally:
            self._inside = False
            try:
                self.connection.end()
            except ReaderError:
                self._must_reconnect = True

    def _attempt(self, action: Callable[[], T]) -> T:
        self._disturb(reset=False)
        if self._must_confirm:
            self.confirm_card()
        return action()

    def _was_reset(self) -> None:
        self._must_confirm = True
        self._active = None
        self.channel.card_was_reset()
        self._disturb(reset=True)

    def _disturb(self, reset: bool) -> None:
        for application in self.applications:
            application.disturbed(reset)

    def use(self, application: Application) -> Application:
        """Make it the active application. Within a transaction, before each use of one."""
        if self._active is not application:
            for other in self.applications:
                if other is not application:
                    other.disturbed(reset=False)
            application.select()
            self._active = application
        return application

    def confirm_card(self) -> None:
        """Raises CardRemoved unless this is the card that was opened."""
        if not self._looks_the_same():
            self._disturb(reset=False)  # it may have been another applet that answered
            if not self._looks_the_same():
                raise CardRemoved
        self._must_confirm = False

    def _looks_the_same(self) -> bool:
        """The ATR has no say: a card may give another after a warm reset."""
        try:
            return not self.applications or self.use(self.applications[0]).is_same_card()
        except UnknownCard:
            return False

    def reset_card(self) -> None:
        self.connection.reset()
        self._was_reset()

    def is_alive(self) -> bool:
        """Sends no APDU, and does not wait for a call in progress."""
        if not self.removed and self._lock.acquire(blocking=False):
            try:
                if not self._inside and not self.connection.is_alive():
                    self.drop()
            finally:
                self._lock.release()
        return not self.removed

    def drop(self) -> None:
        """End the link. A call in progress lets go of the card when it returns."""
        self.removed = True
        self.on_removal()
        if self._lock.acquire(blocking=False):
            try:
                if not self._inside:
                    self.connection.close()
            finally:
                self._lock.release()
