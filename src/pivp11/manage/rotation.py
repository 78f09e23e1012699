"""Retires the key management key and installs a new one (NISTIR 7676, tables 5 and 6).

Each step first asks the card where the key is, by its public key. So a step can be repeated,
and no step writes over a key that is not safe elsewhere.
"""

from dataclasses import dataclass, replace

from pivp11.errors import BadInput, CardFull, Prohibited
from pivp11.keys.certificate import Certificate
from pivp11.keys.public import PublicKey, parse_spki
from pivp11.keys.software import SoftwareKey
from pivp11.manage import retired, rotation_plan
from pivp11.manage.editor import LOST_MAIL, Editor
from pivp11.manage.possession import holds
from pivp11.manage.rotation_plan import Move, Plan
from pivp11.model import containers
from pivp11.model.credential import KeySlot
from pivp11.piv import history, management, offcard, placeholder, slots
from pivp11.piv.history import KeyHistory
from pivp11.piv.slots import BY_NAME, KEY_MANAGEMENT, RETIRED
from pivp11.token.survey import key_history, on_card_slots


@dataclass(frozen=True, slots=True)
class Choices:
    algorithm: str | None = None  # of a generated key; by default the old one's
    key: SoftwareKey | None = None  # to import instead
    certificate: Certificate | None = None
    on_card: int = slots.RETIRED_COUNT  # the most retired certificates to keep on the card
    drop_oldest: bool = False
    host: str | None = None


def _make_room(
    editor: Editor, choices: Choices, retiring: Certificate | None
) -> tuple[list[Move], KeySlot, KeyHistory]:
    token = editor.token
    known = editor.history_after() or key_history(token) or KeyHistory(0, 0)
    on_card = [
        s for s in on_card_slots(token.credentials(RETIRED)) if s not in known.off_card_slots
    ]
    if not choices.drop_oldest and len(on_card) < choices.on_card:
        free = retired.free_slot(editor)
        if free is None:
            raise CardFull(
                "All 20 retired slots are in use; --drop-oldest destroys the oldest key."
            )
        return [], free, history.counted([*on_card, free], known)

    layout = retired.all_certificates(token)
    moves: list[Move] = []

    def move(source: KeySlot, target: KeySlot | None) -> None:
        certificate = layout.pop(source)
        moves.append(
            Move(certificate.public_key.spki.hex(), source.name, target.name if target else None)
        )
        if target:
            layout[target] = certificate

    def oldest(among: list[KeySlot]) -> KeySlot:
        dated = [slot for slot in among if slot in layout]
        if not dated:
            raise BadInput("There is no retired key with a certificate to make room with.")
        return min(dated, key=lambda slot: layout[slot].not_before)

    if choices.drop_oldest:  # table 5
        slot = oldest(list(layout))
        editor.confirm(f"This destroys {editor.occupant(slot)}. {LOST_MAIL}")
        move(slot, None)
    else:  # table 6
        slot = RETIRED[-1 - known.off_card]
        if token.credential(slot) or editor.occupant(slot):
            raise CardFull(
                "All 20 retired slots are in use; --drop-oldest destroys the oldest key."
            )
        known = replace(known, off_card=known.off_card + 1)
    if slot in known.off_card_slots and on_card:  # the card keeps the newest certificates
        off_card, slot = slot, oldest(on_card)
        move(slot, off_card)
    if known.url or known.off_card:
        file = history.encode_file(layout | ({slot: retiring} if retiring else {}))
        known = replace(known, url=retired.url_for(token, file, choices.host))
        offcard.save(file)
    return moves, slot, known


def _plan(editor: Editor, choices: Choices, is_retry: bool) -> Plan:
    token = editor.token
    current = token.credential(KEY_MANAGEMENT)
    if current is None or current.public_key is None:
        raise BadInput("Slot 9D has no key to retire; use `pivp11 key generate 9D`.")
    key, certificate = current.public_key, current.certificate
    if choices.key and choices.key.public_key == key:
        raise BadInput("That key is in slot 9D already, so there is nothing to do.")
    slot = retired.slot_with(token, key)
    if current.has_placeholder and not certificate and not slot:
        editor.confirm("The key in 9D has no certificate yet, and retiring it uses up a slot.")
    assert editor.unlock is not None
    if not (slot and holds(token, slot, key, editor.unlock)):  # unless it came from escrow
        instead = "first put its copy from escrow in a retired slot with `pivp11 history add`"
        editor.require_move("move a key", instead if editor.piv.version else "nothing was changed")
    elif not is_retry:  # on a retry, what 9D holds is the new key of the first attempt
        editor.confirm_key_is(KEY_MANAGEMENT, key)
    moves: list[Move] = []
    if slot:
        there = token.credential(slot)
        certificate = (there and there.certificate) or certificate
        true = editor.history_after(filled=[slot]) or key_history(token) or KeyHistory(0, 0)
    else:
        moves, slot, true = _make_room(editor, choices, certificate)
    der = certificate.der if certificate else placeholder.make(key, token.label)
    policy = (
        management.policies(current.pin, current.touch) if current.generated is not None else b""
    )
    return Plan(
        moves, slot.name, *(each.hex() for each in (key.spki, der, history.encode(true), policy))
    )


def _key_in(editor: Editor, slot: KeySlot) -> PublicKey | None:
    metadata = editor.piv.extensions.metadata(slot)
    return metadata.public_key if metadata else None


def _move(editor: Editor, move: Move) -> None:
    key, source = parse_spki(bytes.fromhex(move.spki)), BY_NAME[move.source]
    target = BY_NAME[move.target] if move.target else None
    there = target and _key_in(editor, target)
    if there == key or (target is None and _key_in(editor, source) != key):
        return
    if there or _key_in(editor, source) != key:
        raise _Overtaken
    editor.card.move_key(source, target)


class _Overtaken(Prohibited):
    def __init__(self) -> None:
        super().__init__(
            "The card was changed since this rotation began, so its plan is dropped; "
            "see `pivp11 history show`, and run this again."
        )


def _retire(editor: Editor, plan: Plan) -> KeyHistory:
    old, slot = parse_spki(bytes.fromhex(plan.spki)), BY_NAME[plan.slot]
    for move in plan.before:
        _move(editor, move)
        if move.target:  # an off-card slot, where a dropped key's certificate would hide this one
            editor.put_certificate(BY_NAME[move.target], None)
    if _key_in(editor, slot) not in (None, old):
        raise _Overtaken
    # The certificate goes first, so that the key is never without it.
    editor.put_certificate(slot, bytes.fromhex(plan.certificate))
    if editor.piv.extensions.lists_keys:
        _move(editor, Move(plan.spki, KEY_MANAGEMENT.name, plan.slot))
    editor.token.reload(slot)
    filled = on_card_slots(editor.token.credentials(RETIRED))
    true = history.counted(filled, history.parse(bytes.fromhex(plan.history)))
    editor.card.put(containers.KEY_HISTORY.tag, history.encode(true))
    return true


def _install(editor: Editor, plan: Plan, choices: Choices) -> None:
    old, policy = parse_spki(bytes.fromhex(plan.spki)), bytes.fromhex(plan.policy)
    new = _key_in(editor, KEY_MANAGEMENT)
    if new is None or new == old:
        if choices.key:
            editor.card.import_key(KEY_MANAGEMENT, choices.key, policy)
            new = choices.key.public_key
        else:
            new = editor.card.generate(KEY_MANAGEMENT, choices.algorithm or old.algorithm, policy)
    elif choices.key and new != choices.key.public_key:
        raise _Overtaken
    editor.token.reload(KEY_MANAGEMENT)
    shown = editor.token.credential(KEY_MANAGEMENT)
    if choices.certificate:
        editor.put_certificate(KEY_MANAGEMENT, choices.certificate.der)
    elif not (shown and shown.certificate and shown.certificate.certifies(new)):
        editor.put_certificate(KEY_MANAGEMENT, placeholder.make(new, editor.token.label))


def rotate(editor: Editor, choices: Choices) -> tuple[KeySlot, KeyHistory]:
    """Finishes a rotation that was cut short, or else does a new one. Returns the retired slot."""
    editor.require_extension("import or move a key")
    card_id = editor.piv.card_id
    if card_id is None:
        raise BadInput(
            "The card has no CHUID or serial number to know it by; give it a CHUID first."
        )
    if "Ed25519" in (choices.algorithm, choices.key and choices.key.public_key.algorithm):
        raise BadInput("An Ed25519 key cannot decrypt; choose another for key management.")
    if choices.key:
        management.check_importable(choices.key)
    pending = rotation_plan.load(card_id)
    current = editor.token.credential(KEY_MANAGEMENT)
    if pending and not editor.piv.extensions.lists_keys:  # it cannot say where its keys are
        if current and current.public_key and current.public_key.spki.hex() != pending.spki:
            rotation_plan.drop(card_id)
            return BY_NAME[pending.slot], history.parse(bytes.fromhex(pending.history))
        plan = _plan(editor, choices, is_retry=True)
    else:
        plan = pending or _plan(editor, choices, is_retry=False)
    if not choices.key:
        editor.check_can_generate(
            choices.algorithm or parse_spki(bytes.fromhex(plan.spki)).algorithm
        )
    editor.check_unsigned([containers.KEY_HISTORY])
    named = (name for move in plan.before for name in (move.source, move.target) if name)
    touched = [KEY_MANAGEMENT, *(BY_NAME[name] for name in (plan.slot, *named))]

    def steps() -> KeyHistory:
        rotation_plan.save(card_id, plan)
        true = _retire(editor, plan)
        _install(editor, plan, choices)
        for slot in touched:
            offcard.drop_certificate(card_id, slot)
        return true

    try:
        true = editor.write(touched, None, steps)
    except _Overtaken:
        rotation_plan.drop(card_id)
        raise
    rotation_plan.drop(card_id)
    return BY_NAME[plan.slot], true
