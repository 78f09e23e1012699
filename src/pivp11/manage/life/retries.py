"""Setting how many tries the PIN and the PUK have, which also makes both the factory's."""

from collections.abc import Callable
from functools import partial

from pivp11.card.answers import Answer
from pivp11.errors import NotDone, UnclearSecret, Unsupported, WrongPin
from pivp11.manage.life import derived_admin_key, factory_state
from pivp11.manage.life.pins import was_likely_run
from pivp11.manage.steps import stored_admin_key
from pivp11.manage.steps.change import Change
from pivp11.piv.standard.properties import PIV_PIN, PUK
from pivp11.piv.tokens.yubikey import ADMIN_DATA, TRIES

_BOTH = "the PIN and the PUK"
_UNCLEAR = "The card did not say whether the retries are set."
_MOST_SHOWN = 15  # in a status word


class _Retries:
    def __init__(self, change: Change, pin_tries: int, puk_tries: int) -> None:
        self._change, self._piv, self._login = change, change.piv, change.token.login
        self._tries = {PIV_PIN: pin_tries, PUK: puk_tries}
        self._was_lost = False
        self._new_pin = (self._piv.kind.factory_secrets or [None])[0]

    def plan(self) -> Callable[[], None]:
        change = self._change
        change.require_extension("set its retries")
        factory_state.refuse_shared_pin(change, "its retries cannot be set")
        if max(self._tries.values()) > (most := self._piv.kind.most_tries):
            raise Unsupported(f"This {self._piv.kind.name} counts at most {most} tries.")
        kept = change.on(change.writer.administration.admin_data)
        if kept.salt and not self._new_pin:
            raise Unsupported(
                "The administration key is derived from the PIN, and would be lost with it; "
                "first run `pivp11 token admin-key --protect`."
            )
        loss = f"This resets the PIN and the PUK to {factory_state.secrets(change)}."
        if kept.may_be_behind_pin:
            loss += " That PIN also gives an administration key that is kept behind it."
        change.loses(loss)
        change.needs_pin()
        change.will_write()
        return partial(self._write, kept.salt)

    def _learn_pin(self) -> None:
        """Before a second attempt, which must not present a PIN that the first has replaced."""
        if not self._new_pin:
            raise UnclearSecret(_UNCLEAR, self._was_lost)
        is_factory = factory_state.has_secret(self._change, PIV_PIN)
        if is_factory is None and self._was_lost:  # nearly always, the command was run
            state = self._piv.pin_state()
            if not state.verified and (state.tries_left or 0) < 2:
                raise UnclearSecret(_UNCLEAR, True)
            is_factory = True
        if is_factory:
            try:
                self._piv.verify(self._new_pin)
                self._login.pin_is_now(self._new_pin)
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
            pin, old_pin = self._new_pin, self._login.kept_pin
            if pin and salt and stored_admin_key.derived(change.token, salt, [old_pin]):
                derived_admin_key.follow(change, salt, pin, _BOTH)
            elif salt:
                writer.authorise()
            self._login.with_pin(self._piv, self._send)
            change.record.settle(_BOTH)
            self._login.pin_may_have_changed()
            if pin:
                self._login.pin_is_now(pin)
        self._check()
        kept = writer.administration.admin_data()
        if kept.for_new_puk() != kept.content:
            writer.authorise()
            writer.put(ADMIN_DATA, kept.for_new_puk())

    def advice(self, problem: BaseException) -> str:
        state, both = self._change.record[_BOTH], factory_state.secrets(self._change)
        if state is Answer.UNKNOWN and not was_likely_run(problem):
            return f"Try the old ones first, and then {both}."
        if state is Answer.UNKNOWN:
            return f"They are probably now {both}; try those first."
        return f"They are now {both}." if state is Answer.YES else ""


def set_retries(change: Change, pin_tries: int, puk_tries: int) -> None:
    job = _Retries(change, pin_tries, puk_tries)
    change.record.advise = job.advice
    change.run(job.plan)
