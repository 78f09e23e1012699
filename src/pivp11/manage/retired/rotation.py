"""Retires the key management key and installs a new one."""

from contextlib import suppress
from dataclasses import replace

from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.containers import CHUID, KEY_HISTORY
from pivp11.errors import BadInput, Overtaken, Unsupported
from pivp11.keys.public import PublicKey
from pivp11.manage.retired import rotation_layout, rotation_plan, rotation_resume
from pivp11.manage.retired.rotation_layout import FROM_ESCROW, Choices
from pivp11.manage.retired.rotation_plan import SENT
from pivp11.manage.steps import key_losses
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.key_history import true_history
from pivp11.manage.steps.slot_evidence import Occupancy
from pivp11.manage.steps.write_record import will_last
from pivp11.manage.steps.writer import key_in
from pivp11.piv import placeholder_certificate
from pivp11.piv.standard import history
from pivp11.piv.standard.history import KeyHistory
from pivp11.piv.standard.slots import BY_NAME, KEY_MANAGEMENT, RETIRED

Result = tuple[KeySlot, KeyHistory]


def _card_id(change: Change, choices: Choices) -> str:
    """The name under which the plan is kept."""
    change.require_extension("import or move a key")
    change.require_slot(RETIRED[0])
    if not change.piv.extensions.serial:
        change.token.problems.require_read(CHUID.label)
    if change.piv.card_id is None:
        raise BadInput(
            "The card has no CHUID or serial number to know it by; give it a CHUID first."
        )
    if "Ed25519" in (choices.algorithm, choices.key and choices.key.public_key.algorithm):
        raise BadInput("An Ed25519 key cannot decrypt; choose another for key management.")
    if choices.key:
        change.require_import(choices.key)
    return change.piv.card_id


class _Rotation:
    """One making of the plan, and its write."""

    def __init__(self, change: Change, choices: Choices) -> None:
        self.change, self.choices, self.card_id = change, choices, _card_id(change, choices)
        self.current = change.examine(KEY_MANAGEMENT)
        saved = rotation_plan.load(self.card_id)
        begun = saved and rotation_resume.midway(change, choices, saved)
        plan = begun.plan if begun else rotation_layout.plan(change, choices)
        self.was_begun, self.new = bool(begun), begun.new if begun else None
        self.plan, self.slot = plan, BY_NAME[plan.slot]
        self.is_listed = rotation_resume.lists_both(change, plan)
        if not (self.is_listed or self.new or self._is_expendable()):
            key_losses.lose_stale_key(change, KEY_MANAGEMENT)
        if not self.new and change.writer.made.get(KEY_MANAGEMENT):  # it has been replaced since
            raise Overtaken
        self.algorithm = choices.algorithm or plan.old.algorithm
        if not choices.key:
            change.require_generate(self.algorithm)
        change.will_write(KEY_HISTORY)
        for move in plan.before:
            if move.target:
                change.will_put_certificate(BY_NAME[move.target], None, is_shown=False)
        change.will_put_certificate(self.slot, bytes.fromhex(plan.certificate))
        change.will_put_certificate(KEY_MANAGEMENT, None)

    def _is_expendable(self) -> bool:
        """On a card that cannot say what 9D holds. The old key has a copy from escrow."""
        known = self.plan.old, self.choices.key and self.choices.key.public_key
        return any(key and key_losses.is_only(self.change, KEY_MANAGEMENT, key) for key in known)

    def _remember(self, made: str) -> None:
        with suppress(OSError):  # a second run would then ask before it retires the new key
            rotation_plan.save(self.card_id, replace(self.plan, made=made))

    def _after_failure(self) -> None:
        if not (self.change.record or self.was_begun):
            rotation_plan.drop(self.card_id)
        elif KEY_MANAGEMENT not in self.change.writer.made:
            self._remember(self.plan.made)

    def _retire(self) -> None:
        writer, der = self.change.writer, bytes.fromhex(self.plan.certificate)
        if not self.is_listed or writer.lists(self.slot, self.plan.old):
            there = writer.certificate(self.slot)
            if (
                not there
                or placeholder_certificate.is_placeholder(there)
                or not there.certifies(self.plan.old)
            ):
                writer.put_certificate(self.slot, der)
            return
        for key, source, target in (move.parts for move in self.plan.before):
            writer.move(key, source, target)
            if target:  # an off-card slot, where a dropped key's certificate would hide it
                writer.put_certificate(target, None)
        if self.change.piv.extensions.listing(self.slot).answer is not Answer.NO:
            raise Overtaken
        # The certificate goes first, so that the key is never without it.
        writer.put_certificate(self.slot, der, until=key_in(self.slot))
        try:
            writer.move(self.plan.old, KEY_MANAGEMENT, self.slot)
        except Unsupported:
            raise Unsupported(f"This card cannot move a key; {FROM_ESCROW}.") from None

    def _make_new(self) -> PublicKey:
        writer, key, policy = self.change.writer, self.choices.key, bytes.fromhex(self.plan.policy)
        before = self.current
        if self.is_listed and not writer.made and not writer.lists(KEY_MANAGEMENT, self.plan.old):
            before = Occupancy(Answer.NO, None, before.certificate, is_listed=True)
        if key:
            writer.import_key(KEY_MANAGEMENT, before, key, policy)
            return key.public_key
        self._remember(SENT)
        made = writer.generate(KEY_MANAGEMENT, before, self.algorithm, policy)
        self._remember(made.spki.hex())
        return made

    def write(self) -> Result:
        token, writer, plan = self.change.token, self.change.writer, self.plan
        if not self.new:  # or the saved plan has it
            rotation_plan.save(self.card_id, plan)
        writer.mends.setdefault("plan", self._after_failure)
        if self.choices.certificate and not self.new:
            writer.check_room(KEY_MANAGEMENT, self.choices.certificate.der)
        self._retire()
        planned = history.parse(bytes.fromhex(plan.history))
        goes_off_card = plan.before or self.slot in planned.off_card_slots
        for move in plan.moves:
            for slot in filter(None, move.parts[1:]):
                writer.unlink(slot)
        true = true_history(token, base=planned if goes_off_card else None)
        writer.put_history(true)
        self.new = self.new or self._make_new()
        if self.choices.certificate:
            writer.put_certificate(KEY_MANAGEMENT, self.choices.certificate.der)
        else:
            writer.show(KEY_MANAGEMENT, self.new)
        return self.slot, true


def rotate(change: Change, choices: Choices) -> Result:
    """Finishes a rotation that was cut short, or else does a new one. Returns the retired slot."""

    def advice(problem: BaseException) -> str:
        if will_last(problem) and key_in(KEY_MANAGEMENT) in change.record:
            return "Run this again to finish, with another key or algorithm if need be."
        return ""

    change.record.advise = advice
    try:
        return change.run(lambda: _Rotation(change, choices).write)
    finally:
        try:
            if change.record.is_complete:
                rotation_plan.drop(_card_id(change, choices))
        except OSError as problem:
            change.record.note(f"Delete {problem.filename}, the plan of this finished rotation.")
