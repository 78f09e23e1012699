"""Using a key within its rules: the PIN once or each time, consent, and touch.

A token from before metadata can have any rules in any slot, and shows them only by its answers.
"""

import time
from collections.abc import Callable
from contextlib import suppress

from pivp11.card.application import Application
from pivp11.card.credential import Credential, KeySlot, PinRule, TouchRule
from pivp11.errors import Cancelled, LoginRequired, RefusedAfterPin
from pivp11.piv.tokens.yubikey import TOUCH_SECONDS
from pivp11.system import deadline, log
from pivp11.system.record import Record, replace
from pivp11.system.settings import Settings
from pivp11.token.login import Login
from pivp11.token.pin_memory import KeptPin
from pivp11.token.transactions import Link

_HINT_SECONDS = 1.5


def _not_touched() -> Cancelled:
    return Cancelled("The key was not touched in time; try again, and touch it when it blinks.")


class Job(Record):
    home: Application
    credential: Credential
    compute: Callable[[], bytes]


class KeyUse:
    def __init__(self, link: Link, login: Login, settings: Settings) -> None:
        self._link, self._login, self._settings = link, login, settings
        self._learned: dict[KeySlot, PinRule] = {}
        self._worked_after: dict[KeySlot, int] = {}  # which proof of the PIN
        self._surely_once: set[KeySlot] = set()  # between transactions, others may send the PIN

    def as_learned(self, credential: Credential) -> Credential:
        rule = self._learned.get(credential.slot, credential.pin)
        if rule is credential.pin or (credential.pin is PinRule.NEVER and rule is PinRule.ONCE):
            return credential
        return replace(credential, pin=rule)

    def forget(self, slot: KeySlot) -> None:
        self._learned.pop(slot, None)
        self._worked_after.pop(slot, None)
        self._surely_once.discard(slot)

    def run(self, job: Job, consent: KeptPin | None) -> bytes:
        if job.credential.touch is not TouchRule.NEVER:
            log.ask_for_touch()
        may_wait = job.credential.any_policy and log.has_audience()
        cancel = deadline.after(_HINT_SECONDS, log.ask_for_touch) if may_wait else lambda: None
        try:
            result = self._link.run(lambda: self._authorised(job, consent))
        finally:
            cancel()
        self._login.key_was_used(job.credential.slot)
        return result

    def _try(self, job: Job) -> bytes:
        """PIV has no word for a missed touch. It is a 6982 like any other."""
        slot, started = job.credential.slot, time.monotonic()
        self._link.use(job.home)
        try:
            result = job.compute()
        except LoginRequired:
            if job.credential.any_policy and time.monotonic() - started > TOUCH_SECONDS:
                raise _not_touched() from None
            raise
        twice = self._worked_after.get(slot) == self._login.proofs > 0  # with no PIN between
        if twice and job.credential.any_policy:
            self._learned[slot] = PinRule.ONCE
        self._worked_after[slot] = self._login.proofs
        return result

    def _after_pin(self, job: Job) -> bytes:
        try:
            return self._try(job)
        except LoginRequired:
            if job.credential.any_policy or job.credential.touch is not TouchRule.NEVER:
                raise _not_touched() from None
            raise RefusedAfterPin from None

    def _authorised(self, job: Job, consent: KeptPin | None) -> bytes:
        credential = job.credential
        rule = self.as_learned(credential).pin
        if consent is not None:
            return self._with_consent(job, consent)
        if rule is PinRule.ALWAYS:
            is_told = credential.pin is PinRule.ALWAYS and not credential.any_policy
            if not is_told and self._login.active and not self._covers_signature():
                with suppress(LoginRequired):  # if we are wrong, the card needs no PIN for this
                    result = self._try(job)
                    self._learned[credential.slot] = PinRule.ONCE
                    return result
            return self._with_consent(job, None)
        if rule is PinRule.NEVER:
            for _ in range(2):
                with suppress(LoginRequired):
                    return self._try(job)
                if credential.touch is not TouchRule.NEVER:
                    raise _not_touched()
        return self._with_login(job)

    def _with_login(self, job: Job) -> bytes:
        login, credential = self._login, job.credential
        if not login.active:
            raise LoginRequired
        with suppress(LoginRequired):
            return self._try(job)
        login.require_finger_opens(credential.slot)
        if not login.check_tries(job.home).verified:
            return self._restored(job)
        if credential.touch is not TouchRule.NEVER:
            raise _not_touched()
        with suppress(LoginRequired):
            return self._try(job)
        # Refused twice with the PIN verified: a key that wants it each time, and did not say.
        self._learn_always(credential.slot)
        try:
            return self._with_consent(job, None)
        except (Cancelled, RefusedAfterPin):
            self.forget(credential.slot)
            raise

    def _learn_always(self, slot: KeySlot) -> None:
        self._learned[slot] = PinRule.ALWAYS
        if self._login.has_used(slot):
            self._login.was_spent()

    def _restored(self, job: Job) -> bytes:
        login, slot = self._login, job.credential.slot
        login.restore(job.home, job.credential)
        result = self._after_pin(job)
        covered = self._covers_signature() and not login.has_used(slot)
        if covered or not job.credential.any_policy or slot in self._surely_once:
            return result
        # That PIN must not have stood in for consent. Only a second use shows whether it did,
        # because YubiKeys before 4.3.2 never say that the PIN is verified.
        try:
            result = self._try(job)
            self._surely_once.add(slot)
            return result
        except LoginRequired:
            self._learn_always(slot)
        if self._settings.reuse_pin_for_signatures:
            return result
        raise _needs_consent(slot)

    def _covers_signature(self) -> bool:
        login = self._login
        return login.active and (login.unspent or self._settings.reuse_pin_for_signatures)

    def _with_consent(self, job: Job, consent: KeptPin | None) -> bytes:
        """Nothing comes between VERIFY and the operation."""
        login = self._login
        if not (login.active if consent else self._covers_signature()):
            raise _needs_consent(job.credential.slot)
        pin = consent.value if consent else login.kept_pin
        if pin is None:
            result = self._without_kept_pin(job)
        else:
            if consent is None:
                login.check_tries(job.home)
            login.resend(job.home, pin, job.credential)
            result = self._after_pin(job)
        if self.as_learned(job.credential).pin is PinRule.ALWAYS:
            login.was_spent()
        return result

    def _without_kept_pin(self, job: Job) -> bytes:
        try:
            return self._try(job)  # works if the last command to the card was our VERIFY
        except LoginRequired:
            self._login.require_finger_opens(job.credential.slot)
            if not (self._link.connection.has_pin_pad or self._login.by_finger):
                raise
        self._login.verify(job.home, None, job.credential)
        return self._after_pin(job)


def _needs_consent(slot: KeySlot) -> LoginRequired:
    return LoginRequired(f"Key {slot.name} needs the PIN for each use")
