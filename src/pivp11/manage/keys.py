"""Putting keys and certificates in a slot, and taking them out."""

from collections.abc import Callable
from functools import partial

from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.containers import KEY_HISTORY
from pivp11.errors import BadInput, CardFull, NotDone, Prohibited
from pivp11.keys.certificate import Certificate
from pivp11.keys.public import PublicKey
from pivp11.keys.software import SoftwareKey
from pivp11.manage.claim import Claim, check_listed
from pivp11.manage.editor import Editor
from pivp11.manage.occupancy import describe_certificate, examine, read_slot
from pivp11.manage.possession import holds, may_hold_key
from pivp11.piv import management, offcard, placeholder, presence, slots
from pivp11.piv.history import KeyHistory
from pivp11.token.survey import key_history


def _history(editor: Editor, slot: KeySlot, filled: bool) -> KeyHistory | None:
    if slot not in slots.RETIRED:
        return None
    return editor.history_after(filled=[slot]) if filled else editor.history_after(emptied=[slot])


def _unlink(editor: Editor, slot: KeySlot) -> None:
    if editor.piv.card_id:
        offcard.drop_certificate(editor.piv.card_id, slot)


def generate(editor: Editor, slot: KeySlot, algorithm: str, policy: bytes = b"") -> PublicKey:
    editor.check_can_generate(algorithm)
    if policy:
        editor.require_extension("set a PIN or touch policy")
    claim = Claim(editor, slot)

    def check() -> None:
        if claim.ours is None or claim.before.is_listed:
            claim.renew()

    def steps() -> PublicKey:
        if claim.ours is None:
            claim.begin()
            made = editor.card.generate(slot, algorithm, policy)
            check_listed(editor, slot, made, "generate the key")
            claim.ours = made
        editor.put_certificate(slot, placeholder.make(claim.ours, editor.token.name))
        _unlink(editor, slot)
        return claim.ours

    return editor.write([slot], _history(editor, slot, True), steps, check)


def check_imported(editor: Editor, slot: KeySlot, key: PublicKey, policy: bytes) -> None:
    """Without metadata the key is tried, unless that would take a PIN or a touch unasked."""
    if editor.piv.extensions.listing(slot).answer is not Answer.UNKNOWN:
        check_listed(editor, slot, key, "import the key")
        return
    can_try = editor.token.login.active and not management.asks_for_touch(policy)
    if can_try and not holds(editor.token, slot, key, lambda: None):
        raise NotDone("import the key")


def import_key(
    editor: Editor,
    slot: KeySlot,
    key: SoftwareKey,
    certificate: Certificate | None,
    policy: bytes = b"",
) -> None:
    editor.require_extension("import a key")
    management.check_importable(key)
    claim = Claim(editor, slot, key.public_key)
    found = claim.before.credential
    if found and found.certificate and found.certificate.certifies(key.public_key):
        if certificate not in (None, found.certificate):
            editor.confirm(
                f"This replaces the certificate in {slot.name}{describe_certificate(found)}."
            )
        certificate = certificate or found.certificate
    der = certificate.der if certificate else placeholder.make(key.public_key, editor.token.name)
    is_free = found is None and claim.before.has_key is Answer.NO

    def steps() -> None:
        claim.begin()
        # In a free slot the certificate goes first, so that a second run finds its place. In
        # another it goes last: a pulled card must not leave the old key without its own.
        if is_free:
            editor.put_certificate(slot, der)
        editor.card.import_key(slot, key, policy)
        check_imported(editor, slot, key.public_key, policy)
        try:
            editor.put_certificate(slot, der)
        except CardFull:
            editor.put_certificate(slot, placeholder.make(key.public_key, editor.token.name))
            raise CardFull(
                f"Slot {slot.name} has the new key, but its certificate does not fit on the card; "
                "`pivp11 history import` keeps it on this machine."
            ) from None
        finally:
            _unlink(editor, slot)

    editor.write([slot], _history(editor, slot, True), steps, claim.renew)


def _fits(editor: Editor, slot: KeySlot, certificate: Certificate) -> bool:
    if editor.unlock:
        return holds(editor.token, slot, certificate.public_key, editor.unlock)
    # A security officer has no PIN, and may write the certificate before its key.
    found = editor.token.credential(slot)
    return not (found and found.public_key) or certificate.certifies(found.public_key)


def _choose(editor: Editor, slot: KeySlot, candidates: list[Certificate]) -> Certificate:
    for each in candidates:
        if each.has_usable_key and _fits(editor, slot, each):
            return each
    if all(map(presence.may_be_keyless, candidates)) and _is_keyless(editor, slot):
        if len(candidates) == 1:
            return candidates[0]
        raise BadInput(
            f"A slot holds one certificate, and the file has {len(candidates)}; "
            "give one, or see `pivp11 chain add`."
        )
    raise BadInput(f"The certificate is not for the key in slot {slot.name}; nothing was written.")


def _is_keyless(editor: Editor, slot: KeySlot) -> bool:
    found = examine(editor.token, slot, editor.unlock)
    if found.is_listed or found.key is None:
        return found.has_key is Answer.NO
    return not may_hold_key(editor.token, slot, editor.unlock)


def _as_before(editor: Editor, slot: KeySlot, der: bytes | None) -> Callable[[], None]:
    """A check that the slot's certificate is the one that the user was told of, or else `der`."""
    told = editor.piv.certificates.seen_head(slot)

    def check() -> None:
        found = read_slot(editor.token, slot)
        shown = found.certificate.der if found and found.certificate else None
        is_ours = shown == der if shown else slot.problem not in editor.token.problems
        if editor.piv.certificates.seen_head(slot) != told and not is_ours:
            raise Prohibited(f"The certificate in {slot.name} has changed; run this again.")

    return check


def import_certificate(editor: Editor, slot: KeySlot, candidates: list[Certificate]) -> None:
    """Writes the candidate that is for the slot's key, or a CA's where there is no key."""
    read_slot(editor.token, slot)
    certificate = _choose(editor, slot, candidates)
    found = read_slot(editor.token, slot)
    if found and found.certificate not in (None, certificate):
        editor.confirm(
            f"This replaces the certificate in {slot.name}{describe_certificate(found)}."
        )
    elif problem := editor.token.problems.get(slot.problem):
        editor.confirm(f"This replaces the certificate in {slot.name} ({problem}).")
    check = _as_before(editor, slot, certificate.der)
    steps = partial(editor.put_certificate, slot, certificate.der)
    editor.write([slot], _history(editor, slot, True), steps, check)


def delete_certificate(editor: Editor, slot: KeySlot) -> None:
    """The key stays, and stays visible."""
    found = read_slot(editor.token, slot)
    if found is None and slot.problem not in editor.token.problems:
        raise BadInput(f"Slot {slot.name} has no certificate.")
    check = _as_before(editor, slot, None)
    if found is None or found.certificate:
        details = describe_certificate(found) if found else ""
        editor.confirm(f"This removes the certificate in {slot.name}{details}. Its key stays.")
    key = found and found.public_key
    needs_record = found and (slot in slots.RETIRED or found.generated is None)
    der = placeholder.make(key, editor.token.name) if key and needs_record else None

    def steps() -> None:
        editor.put_certificate(slot, der)
        _unlink(editor, slot)

    editor.write([slot], _history(editor, slot, der is not None), steps, check)


def delete_key(editor: Editor, slot: KeySlot) -> None:
    """A real certificate stays."""
    editor.require_move("delete a key")
    known = key_history(editor.token)
    editor.token.problems.require_read(KEY_HISTORY.label)
    if known and slot in known.off_card_slots:
        raise Prohibited("Key History counts this key among the off-card ones, which have no gaps.")
    claim = Claim(editor, slot)
    found = claim.before.credential
    keeps_certificate = bool(found and found.certificate)

    def steps() -> None:
        if editor.piv.extensions.listing(slot).answer is not Answer.NO:
            editor.card.move_key(slot, None)
            check_listed(editor, slot, None, "delete the key")
        if not keeps_certificate:
            editor.put_certificate(slot, None)

    editor.write([slot], _history(editor, slot, keeps_certificate), steps, claim.renew)
