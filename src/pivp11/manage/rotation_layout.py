"""Decides where each key goes in a rotation (NISTIR 7676, tables 5 and 6). It writes no card."""

from dataclasses import dataclass, replace

from pivp11.card.credential import KeySlot
from pivp11.errors import BadInput, CardFull, Unsupported
from pivp11.keys.certificate import Certificate, valid_from
from pivp11.keys.software import SoftwareKey
from pivp11.manage import claim, retired
from pivp11.manage.editor import LOST_MAIL, Editor
from pivp11.manage.occupancy import examine
from pivp11.manage.possession import holds
from pivp11.manage.rotation_plan import Move, Plan
from pivp11.piv import history, management, offcard, placeholder, slots
from pivp11.piv.history import KeyHistory
from pivp11.piv.slots import BY_NAME, KEY_MANAGEMENT, RETIRED
from pivp11.token.survey import key_history, on_card_slots

FROM_ESCROW = "first put 9D's copy from escrow in a retired slot with `pivp11 history add`"


@dataclass(frozen=True, slots=True)
class Choices:
    algorithm: str | None = None  # of a generated key; by default the old one's
    key: SoftwareKey | None = None  # to import instead
    certificate: Certificate | None = None
    on_card: int = slots.RETIRED_COUNT  # the most retired certificates to keep on the card
    drop_oldest: bool = False
    host: str | None = None
    drop: KeySlot | None = None  # among keys that are equally old


def _to_drop(editor: Editor, tied: list[KeySlot], named: KeySlot | None) -> KeySlot:
    names = [slot.name for slot in tied]
    if named and named not in tied:
        raise BadInput(f"The oldest key is in slot {' or '.join(names)}, not in {named.name}.")
    if named or len(tied) == 1:
        return named or tied[0]
    question = f"The keys in slots {' and '.join(names)} are equally old; name one with --drop."
    return BY_NAME[editor.choose(question, names)]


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

    def oldest(among: list[KeySlot]) -> list[KeySlot]:
        """All that tie. A CA's certificate in a spare slot is no key, however old."""
        keyed = (c.slot for c in token.credentials(among) if c.public_key and c.slot in layout)
        dates = {slot: valid_from(layout[slot]) for slot in keyed}
        if not dates:
            raise BadInput("There is no retired key with a certificate to make room with.")
        return [slot for slot in dates if dates[slot] == min(dates.values())]

    if choices.drop_oldest:  # table 5
        slot = _to_drop(editor, oldest(list(layout)), choices.drop)
        found = examine(token, slot, editor.unlock)
        editor.confirm(f"This destroys {found.words}. {LOST_MAIL}")
        move(slot, None)
    else:  # table 6
        slot = RETIRED[-1 - known.off_card]
        if not claim.is_free(editor, slot):
            raise CardFull(
                "All 20 retired slots are in use; --drop-oldest destroys the oldest key."
            )
        known = replace(known, off_card=known.off_card + 1)
    if slot in known.off_card_slots and on_card:  # the card keeps the newest certificates
        off_card, slot = slot, oldest(on_card)[0]
        move(slot, off_card)
    if known.url or known.off_card:
        file = history.encode_file(layout | ({slot: retiring} if retiring else {}))
        known = replace(known, url=retired.url_for(token, file, choices.host))
        offcard.save(file)
    return moves, slot, known


def plan(editor: Editor, choices: Choices, lists_keys: bool) -> Plan:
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
        editor.require_move("move a key", FROM_ESCROW)
        if not lists_keys:
            raise Unsupported(f"This card does not list its keys, so none is moved; {FROM_ESCROW}.")
    moves: list[Move] = []
    if slot:
        there = token.credential(slot)
        certificate = (there and there.certificate) or certificate
        true = editor.history_after(filled=[slot]) or key_history(token) or KeyHistory(0, 0)
    else:
        moves, slot, true = _make_room(editor, choices, certificate)
    der = certificate.der if certificate else placeholder.make(key, token.name)
    policy = (
        management.policies(current.pin, current.touch) if current.generated is not None else b""
    )
    return Plan(
        moves, slot.name, *(each.hex() for each in (key.spki, der, history.encode(true), policy))
    )
