"""Retires the key management key and installs a new one.

Each step first asks the card where the key is, by its public key. So a step can be repeated,
and no step writes over a key that is not safe elsewhere.
"""

from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.containers import CHUID, KEY_HISTORY
from pivp11.errors import BadInput, CouldNotTell, Prohibited, Unsupported
from pivp11.keys.public import PublicKey, parse_spki
from pivp11.manage import claim, keys, rotation_layout, rotation_plan
from pivp11.manage.editor import Editor
from pivp11.manage.occupancy import read_slot
from pivp11.manage.possession import holds
from pivp11.manage.rotation_layout import FROM_ESCROW, Choices
from pivp11.manage.rotation_plan import Move, Plan
from pivp11.piv import history, management, offcard, placeholder
from pivp11.piv.history import KeyHistory
from pivp11.piv.slots import BY_NAME, KEY_MANAGEMENT, RETIRED
from pivp11.token.survey import on_card_slots


class _Overtaken(Prohibited):
    def __init__(self) -> None:
        super().__init__(
            "The card was changed since this rotation began, so its plan is dropped; "
            "see `pivp11 history show`, and run this again."
        )


class _Rotation:
    """What both kinds of card do alike."""

    def __init__(self, editor: Editor, card_id: str, plan: Plan, choices: Choices) -> None:
        self.editor, self.card_id, self.plan, self.choices = editor, card_id, plan, choices
        self.old, self.slot = parse_spki(bytes.fromhex(plan.spki)), BY_NAME[plan.slot]
        self.new: PublicKey | None = None  # once it is in 9D

    def check(self) -> None:
        """In the write's transaction, before its steps."""

    def retire(self) -> None:
        raise NotImplementedError

    def make_new(self) -> PublicKey:
        editor, key, policy = self.editor, self.choices.key, bytes.fromhex(self.plan.policy)
        if key:
            editor.card.import_key(KEY_MANAGEMENT, key, policy)
            keys.check_imported(editor, KEY_MANAGEMENT, key.public_key, policy)
            return key.public_key
        algorithm = self.choices.algorithm or self.old.algorithm
        made = editor.card.generate(KEY_MANAGEMENT, algorithm, policy)
        claim.check_listed(editor, KEY_MANAGEMENT, made, "generate the key")
        return made

    def steps(self) -> KeyHistory:
        editor = self.editor
        rotation_plan.save(self.card_id, self.plan)
        self.retire()
        filled = on_card_slots(editor.token.credentials(RETIRED))
        editor.token.problems.require_read(*(slot.problem for slot in RETIRED))
        true = history.counted(filled, history.parse(bytes.fromhex(self.plan.history)))
        editor.put_history(true)
        self.new = self.new or self.make_new()
        shown = read_slot(editor.token, KEY_MANAGEMENT)
        if self.choices.certificate:
            editor.put_certificate(KEY_MANAGEMENT, self.choices.certificate.der)
        elif not (shown and shown.certificate and shown.certificate.certifies(self.new)):
            editor.put_certificate(KEY_MANAGEMENT, placeholder.make(self.new, editor.token.name))
        return true


class _Listed(_Rotation):
    """On a card whose metadata says where each key is."""

    def _key_in(self, slot: KeySlot) -> PublicKey | None:
        listing = self.editor.piv.extensions.listing(slot)
        if listing.answer is Answer.UNKNOWN:
            raise CouldNotTell(f"The card did not say what slot {slot.name} holds; try again.")
        if listing.answer is Answer.YES and listing.public_key is None:
            raise _Overtaken  # by a key of a kind that we do not know
        return listing.public_key

    def _move(self, move: Move) -> None:
        key, source = parse_spki(bytes.fromhex(move.spki)), BY_NAME[move.source]
        target = BY_NAME[move.target] if move.target else None
        there = target and self._key_in(target)
        if there == key or (target is None and self._key_in(source) != key):
            return
        if there or self._key_in(source) != key:
            raise _Overtaken
        self.editor.card.move_key(source, target)
        claim.check_listed(self.editor, target or source, key if target else None, "move the key")

    def retire(self) -> None:
        editor = self.editor
        for move in self.plan.before:
            self._move(move)
            if move.target:  # an off-card slot, where a dropped key's certificate would hide it
                editor.put_certificate(BY_NAME[move.target], None)
        there = self._key_in(self.slot)
        if there != self.old and (there or self._key_in(KEY_MANAGEMENT) != self.old):
            raise _Overtaken
        # The certificate goes first, so that the key is never without it.
        editor.put_certificate(self.slot, bytes.fromhex(self.plan.certificate))
        try:
            self._move(Move(self.plan.spki, KEY_MANAGEMENT.name, self.plan.slot))
        except Unsupported:
            editor.put_certificate(self.slot, None)
            rotation_plan.drop(self.card_id)
            raise Unsupported(f"This card cannot move a key; {FROM_ESCROW}.") from None
        current = self._key_in(KEY_MANAGEMENT)
        self.new = None if current == self.old else current
        if self.new and self.choices.key and self.new != self.choices.key.public_key:
            raise _Overtaken


class _Unlisted(_Rotation):
    """On a card that cannot say: a copy from escrow must answer for the old key."""

    def __init__(self, editor: Editor, card_id: str, plan: Plan, choices: Choices) -> None:
        super().__init__(editor, card_id, plan, choices)
        is_resumed = rotation_plan.load(card_id) is not None
        self._begun = 0
        self._agreed = False
        if self._is_expendable():
            return
        self.new = self._made_before() if is_resumed else None
        if self.new is None:
            claim.confirm_stale(editor, KEY_MANAGEMENT)
            self._agreed = True

    def _made_before(self) -> PublicKey | None:
        """The key that an interrupted run generated. Only an attestation can name it."""
        token, piv = self.editor.token, self.editor.piv
        key = token.on(piv, lambda: piv.extensions.attested_key(KEY_MANAGEMENT))
        is_wanted = key and not self.choices.key and holds(token, KEY_MANAGEMENT, key, lambda: None)
        return key if is_wanted else None

    def _is_expendable(self) -> bool:
        known = self.old, self.new, self.choices.key and self.choices.key.public_key
        return any(key and claim.is_only(self.editor, KEY_MANAGEMENT, key) for key in known)

    def check(self) -> None:
        token = self.editor.token
        if self._begun == token.link.transactions:  # only we have had the card since
            return
        shown = read_slot(token, KEY_MANAGEMENT)
        if shown and shown.public_key not in (self.old, self.new):
            raise _Overtaken
        if not holds(token, self.slot, self.old, lambda: None):
            raise _Overtaken
        if not (self._agreed or self._is_expendable()):
            raise _Overtaken

    def retire(self) -> None:
        self.editor.put_certificate(self.slot, bytes.fromhex(self.plan.certificate))

    def make_new(self) -> PublicKey:
        self._begun = self.editor.token.link.transactions
        return super().make_new()


def _check_choices(editor: Editor, choices: Choices) -> str:
    """The name under which the plan is kept."""
    editor.require_extension("import or move a key")
    if not editor.piv.extensions.serial:
        editor.token.problems.require_read(CHUID.label)
    if editor.piv.card_id is None:
        raise BadInput(
            "The card has no CHUID or serial number to know it by; give it a CHUID first."
        )
    if "Ed25519" in (choices.algorithm, choices.key and choices.key.public_key.algorithm):
        raise BadInput("An Ed25519 key cannot decrypt; choose another for key management.")
    if choices.key:
        management.check_importable(choices.key)
    return editor.piv.card_id


def rotate(editor: Editor, choices: Choices) -> tuple[KeySlot, KeyHistory]:
    """Finishes a rotation that was cut short, or else does a new one. Returns the retired slot."""
    card_id, token, piv = _check_choices(editor, choices), editor.token, editor.piv
    pending, current = rotation_plan.load(card_id), read_slot(token, KEY_MANAGEMENT)

    def lists(*names: str) -> bool:
        asked = [KEY_MANAGEMENT, *(BY_NAME[name] for name in names)]
        found = token.on(piv, lambda: [piv.extensions.listing(slot).answer for slot in asked])
        return Answer.UNKNOWN not in found

    if pending and not lists(pending.slot):
        if current and current.public_key and current.public_key.spki.hex() != pending.spki:
            rotation_plan.drop(card_id)  # the new key's certificate was its last step
            asked = choices.key.public_key == current.public_key if choices.key else None
            if asked or (asked is None and current.has_placeholder):
                return BY_NAME[pending.slot], history.parse(bytes.fromhex(pending.history))
        pending = None
    plan = pending or rotation_layout.plan(editor, choices, lists())
    kind = _Listed if lists(plan.slot) else _Unlisted
    rotation = kind(editor, card_id, plan, choices)
    if not choices.key:
        editor.check_can_generate(choices.algorithm or rotation.old.algorithm)
    editor.check_unsigned([KEY_HISTORY])
    named = (name for move in plan.before for name in (move.source, move.target) if name)
    touched = [KEY_MANAGEMENT, *(BY_NAME[name] for name in (plan.slot, *named))]
    try:
        true = editor.write(touched, None, rotation.steps, rotation.check)
    except _Overtaken:
        rotation_plan.drop(card_id)
        raise
    for slot in touched:
        offcard.drop_certificate(card_id, slot)
    rotation_plan.drop(card_id)
    return rotation.slot, true
