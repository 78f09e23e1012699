"""One login on one insertion: proving the PIN, and restoring it when the card has lost it.

Others read its state and report events. Only `_on` changes that state.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, suppress
from enum import Flag, auto
from functools import partial
from typing import TYPE_CHECKING, NoReturn, TypeVar

from pivp11.card.application import Application
from pivp11.card.credential import Credential, KeySlot
from pivp11.card.pin import Pin, PinState
from pivp11.errors import (
    BadPinFormat,
    CardRemoved,
    CardReset,
    ContactRequired,
    CouldNotTell,
    Error,
    LoginRequired,
    PinBlocked,
    ReaderError,
    RefusedAfterPin,
    UnclearSecret,
    WrongPin,
)
from pivp11.system import log
from pivp11.system.settings import Settings
from pivp11.token.login_states import BEGINNINGS, Event, State, after
from pivp11.token.pin_memory import KeptPin
from pivp11.token.pin_tries import FEWEST_TRIES, Tries, unless_removed
from pivp11.token.transactions import Link

if TYPE_CHECKING:
    from pivp11.token.fingerprint_sensor import Sensor

T = TypeVar("T")


class _Granted(Flag):
    """What the card may be granting to any program, because of us."""

    NOTHING = 0
    PIN = auto()
    FINGER = auto()
    ADMINISTRATOR = auto()


class _Held:
    """One login, from its beginning. A thread that is late changes one that has already ended."""

    def __init__(self, state: State, secret: Pin | None = None) -> None:
        self.state = state
        self.secret = KeptPin(secret)  # the PIN, or the officer's administration key
        self.consents: list[KeptPin] = []
        self.keys_used: set[KeySlot] = set()

    def wipe(self) -> None:
        for kept in (self.secret, *self.consents):
            kept.wipe()


class Login:
    __slots__ = ("_granted", "_held", "_link", "_proofs", "_sensor", "_settings", "_tries")

    def __init__(self, link: Link, settings: Settings, first: PinState) -> None:
        self._link, self._settings = link, settings
        self._held, self._granted = _Held(State.OUT), _Granted.NOTHING
        self._tries, self._proofs = Tries(link, first), 0
        self._sensor: Sensor | None = None

    def _on(self, event: Event, secret: Pin | None = None) -> None:
        held = self._held
        state = after(held.state, event)
        is_kept = state is State.OFFICER or (state is not State.OUT and self._settings.keep_pin)
        if event in BEGINNINGS:
            self._held = _Held(state, secret if is_kept else None)
            held.wipe()
            return
        held.state = state
        if event is Event.PIN_CHANGED and state is not State.OFFICER:
            held.wipe()
            held.secret = KeptPin(secret if is_kept else None)
            if self._held is not held:  # it has ended meanwhile
                held.wipe()

    @property
    def state(self) -> State:
        return self._held.state

    @property
    def active(self) -> bool:
        """The user is logged in."""
        return self.state not in (State.OUT, State.OFFICER)

    @property
    def is_officer(self) -> bool:
        return self.state is State.OFFICER

    @property
    def by_finger(self) -> bool:
        return self.state in (State.FINGER, State.FINGER_SPENT)

    @property
    def unspent(self) -> bool:
        return self.state in (State.PIN, State.FINGER)

    @property
    def kept_pin(self) -> Pin | None:
        held = self._held
        return None if held.state is State.OFFICER else held.secret.value

    @property
    def admin_key(self) -> Pin | None:
        held = self._held
        return held.secret.value if held.state is State.OFFICER else None

    @property
    def pin(self) -> PinState:
        """As the card last told it."""
        return self._tries.latest

    @property
    def failed(self) -> bool:
        return self._tries.failed

    @property
    def proofs(self) -> int:
        """How often the card has taken the PIN or a finger."""
        return self._proofs

    @property
    def sensor(self) -> "Sensor":
        if self._sensor is None:
            from pivp11.token.fingerprint_sensor import Sensor

            self._sensor = Sensor(self._link)
        return self._sensor

    def has_used(self, slot: KeySlot) -> bool:
        return slot in self._held.keys_used

    def offers_finger(self) -> bool:
        """Whether hosts are to ask for no PIN. Once a finger is of no use, they ask again."""
        if self._settings.fingerprint_login and not self.sensor.has_failed_a_key:
            with suppress(CouldNotTell):
                return bool(self.sensor.tries_left())
        return False

    def can_ask(self) -> bool:
        """Whether the reader or the token can do without a PIN from us."""
        return self._link.connection.has_pin_pad or self.sensor.tries_left() is not None

    def _wants_finger(self, pin: Pin | None) -> bool:
        return pin is None and (not self._link.connection.has_pin_pad or self.offers_finger())

    def check_available(self) -> None:
        if self.pin.remedy:
            raise ContactRequired(self.pin.remedy)

    def guarding(self, name: str, secret: Pin | None) -> AbstractContextManager[None]:
        return self._tries.guarding(name, secret)

    def key_was_used(self, slot: KeySlot) -> None:
        self._held.keys_used.add(slot)

    def was_spent(self) -> None:
        self._on(Event.SPENT)

    def finger_is_shown(self) -> None:
        self._granted |= _Granted.FINGER

    def admin_key_is_shown(self) -> None:
        self._granted |= _Granted.ADMINISTRATOR

    def pin_is_now(self, pin: Pin | None) -> None:
        self._tries.pin_is_new()
        self._on(Event.PIN_CHANGED, pin)

    def pin_may_have_changed(self) -> None:
        """The one that we kept could now cost a try."""
        if not self.is_officer:
            self._held.wipe()

    def begin(self, pin: Pin | None) -> None:
        """Log in. With no PIN, the reader's PIN pad or the token's sensor asks."""

        def action() -> None:
            event = Event.FINGER_MATCHED if self._wants_finger(pin) else Event.PIN_TAKEN
            self.verify(self._link.applications[0], pin)
            self._on(event, pin)

        self._link.run(action)

    def begin_as_officer(self, key: bytes) -> None:
        """The card has accepted it."""
        self._on(Event.KEY_PROVED, key)

    def consent(self, application: Application, pin: Pin | None) -> KeptPin:
        """Prove the PIN now, and hold it for the one signature that follows."""

        def action() -> KeptPin:
            self.verify(application, pin)
            held = self._held
            held.consents = [*(kept for kept in held.consents if kept.value), KeptPin(pin)]
            return held.consents[-1]

        return self._link.run(action)

    def forget(self) -> None:
        """End the login on the host alone."""
        self._on(Event.ENDED)

    def _lost(self, cause: str) -> NoReturn:
        self.forget()
        raise LoginRequired(cause)

    def end(self) -> None:
        """End the login on the card too, if it was we who unlocked it."""
        self.forget()
        if self._granted:
            self._revoke()

    def end_rights(self) -> None:
        """End the administrator's rights on the card. The login here stays."""
        if _Granted.ADMINISTRATOR in self._granted:
            self._revoke()

    def _revoke(self) -> None:
        def action() -> None:
            main, *others = self._link.applications
            # Only a reset ends the administrator's access, a match, or both logins of a dual card.
            if others or self._granted != _Granted.PIN or not self._link.use(main).logout():
                self._link.reset_card()

        with suppress(CardRemoved):  # a card that is gone is logged out
            self._link.run(action)
        self._granted = _Granted.NOTHING

    def _spend_try(
        self, application: Application, pin: Pin | None, send: Callable[[], None]
    ) -> None:
        """Every command that presents the PIN goes through here."""
        if pin is not None:
            self._link.applications[0].check_pin(pin)
        self.check_available()
        with self.guarding("PIN", pin):
            before, self._granted = self._granted, self._granted | _Granted.PIN  # for all we know
            try:
                send()
            except (WrongPin, PinBlocked) as problem:
                self._granted = before
                self._tries.refused(application, problem.tries_left)
                if isinstance(problem, PinBlocked):
                    self.forget()
                elif not self.is_officer:
                    self._held.secret.wipe()
                raise
            except Error as problem:
                if not isinstance(problem, UnclearSecret | ReaderError):
                    self._granted = before
                raise
        self._tries.taken()
        self._proofs += 1
        if self._sensor:
            self._sensor.pin_was_proved()

    def verify(
        self, application: Application, pin: Pin | None, credential: Credential | None = None
    ) -> None:
        if pin is None and not self.can_ask():
            raise BadPinFormat("No PIN was given, and the reader has no PIN pad.")
        if self._wants_finger(pin):
            self.finger_is_shown()
            self.sensor.match()
            self._proofs += 1
            return

        def send() -> None:
            try:
                self._link.use(application).verify(pin, credential)
            except UnclearSecret as problem:
                self._tries.unharmed(application, problem)
                if pin is None:
                    raise
                application.verify(pin, credential)

        self._spend_try(application, pin, send)

    def change(
        self, application: Application, old: Pin | None, new: Pin | None, is_right: bool = False
    ) -> None:
        """With no PINs, on the PIN pad. `is_right` says that `old` is known to be the PIN."""

        def send() -> None:
            if old is None or new is None:  # so an unclear reply cannot be cleared up
                return application.change_pin_on_pad()
            was_verified = self.pin.verified
            try:
                application.change_pin(old, new)
            except UnclearSecret as problem:
                self.pin_may_have_changed()
                now = self._tries.unharmed(application, problem)
                has_run = problem.was_run or (now.verified and not was_verified)  # part 2, 3.2.2
                can_risk = now.verified or (now.tries_left or 0) >= FEWEST_TRIES
                if not (can_risk and (has_run or is_right)):
                    raise
                with unless_removed(problem):
                    _finish_change(application, old, new, has_run)

        try:
            self._spend_try(application, old, send)
        except CardReset:  # which PC/SC reports in place of sending the command
            raise
        except BaseException as problem:
            if isinstance(problem, UnclearSecret | ReaderError) or not isinstance(problem, Error):
                self.pin_may_have_changed()
            raise
        self.pin_is_now(new)

    def resend(self, application: Application, pin: Pin, credential: Credential | None) -> None:
        """Send a PIN that the user is not watching. If it has changed, the login is over."""
        try:
            self.verify(application, pin, credential)
        except (WrongPin, PinBlocked):
            self._lost("The PIN was changed or blocked by another program")

    def require_finger_opens(self, slot: KeySlot) -> None:
        """After a refusal. The login ends, so that the host can begin one with the PIN."""
        if self.by_finger and not self.sensor.opens(slot):
            self._lost(f"Key {slot.name} takes the PIN, and not a fingerprint")

    def count_tries(self, application: Application) -> PinState:
        return self._tries.ask(application)

    def _first_told(self, sides: Iterable[Application]) -> PinState:
        """The sides of a dual card share one PIN, and only one of them may tell its tries."""
        states = map(self.count_tries, sides)
        return next((s for s in states if s.verified or s.tries_left is not None), PinState())

    def tries_left(self) -> int | None:
        """As the card tells them now."""
        return self._link.run(lambda: self._first_told(self._link.applications)).tries_left

    def check_tries(self, application: Application) -> PinState:
        """Before a PIN that the user is not watching. It must never spend the last try."""
        if self.by_finger:
            return PinState(verified=self.sensor.has_matched())
        state = told = self.count_tries(application)
        # Asking another side can end the login on this one.
        if state.tries_left is None and not state.verified and self.kept_pin is not None:
            told = self._first_told(a for a in self._link.applications if a is not application)
        if told.tries_left in (0, 1):
            self._lost("The card has no PIN try to spare")
        return state

    def restore(self, application: Application, credential: Credential | None = None) -> None:
        """After `check_tries`."""
        pin = self.kept_pin
        if pin is None:
            self._lost("Another program ended the login")
        log.trace("restoring the login")
        self._link.confirm_card()
        self.resend(application, pin, credential)

    def with_pin(self, application: Application, action: Callable[[], T]) -> T:
        """Read what needs the PIN, and restore the login if the card has lost it."""
        if not self.active:
            raise LoginRequired
        self._link.use(application)
        with suppress(LoginRequired):
            return action()
        if self.by_finger:
            raise LoginRequired("This needs the PIN, and not a fingerprint")
        for _ in range(2):  # the first round may only have restored the login
            # A refusal alone must not end the login: some cards never say that it holds.
            if not self.check_tries(application).verified and self.kept_pin is not None:
                self.restore(application)
            with suppress(LoginRequired):
                return action()
        raise RefusedAfterPin


def _finish_change(application: Application, old: Pin, new: Pin, has_run: bool) -> None:
    """The likelier of the two goes first. The other then gives that try back."""
    steps = [partial(application.verify, new), partial(application.change_pin, old, new)]
    first, second = steps if has_run else reversed(steps)
    try:
        first()
    except WrongPin:
        second()
