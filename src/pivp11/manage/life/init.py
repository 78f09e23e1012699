"""From a blank token to a usable one. A second run does only the steps that are left."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field

from pivp11 import containers
from pivp11.card.answers import Answer
from pivp11.card.credential import Credential
from pivp11.errors import (
    BadNewPin,
    CardError,
    CouldNotTell,
    Error,
    NotDone,
    Prohibited,
    RefusedAfterPin,
)
from pivp11.iso7816.apdu import Status
from pivp11.keys.certificates import chains
from pivp11.keys.private import CAPABILITIES, Usage
from pivp11.keys.public import PublicKey
from pivp11.manage.keys import generated_objects
from pivp11.manage.life import admin_key, factory_state, pins
from pivp11.manage.life.pins import THE_PIN, THE_PUK
from pivp11.manage.steps import key_losses
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.key_trials import holds
from pivp11.manage.steps.slot_evidence import Occupancy, read_slot
from pivp11.manage.steps.writer import ADMIN_KEY
from pivp11.piv.admin import ciphers
from pivp11.piv.standard import slots
from pivp11.piv.standard.properties import PIV_PIN, PUK
from pivp11.piv.tokens.yubikey import ADMIN_DATA

SLOT = slots.AUTHENTICATION
_BY_HAND = "`pivp11 pin change` and `pivp11 pin change-puk` finish this."


@dataclass(frozen=True, slots=True)
class Choices:
    old_pin: bytes = field(repr=False)
    old_puk: bytes | None = field(repr=False)
    pin: bytes = field(repr=False)
    puk: bytes | None = field(repr=False)  # None if the token has none
    subject: bytes  # DER
    algorithm: str
    policy: bytes


def _not_blank(used: str) -> Prohibited:
    return Prohibited(
        f"This token is not blank: it has {used} in use; `pivp11 token reset` would empty it."
    )


def _is_self_issued(found: Credential) -> bool:
    shown = found.certificate
    return shown is None or chains.name_key(shown.issuer) == chains.name_key(shown.subject)


def _secrets(change: Change) -> dict[int, bool | None]:
    """Whether each that the token has is the factory's."""
    references = (PIV_PIN, PUK) if pins.has_puk(change.token) else (PIV_PIN,)
    return {each: factory_state.has_secret(change, each) for each in references}


def _inspect(change: Change) -> dict[int, bool]:
    """Refuses a token that is in use, with no secret. Says which secrets are the factory's."""
    factory_state.refuse_agency_card(change, "set up")
    change.require_extension(admin_key.CHANGE)
    token = change.token
    token.login.check_available()
    token.credentials()
    used = [slot for slot in slots.ALL if read_slot(token, slot) or slot.problem in token.problems]
    first = token.credential(SLOT)
    said = _secrets(change)
    # The PIN and the PUK come last, so no earlier run has changed them without this.
    is_far = bool(first and first.certificate and change.piv.ids.unique)
    is_finished = is_far and set(said.values()) == {False}
    may_be_ours = used == [SLOT] and first and first.public_key and _is_self_issued(first)
    if may_be_ours and is_finished:
        raise Prohibited(
            "This token is not blank: it is set up, and `pivp11 export ssh 9A` prints its line; "
            "`pivp11 token reset` would empty it."
        )
    if used and not may_be_ours:
        raise _not_blank(", ".join(slot.name for slot in used))
    if not change.piv.kind.factory_secrets:  # to assume them would cost a try
        return dict.fromkeys(said, False)
    return {each: not is_far if answer is None else answer for each, answer in said.items()}


def _kept_key(change: Change, found: Occupancy) -> PublicKey | None:
    """A key in 9A stays. A token that cannot list it must attest it, or it is somebody's."""
    if found.is_empty():
        return None
    key = found.key or change.writer.made.get(SLOT) or key_losses.attested_key(change, SLOT)
    if not (key and Usage.SIGN in CAPABILITIES[key.kind] and holds(change.token, SLOT, key)):
        raise _not_blank(SLOT.name)
    if SLOT not in change.writer.made:
        change.record.note(f"Slot {SLOT.name} had a key already, and keeps it.")
    return key


class _Init:
    def __init__(self, change: Change, choices: Choices) -> None:
        token = change.token
        token.main.check_pin(choices.pin, new=True)
        if choices.puk is not None:
            pins.check_puk(token, choices.puk, is_new=True)
            pins.check_puk(token, choices.old_puk or b"")
        token.log_in(choices.old_pin)
        cipher = admin_key.cipher_for(change, None)
        new = admin_key.random_key(cipher)
        self._key_change = admin_key.KeyChange(change, new, cipher, protect=True, has_pin=True)
        self._change, self._choices = change, choices
        self._secrets_first = False
        self._way_on = ""  # once a second run would take the token for a finished one

    def plan(self) -> Callable[[], Credential]:
        change, choices, writer = self._change, self._choices, self._change.writer
        before = change.examine(SLOT)
        kept = _kept_key(change, before)
        if kept is None:
            change.require_generate(choices.algorithm, choices.policy)
            writer.made.clear()
        change.will_write()
        change_key = self._key_change.plan()
        said = set(_secrets(change).values())

        def supply(container: containers.Container, make: Callable[[], bytes]) -> None:
            if not writer.card.get(container.tag):
                writer.put(container.tag, make())

        def write() -> Credential:
            change_key()
            supply(containers.CCC, generated_objects.new_ccc)
            key = kept or writer.generate(SLOT, before, choices.algorithm, choices.policy)
            writer.show(SLOT, key)
            found = read_slot(change.token, SLOT)
            if found is None:
                raise NotDone("keep the key")
            if found.certificate is None:
                der = generated_objects.self_signed(change.token.key(found), choices.subject)
                writer.put_certificate(SLOT, der)
            if None in said:
                self._way_on = "Run this again, with the old ones in --pin-file and --puk-file."
            supply(containers.CHUID, generated_objects.new_chuid)
            if said == {False}:
                self._way_on = _BY_HAND
            self._set_secrets()
            return found

        return write

    def _set_secrets(self) -> None:
        change, choices = self._change, self._choices
        if choices.pin != choices.old_pin:
            pins.send_pin(change, choices.old_pin, choices.pin, is_right=True)
        if choices.old_puk and choices.puk and change.record[THE_PUK] is not Answer.YES:
            pins.send_puk(change, choices.old_puk, choices.puk)

    def may_want_approval(self, problem: Error) -> bool:
        """PIV does not show that a YubiKey is a FIPS one. Only such a refusal does."""
        change, status = self._change, getattr(problem, "status", None)
        refusals = Status.CONDITIONS_NOT_SATISFIED, Status.SECURITY_NOT_SATISFIED
        if not (status in refusals or isinstance(problem, RefusedAfterPin)):
            return False
        if not change.piv.kind.may_be_fips:
            return False
        card = change.writer.administration
        if change.on(card.is_default):
            return True
        return True in _secrets(change).values() and not change.on(card.admin_data).salt

    def plan_approval(self) -> Callable[[], None]:
        """The three secrets first. The key cannot be stored yet, so it is derived from the PIN."""
        change, writer, self._secrets_first = self._change, self._change.writer, True
        if {self._choices.pin, self._choices.puk} & {*(change.piv.kind.factory_secrets or ())}:
            raise BadNewPin("A FIPS token needs a PIN and a PUK that are not the factory's.")
        admin_key.lose_foreign(change, change.on(writer.administration.admin_data))
        change.will_write()

        def write() -> None:
            self._set_secrets()
            if writer.admin_key == ciphers.DEFAULT:
                kept = writer.administration.admin_data()
                salt = kept.salt or os.urandom(16)
                writer.put(ADMIN_DATA, kept.for_derived_key(salt), until=ADMIN_KEY)
                writer.replace_admin_key(ciphers.derive(self._choices.pin, salt))

        return write

    def advice(self, problem: BaseException) -> str:
        record = self._change.record
        if self._secrets_first and (THE_PIN in record or THE_PUK in record):
            doubts = (each for each in (THE_PIN, THE_PUK) if record[each] is Answer.UNKNOWN)
            said = "".join(f"{pins.advice(record, each, problem)} " for each in doubts)
            if record[ADMIN_KEY] is Answer.YES:
                said += "The PIN gives the administration key. "
            return f"{said}To go on, give init the current ones in --pin-file and --puk-file."
        if record.is_complete:
            return "`pivp11 export ssh 9A` prints its line."
        if record[THE_PIN] is Answer.UNKNOWN:
            return f"{pins.advice(record, THE_PIN, problem)} {_BY_HAND}"
        if THE_PIN in record or THE_PUK in record:
            then = "All else is done; `pivp11 pin change-puk` sets the PUK, if need be."
            return f"{pins.advice(record, THE_PUK, problem)} {then}".strip()
        return self._way_on and f"The PIN and the PUK are still to be set. {self._way_on}"


def init(change: Change, ask: Callable[[dict[int, bool]], Choices]) -> Credential:
    """`ask` is told whether the PIN and the PUK are the factory's."""
    job: _Init | None = None

    def plan() -> Callable[[], Credential]:
        nonlocal job
        is_factory = _inspect(change)
        if job is None:
            job = _Init(change, ask(is_factory))
            change.record.advise = job.advice
        return job.plan()

    try:
        return change.run(plan)
    except (CardError, CouldNotTell, RefusedAfterPin) as problem:
        if not (job and job.may_want_approval(problem)):
            raise
    change.run(job.plan_approval)
    return change.run(plan)
