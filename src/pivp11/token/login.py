"""One login on one insertion: proving the PIN, restoring it, and consent to sign."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NoReturn, TypeVar

from pivp11 import log
from pivp11.errors import (
    BadPinFormat,
    Cancelled,
    CardRemoved,
    ContactRequired,
    LoginRequired,
    PinBlocked,
    WrongPin,
)
from pivp11.model.application import Application
from pivp11.model.credential import Credential, PinRule, TouchRule
from pivp11.model.pin import Pin, PinState
from pivp11.settings import Settings
from pivp11.token.link import Link
from pivp11.token.secret import KeptPin, rejected_by

T = TypeVar("T")


class Login:
    def __init__(self, link: Link, settings: Settings, state: PinState) -> None:
        self.active = False
        self.state = state  # as last seen: asking again could use up a VERIFY
        self.failed = False  # we have seen a try lost since the last success
        self.admin_key = KeptPin()  # while the security officer is logged in
        self._link, self._settings = link, settings
        self._pin = KeptPin()
        self._consents: list[KeptPin] = []
        self._rejected = rejected_by(link.applications[0], state.tries_left)
        self._unused = False  # no PIN-always signature has used this login yet
        self._unlocked_card = False

    @property
    def is_officer(self) -> bool:
        return self.admin_key.value is not None

    def begin(self, pin: Pin | None) -> None:
        """Log in. With no PIN, the reader's PIN pad asks for it."""

        def action() -> None:
            self._verify(self._link.applications[0], pin)
            self._keep(pin)
            self.active = self._unused = True

        self._link.run(action)

    def _keep(self, pin: Pin | None) -> None:
        self._pin.wipe()
        self._pin = KeptPin(pin if self._settings.keep_pin else None)

    def consent(self, application: Application, pin: Pin | None) -> KeptPin:
        """Prove the PIN now, and hold it for the one signature that follows."""

        def action() -> KeptPin:
            self._verify(application, pin)
            self._consents = [*(kept for kept in self._consents if kept.value), KeptPin(pin)]
            return self._consents[-1]

        return self._link.run(action)

    def forget(self) -> None:
        """End the login on the host alone."""
        self.active = self._unused = False
        for kept in (self._pin, self.admin_key, *self._consents):
            kept.wipe()

    def end(self) -> None:
        """End the login on the card too, if it was we who unlocked it."""

        def action() -> None:
            applications = self._link.applications
            # Only a reset ends the administrator's access, or both logins of a dual card.
            if was_officer or len(applications) > 1 or not self._link.use(applications[0]).logout():
                self._link.reset_card()

        was_officer = self.is_officer
        self.forget()
        self._unlocked_card |= was_officer
        if self._unlocked_card:
            with suppress(CardRemoved):  # a card that is gone is logged out
                self._link.run(action)
            self._unlocked_card = False

    def check_available(self) -> None:
        if self.state.remedy:
            raise ContactRequired(self.state.remedy)

    @contextmanager
    def guarding(self, name: str, secret: Pin | None) -> Iterator[None]:
        """Around each command that presents a secret. A rejected one is never sent again."""
        named = name.encode() + (secret or b"")
        if secret is not None and named in self._rejected:
            tries = self.state.tries_left if name == "PIN" else None
            raise PinBlocked if tries == 0 else WrongPin(tries, name)
        try:
            yield
        except WrongPin as problem:
            self._rejected.add(named, problem.tries_left if name == "PIN" else None)
            raise

    def spend_try(self, pin: Pin | None, send: Callable[[], None]) -> None:
        """Every command that presents the PIN goes through here."""
        if pin is not None:
            self._link.applications[0].check_pin(pin)
        self.check_available()
        with self.guarding("PIN", pin):
            try:
                send()
            except (WrongPin, PinBlocked) as problem:
                self.state, self.failed = PinState(tries_left=problem.tries_left), True
                self._pin.wipe()
                if isinstance(problem, PinBlocked):
                    self.forget()
                raise
        self.state, self.failed = PinState(verified=True), False
        self._unlocked_card = True

    def change(self, application: Application, old: Pin, new: Pin) -> None:
        application.check_pin(new, new=True)
        self.spend_try(old, lambda: application.change_pin(old, new))
        self.pin_is_now(new)

    def pin_is_now(self, pin: Pin) -> None:
        self._rejected.clear()
        self.failed = False
        for consent in self._consents:
            consent.wipe()
        self._keep(pin if self.active else None)

    def _verify(
        self, application: Application, pin: Pin | None, credential: Credential | None = None
    ) -> None:
        if pin is None and not self._link.connection.has_pin_pad:
            raise BadPinFormat("No PIN was given, and the reader has no PIN pad.")
        self.spend_try(pin, lambda: self._link.use(application).verify(pin, credential))

    def _resend(self, application: Application, pin: Pin, credential: Credential | None) -> None:
        """Send a PIN that the user is not watching. If it has changed, the login is over."""
        try:
            self._verify(application, pin, credential)
        except (WrongPin, PinBlocked):
            self._lost("The PIN was changed or blocked by another program")

    def _lost(self, cause: str) -> NoReturn:
        self.forget()
        raise LoginRequired(cause)

    def _check_tries(self, application: Application) -> PinState:
        state = self._link.use(application).pin_state()
        self.state = replace(self.state, verified=state.verified, tries_left=state.tries_left)
        if state.tries_left is not None and state.tries_left <= 1:
            self._lost("The card has no PIN try to spare")
        return state

    def with_pin(
        self,
        application: Application,
        action: Callable[[], T],
        credential: Credential | None = None,
    ) -> T:
        """Do what needs the PIN once, and restore the login if the card has lost it."""
        if not self.active:
            raise LoginRequired
        self._link.use(application)
        try:
            return action()
        except LoginRequired:
            if self._check_tries(application).verified:
                explain_refusal(credential)
                # A key that wants the PIN each time, on a card that cannot say so.
                if credential is None or not self._covers_signature():
                    raise
                self._unused = False
        pin = self._pin.value
        if pin is None:
            self._lost("Another program ended the login")
        log.trace("restoring the login")
        self._link.confirm_card()
        self._resend(application, pin, credential)
        return _after_verify(action, credential)

    def _covers_signature(self) -> bool:
        return self.active and (self._unused or self._settings.reuse_pin_for_signatures)

    def with_consent(
        self,
        application: Application,
        action: Callable[[], T],
        credential: Credential,
        consent: KeptPin | None,
    ) -> T:
        """Do what needs the PIN each time. Nothing comes between VERIFY and the action."""
        if not (self.active if consent else self._covers_signature()):
            raise LoginRequired(f"Key {credential.slot.name} needs the PIN for each use")
        pin = (consent or self._pin).value
        if pin is not None:
            if consent is None:
                self._check_tries(application)
            self._resend(application, pin, credential)
            result = _after_verify(action, credential)
        else:
            result = self._without_kept_pin(application, action, credential)
        self._unused &= credential.pin is not PinRule.ALWAYS
        return result

    def _without_kept_pin(
        self, application: Application, action: Callable[[], T], credential: Credential
    ) -> T:
        self._link.use(application)
        try:
            return action()  # works if the last command to the card was our VERIFY
        except LoginRequired:
            if not self._link.connection.has_pin_pad:
                raise
        self._verify(application, None, credential)
        return _after_verify(action, credential)


def _after_verify(action: Callable[[], T], credential: Credential | None) -> T:
    try:
        return action()
    except LoginRequired:
        explain_refusal(credential)
        raise


def explain_refusal(credential: Credential | None) -> None:
    """PIV has no word for a missed touch. With the PIN verified, that is what 6982 means."""
    if credential is not None and credential.touch is not TouchRule.NEVER:
        raise Cancelled("The key was not touched in time; try again, and touch it when it blinks.")
