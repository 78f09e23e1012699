"""What a change has sent to the card. Every word on how a change ended comes from here."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pivp11 import errors
from pivp11.card import answers
from pivp11.card.answers import Answer
from pivp11.errors import CardError, Error, NotSent, UnclearSecret

AGAIN = "Run this again to finish."
_LOOK = "`pivp11 status` shows what the card has now."
_UNANSWERED = (UnclearSecret, errors.ReaderError, errors.Malformed, errors.ChannelFailure)
_PASSING = (
    *_UNANSWERED,
    errors.Cancelled,
    errors.CouldNotTell,
    errors.LoginRequired,
    errors.NotDone,
)


def _is_refusal(problem: Error) -> bool:
    """Whether a command that ended so has changed nothing."""
    if isinstance(problem, CardError):  # ISO 7816-4's checking errors. 6F00 can come midway.
        return 0x67 <= problem.status >> 8 <= 0x6E
    return isinstance(problem, NotSent) or not isinstance(problem, _UNANSWERED)


def will_last(problem: BaseException) -> bool:
    if isinstance(problem, CardError):
        return problem.status in answers.NOT_UNDERSTOOD
    return isinstance(problem, Error) and not isinstance(problem, _PASSING)


def _listed(things: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(things[:-1]), things[-1])))


class Record:
    """For each thing on the card, named in words: whether this run has changed it."""

    def __init__(self) -> None:
        self.advise: Callable[[BaseException], str] = lambda problem: ""  # where a job knows better
        self.notes: dict[str, None] = {}  # for the user, when all is done
        self.is_complete = False
        self.last_tries: set[str] = set()  # the secrets that were sent with one try left
        self._things: dict[str, Answer] = {}

    def __getitem__(self, thing: str) -> Answer:
        return self._things.get(thing, Answer.NO)

    def __contains__(self, thing: str) -> bool:
        """It has changed, or may have."""
        return self[thing] is not Answer.NO

    def __bool__(self) -> bool:
        return any(thing in self for thing in self._things)

    def note(self, text: str) -> None:
        self.notes[text] = None

    def mark(self, thing: str, answer: Answer) -> None:
        self._things[thing] = answer

    def settle(self, thing: str, has_changed: bool = True) -> None:
        self.mark(thing, Answer.YES if has_changed else Answer.NO)

    def doubt(self, thing: str) -> None:
        """Before a command that may change it."""
        if thing not in self:
            self.mark(thing, Answer.UNKNOWN)

    @contextmanager
    def sending(self, thing: str) -> Iterator[None]:
        """Around a command that is sent once, and is run whole or not at all."""
        before = self[thing]
        self.doubt(thing)
        try:
            yield
        except Error as problem:
            if _is_refusal(problem):
                self.mark(thing, before)
            raise

    def tell(self, problem: BaseException) -> str:
        """The cause, what became of the card, and the next step that is safe."""
        cause = errors.sentence(problem) if isinstance(problem, Error | OSError) else "Stopped."
        advice = self.advise(problem)
        if not self:
            if isinstance(problem, errors.WrongPin) and problem.tries_left is not None:
                return cause
            return f"{cause} Nothing was changed. {advice}".strip()
        if not isinstance(problem, errors.WrongPin):  # the error knows nothing of what came before
            cause = re.sub(r"; [^;]*\b(try|run this) again\b[^.]*\.", ".", cause)
        said = [cause]
        for answer, start in (
            (Answer.YES, "This changed"),
            (Answer.UNKNOWN, "It is not known whether this changed"),
        ):
            if things := [thing for thing in self._things if self[thing] is answer]:
                said.append(f"{start} {_listed(things)}.")
        if self.is_complete:
            return " ".join([*said, "The change is complete.", advice]).strip()
        return " ".join([*said, advice or (_LOOK if will_last(problem) else AGAIN)])
