"""Setting how many tries the PIN and the PUK have, which also makes both the factory's."""

from collections.abc import Callable
from functools import partial

from pivp11.card.answers import Answer
from pivp11.errors import NotDone, UnclearSecret, WrongPin
from pivp11.manage.life import derived_key, factory
from pivp11.manage.life.pins import was_likely_run
from pivp11.manage.steps import kept_key
from pivp11.manage.steps.change import Change
from pivp11.piv.standard.properties import PIV_PIN, PUK
from pivp11.piv.tokens.yubikey import ADMIN_DATA, FACTORY_PIN, TRIES

_BOTH = "the PIN and the PUK"
_MOST_SHOWN = 15  # in a status word


class _Retries:
    def __init__(self, change: Change, pin_tries: int, puk_tries: int) -> None:
        self._change, self._piv, self._login = change, change.piv, change.token.login
        self._tries = {PIV_PIN: pin_tries, PUK: puk_tries}
        self._was_lost = False

    def plan(self) -> Callable[[], None]:
        change = self._change
        change.require_extension("set its retries")
        factory.refuse_shared_pin(change, "its retries cannot be set")
        kept = change.on(change.writer.administration.admin_data)
        also = " That PIN also gives the administration key." if kept.is_behind_pin else ""
        change.loses(f"This resets the PIN and the PUK to {factory.SECRETS}.{also}")
        change.needs_pin()
        change.will_write()
        return partial(self._write, kept.salt)

    def _learn_pin(self) -> None:
        """Before a second attempt, which must not present a PIN that the first has replaced."""
        is_factory = factory.has_secret(self._change, PIV_PIN)
        if is_factory is None and self._was_lost:  # nearly always, the command was run
            state = self._piv.pin_state()
            if not state.verified and (state.tries_left or 0) < 2:
                raise UnclearSecret("The card did not say whether the retries are set.", True)
            is_factory = True
        if is_factory:
            try:
                self._piv.verify(FACTORY_PIN)
                self._login.pin_is_now(FACTORY_PIN)
            except WrongPin:
                self._login.restore(self._piv)  # which gives that try back
        self._was_lost = False

    def _send(self) -> None:
        self._piv.select()
        try:
            with self._change.record.sending(_BOTH):
                self._change.writer.card.set_retries(*self._tries.values())
        except UnclearSecret:
            self._was_lost = True
            raise NotDone("say that the retries are set") from None

    def _check(self) -> None:
        counts = {each: self._piv.extensions.describe(each).get(TRIES) for each in self._tries}
        is_right = all(not said or said[0] == self._tries[each] for each, said in counts.items())
        shown = self._piv.pin_state().tries_left
        if not is_right or shown not in (None, min(self._tries[PIV_PIN], _MOST_SHOWN)):
            self._change.record.mark(_BOTH, Answer.UNKNOWN)
            raise NotDone("set the retries")

    def _write(self, salt: bytes) -> None:
        change, writer = self._change, self._change.writer
        writer.forget_cache()
        if change.record[_BOTH] is Answer.UNKNOWN:
            self._learn_pin()
        if change.record[_BOTH] is not Answer.YES:
            if salt and kept_key.derived(change.token, salt, [self._login.kept_pin]):
                derived_key.follow(change, salt, FACTORY_PIN, _BOTH)
            elif salt:
                writer.authorise()
            self._login.with_pin(self._piv, self._send)
            change.record.settle(_BOTH)
            self._login.pin_is_now(FACTORY_PIN)
        self._check()
        kept = writer.administration.admin_data()
        if kept.for_new_puk() != kept.content:
            writer.authorise()
            writer.put(ADMIN_DATA, kept.for_new_puk())

    def advice(self, problem: BaseException) -> str:
        state = self._change.record[_BOTH]
        if state is Answer.UNKNOWN and not was_likely_run(problem):
            return f"Try the old ones first, and then {factory.SECRETS}."
        if state is Answer.UNKNOWN:
            return f"They are probably now {factory.SECRETS}; try those first."
        return f"They are now {factory.SECRETS}." if state is Answer.YES else ""


def set_retries(change: Change, pin_tries: int, puk_tries: int) -> None:
    job = _Retries(change, pin_tries, puk_tries)
    change.record.advise = job.advice
    change.run(job.plan)
