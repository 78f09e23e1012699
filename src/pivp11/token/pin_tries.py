"""What a card has said of its PIN's tries. A count belongs to the application that gave it."""

from collections.abc import Iterator
from contextlib import contextmanager

from pivp11.card.application import Application
from pivp11.card.pin import Pin, PinState
from pivp11.errors import CardRemoved, CouldNotTell, Error, PinBlocked, UnclearSecret, WrongPin
from pivp11.system.record import replace
from pivp11.token.pin_memory import rejected_by
from pivp11.token.transactions import Link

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


class Tries:
    def __init__(self, link: Link, first: PinState) -> None:
        self.latest = first  # asking again could use up a VERIFY
        self.failed = False  # we have seen a try lost since the last success
        self._link = link
        self._rejected = rejected_by(link.applications[0], first.tries_left)
        self._told: dict[type, tuple[int | None, int]] = {}  # and in which transaction
        self._counting: set[type] = set()  # the sides of a dual card can differ in this
        self._heard(link.applications[0], first)

    def _heard(self, application: Application, state: PinState) -> None:
        self.latest = replace(self.latest, verified=state.verified, tries_left=state.tries_left)
        self._told[type(application)] = state.tries_left, self._link.transactions
        if state.tries_left is not None:
            self._counting.add(type(application))

    def ask(self, application: Application) -> PinState:
        """Raises CouldNotTell if one that counts has not said."""
        state = self._link.use(application).pin_state()
        if state.verified or state.tries_left is not None:
            self._heard(application, state)
        elif type(application) in self._counting:
            raise CouldNotTell("The card did not say how many PIN tries are left; try again.")
        else:
            self.latest = replace(self.latest, verified=False)
        return state

    def taken(self) -> None:
        self.latest, self.failed, self._told = PinState(verified=True), False, {}

    def refused(self, application: Application, left: int | None) -> None:
        self.latest, self.failed = PinState(tries_left=left), True
        self._told = {type(application): (left, self._link.transactions)}

    def pin_is_new(self) -> None:
        self._rejected.clear()
        self.failed = False
        if not self.latest.verified:  # unblocked: its count is restored, and we were not told
            self.latest, self._told = PinState(), {}

    @contextmanager
    def guarding(self, name: str, secret: Pin | None) -> Iterator[None]:
        """Around each command that presents a secret. A rejected one is never sent again."""
        named = name.encode() + (secret or b"")
        if secret is not None and named in self._rejected:
            tries = self.latest.tries_left if name == "PIN" else None
            raise PinBlocked if tries == 0 else WrongPin(tries, name)
        try:
            yield
        except WrongPin as problem:
            self._rejected.add(named, problem.tries_left if name == "PIN" else None)
            raise

    def unharmed(self, application: Application, problem: UnclearSecret) -> PinState:
        """The state after an unclear reply, if the count shows that no try was spent."""
        before, told_in = self._told.get(type(application), (None, 0))
        # Between two transactions, another program can spend tries or restore them.
        is_fresh = told_in == self._link.transactions
        with unless_removed(problem):
            application.disturbed(reset=False)
            now = application.pin_state()
        if now.verified:
            return now
        if now.tries_left is None:
            raise problem
        self._heard(application, now)
        if is_fresh and before is not None and now.tries_left < before:
            raise WrongPin(now.tries_left)
        if before is None or now.tries_left < max(before, 2 if is_fresh else FEWEST_TRIES):
            raise problem
        return now
