"""One login on one insertion: proving the PIN, and restoring it when the card has lost it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, NoReturn, TypeVar

from pivp11.card.application import Application
from pivp11.card.credential import Credential, KeySlot
from pivp11.card.pin import Pin, PinState
from pivp11.errors import (
    BadPinFormat,
    CardRemoved,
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
from pivp11.system.record import replace
from pivp11.system.settings import Settings
from pivp11.token.link import Link
from pivp11.token.secret import KeptPin, rejected_by

if TYPE_CHECKING:
    from pivp11.token.sensor import Sensor

T = TypeVar("T")
FEWEST_TRIES = 3  # no card allows fewer, so with these left two can be risked


@contextmanager
def unless_removed(problem: UnclearSecret) -> Iterator[None]:
    """While we find out what became of a secret, no error may start the job again."""
    try:
        yield
    except CardRemoved:
        raise
    except Error:
        raise problem from None


class Login:
    def __init__(self, link: Link, settings: Settings, state: PinState) -> None:
        self.active = False
        self.state = state  # as last seen: asking again could use up a VERIFY
        self.failed = False  # we have seen a try lost since the last success
        self.admin_key = KeptPin()  # while the security officer is logged in
        self.was_admin = False  # the card gave us the administrator's rights
        self.unspent = False  # no PIN-always key has used this login yet
        self.by_finger = False  # a token's own sensor began this login, and we have no PIN
        self.keys_used: set[KeySlot] = set()  # in this login
        self.proofs = 0  # how often the card has taken the PIN
        self._link, self._settings = link, settings
        self._pin = KeptPin()
        self._consents: list[KeptPin] = []
        self._rejected = rejected_by(link.applications[0], state.tries_left)
        # Those that have been heard to count tries. The sides of a dual card can differ.
        self._counting = {type(link.applications[0])} if state.tries_left is not None else set()
        self._counted_in = 0  # the transaction in which we last asked for the tries
        self._unlocked_card = self._shown_finger = False
        self._sensor: Sensor | None = None

    @property
    def sensor(self) -> "Sensor":
        if self._sensor is None:
            from pivp11.token.sensor import Sensor

            self._sensor = Sensor(self._link)
        return self._sensor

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

    def finger_was_shown(self) -> None:
        self._unlocked_card = self._shown_finger = True

    @property
    def is_officer(self) -> bool:
        return self.admin_key.value is not None

    @property
    def kept_pin(self) -> Pin | None:
        return self._pin.value

    def begin(self, pin: Pin | None) -> None:
        """Log in. With no PIN, the reader's PIN pad or the token's sensor asks."""

        def action() -> None:
            by_finger = self._wants_finger(pin)
            self.verify(self._link.applications[0], pin)
            self.by_finger = by_finger
            self._keep(pin)
            self.active = self.unspent = True
            self.keys_used.clear()

        self._link.run(action)

    def _keep(self, pin: Pin | None) -> None:
        self._pin.wipe()
        self._pin = KeptPin(pin if self._settings.keep_pin else None)

    def consent(self, application: Application, pin: Pin | None) -> KeptPin:
        """Prove the PIN now, and hold it for the one signature that follows."""

        def action() -> KeptPin:
            self.verify(application, pin)
            self._consents = [*(kept for kept in self._consents if kept.value), KeptPin(pin)]
            return self._consents[-1]

        return self._link.run(action)

    def forget(self) -> None:
        """End the login on the host alone."""
        self.active = self.unspent = self.by_finger = False
        for kept in (self._pin, self.admin_key, *self._consents):
            kept.wipe()

    def end(self) -> None:
        """End the login on the card too, if it was we who unlocked it."""

        def action() -> None:
            applications = self._link.applications
            # Only a reset ends the administrator's access, a match, or both logins of a dual card.
            needs_reset = self.was_admin or self._shown_finger or len(applications) > 1
            if needs_reset or not self._link.use(applications[0]).logout():
                self._link.reset_card()

        self.was_admin |= self.is_officer
        self.forget()
        if self._unlocked_card or self.was_admin:
            with suppress(CardRemoved):  # a card that is gone is logged out
                self._link.run(action)
            self._unlocked_card = self.was_admin = self._shown_finger = False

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

    def _spend_try(self, pin: Pin | None, send: Callable[[], None]) -> None:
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
        self.proofs += 1
        self._unlocked_card = True
        if self._sensor:
            self._sensor.pin_was_proved()

    def _unharmed(self, application: Application, problem: UnclearSecret) -> PinState:
        """The state after an unclear reply, if the count shows that no try was spent."""
        self._unlocked_card = True  # for all we know
        before = self.state.tries_left
        # Between two transactions, another program can spend tries or restore them.
        is_fresh = self._counted_in == self._link.transactions
        with unless_removed(problem):
            application.disturbed(reset=False)
            now = application.pin_state()
        if now.verified:
            return now
        if now.tries_left is None:
            raise problem
        self.state = now
        if is_fresh and before is not None and now.tries_left < before:
            raise WrongPin(now.tries_left)
        if before is None or now.tries_left < max(before, 2 if is_fresh else FEWEST_TRIES):
            raise problem
        return now

    def verify(
        self, application: Application, pin: Pin | None, credential: Credential | None = None
    ) -> None:
        if pin is None and not self.can_ask():
            raise BadPinFormat("No PIN was given, and the reader has no PIN pad.")
        if self._wants_finger(pin):
            self.finger_was_shown()
            self.sensor.match()
            self.proofs += 1
            return

        def send() -> None:
            try:
                self._link.use(application).verify(pin, credential)
            except UnclearSecret as problem:
                self._unharmed(application, problem)
                if pin is None:
                    raise
                application.verify(pin, credential)

        self._spend_try(pin, send)

    def change(self, application: Application, old: Pin, new: Pin, is_right: bool = False) -> None:
        """`is_right` says that `old` is known to be the PIN."""

        def send() -> None:
            was_verified = self.state.verified
            try:
                application.change_pin(old, new)
            except UnclearSecret as problem:
                self._pin.wipe()  # it may be the wrong one now
                now = self._unharmed(application, problem)
                has_run = problem.was_run or (now.verified and not was_verified)  # part 2, 3.2.2
                can_risk = now.verified or (now.tries_left or 0) >= FEWEST_TRIES
                if not (can_risk and (has_run or is_right)):
                    raise
                with unless_removed(problem):
                    self._finish_change(application, old, new, has_run)

        application.check_pin(new, new=True)
        self._spend_try(old, send)
        self.pin_is_now(new)

    def change_on_pin_pad(self, application: Application) -> None:
        """Neither PIN is known here, so an unclear reply cannot be cleared up."""
        try:
            self._spend_try(None, application.change_pin_on_pad)
        except (UnclearSecret, ReaderError):
            self._unlocked_card = True  # for all we know
            self._wipe_pins()  # they may be wrong now
            raise
        self.pin_is_now(None)

    def _wipe_pins(self) -> None:
        for kept in (self._pin, *self._consents):
            kept.wipe()

    def _finish_change(self, application: Application, old: Pin, new: Pin, has_run: bool) -> None:
        """The likelier of the two goes first. The other then gives that try back."""
        steps = [partial(application.verify, new), partial(application.change_pin, old, new)]
        first, second = steps if has_run else reversed(steps)
        try:
            first()
        except WrongPin:
            second()

    def pin_is_now(self, pin: Pin | None) -> None:
        self._rejected.clear()
        self.failed = False
        self.by_finger = False
        self._wipe_pins()
        self._keep(pin if self.active else None)

    def resend(self, application: Application, pin: Pin, credential: Credential | None) -> None:
        """Send a PIN that the user is not watching. If it has changed, the login is over."""
        try:
            self.verify(application, pin, credential)
        except (WrongPin, PinBlocked):
            self._lost("The PIN was changed or blocked by another program")

    def _lost(self, cause: str) -> NoReturn:
        self.forget()
        raise LoginRequired(cause)

    def require_finger_opens(self, slot: KeySlot) -> None:
        """After a refusal. The login ends, so that the host can begin one with the PIN."""
        if self.by_finger and not self.sensor.opens(slot):
            self._lost(f"Key {slot.name} takes the PIN, and not a fingerprint")

    def check_tries(self, application: Application) -> PinState:
        """Before a PIN that the user is not watching. It must never spend the last try."""
        if self.by_finger:
            return PinState(verified=self.sensor.has_matched())
        state = self._count(application)
        # The sides of a dual card share one PIN. Asking the other can end the login on this one.
        if state.tries_left is None and not state.verified and self.kept_pin is not None:
            for other in self._link.applications:
                if other is not application:
                    self._count(other)
        return state

    def _count(self, application: Application) -> PinState:
        state = self._link.use(application).pin_state()
        if state.tries_left is None and not state.verified:
            if type(application) in self._counting:
                raise CouldNotTell("The card did not say how many PIN tries are left; try again.")
            self.state = replace(self.state, verified=False)
            return state
        self._counted_in = self._link.transactions
        self.state = replace(self.state, verified=state.verified, tries_left=state.tries_left)
        if state.tries_left is not None:
            self._counting.add(type(application))
            if state.tries_left <= 1:
                self._lost("The card has no PIN try to spare")
        return state

    def restore(self, application: Application, credential: Credential | None = None) -> None:
        """After `check_tries`."""
        pin = self._pin.value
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
