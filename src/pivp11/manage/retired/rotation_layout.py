"""Decides where each key goes in a rotation (NISTIR 7676, tables 5 and 6). It writes no card."""

from dataclasses import dataclass, replace

from pivp11.card.credential import KeySlot
from pivp11.errors import BadInput, CardFull, Unsupported
from pivp11.keys.certificates.certificate import Certificate, valid_from
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.manage.retired import history as retired
from pivp11.manage.retired.rotation_plan import Move, Plan
from pivp11.manage.steps import key_losses
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.key_history import true_history
from pivp11.manage.steps.key_trials import holds, listing_of
from pivp11.manage.steps.slot_evidence import read_slot
from pivp11.piv import offcard_store, placeholder_certificate
from pivp11.piv.admin import write_commands
from pivp11.piv.standard import history, slots
from pivp11.piv.standard.history import KeyHistory
from pivp11.piv.standard.slots import BY_NAME, KEY_MANAGEMENT, RETIRED
from pivp11.token.survey import on_card_slots

FROM_ESCROW = "first put 9D's copy from escrow in a retired slot with `pivp11 history add`"
_FULL = "All 20 retired slots are in use; --drop-oldest destroys the oldest key."


@dataclass(frozen=True, slots=True)
class Choices:
    algorithm: str | None = None  # of a generated key; by default the old one's
    key: SoftwareKey | None = None  # to import instead
    certificate: Certificate | None = None
    on_card: int = slots.RETIRED_COUNT  # the most retired certificates to keep on the card
    drop_oldest: bool = False
    host: str | None = None
    drop: KeySlot | None = None  # among keys that are equally old


def _to_drop(change: Change, tied: list[KeySlot], named: KeySlot | None) -> KeySlot:
    names = [slot.name for slot in tied]
    if named and named not in tied:
        raise BadInput(f"The oldest key is in slot {' or '.join(names)}, not in {named.name}.")
    if named or len(tied) == 1:
        return named or tied[0]
    question = f"The keys in slots {' and '.join(names)} are equally old; name one with --drop."
    return BY_NAME[change.choose(question, names)]


def _make_room(
    change: Change, choices: Choices, retiring: Certificate | None
) -> tuple[list[Move], KeySlot, KeyHistory]:
    token = change.token
    known = true_history(token)
    on_card = [
        s for s in on_card_slots(token.credentials(RETIRED)) if s not in known.off_card_slots
    ]
    if not choices.drop_oldest and len(on_card) < choices.on_card:
        free = next(retired.free_slots(change), None)
        if free is None:
            raise CardFull(_FULL)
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
        slot = _to_drop(change, oldest(list(layout)), choices.drop)
        key_losses.lose_key(change, slot)
        move(slot, None)
    else:  # table 6
        slot = RETIRED[-1 - known.off_card]
        if not key_losses.is_free(change, slot):
            raise CardFull(_FULL)
        known = replace(known, off_card=known.off_card + 1)
    if slot in known.off_card_slots and on_card:  # the card keeps the newest certificates
        off_card, slot = slot, oldest(on_card)[0]
        move(slot, off_card)
    if known.url or known.off_card:
        file = history.encode_file(layout | ({slot: retiring} if retiring else {}))
        known = replace(known, url=retired.url_for(token, file, choices.host))
        offcard_store.save(file)
    return moves, slot, known


def plan(change: Change, choices: Choices) -> Plan:
    token = change.token
    current = read_slot(token, KEY_MANAGEMENT)
    if current is None or current.public_key is None:
        raise BadInput("Slot 9D has no key to retire; use `pivp11 key generate 9D`.")
    key, certificate = current.public_key, current.certificate
    if choices.key and choices.key.public_key == key:
        raise BadInput("That key is in slot 9D already, so there is nothing to do.")
    slot = retired.slot_with(token, key)
    if not certificate and not slot and current.has_placeholder:
        change.loses("The key in 9D has no certificate yet, and retiring it uses up a slot.", key)
    if not (slot and holds(token, slot, key, change.unlock)):  # unless it came from escrow
        change.require_move("move a key", FROM_ESCROW)
        if not change.examine(KEY_MANAGEMENT).is_listed:
            raise Unsupported(f"This card does not list its keys, so none is moved; {FROM_ESCROW}.")
    moves: list[Move] = []
    if slot:
        there = read_slot(token, slot)
        certificate = (there and there.certificate) or certificate
        true = true_history(token, {slot: True})
    else:
        moves, slot, true = _make_room(change, choices, certificate)
    der = certificate.der if certificate else placeholder_certificate.make(key, token.name)
    listing = listing_of(token, KEY_MANAGEMENT)
    policy = write_commands.policies_in(listing.data) if listing.metadata else b""
    key_history = history.encode(true)
    return Plan(moves, slot.name, key.spki.hex(), der.hex(), key_history.hex(), policy.hex())
