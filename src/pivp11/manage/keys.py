"""Putting keys and certificates in a slot, and taking them out."""

from pivp11.errors import BadInput, Prohibited
from pivp11.keys.certificate import Certificate
from pivp11.keys.public import PublicKey
from pivp11.keys.software import SoftwareKey
from pivp11.manage.editor import LOST_MAIL, Editor, describe_certificate
from pivp11.manage.possession import holds
from pivp11.model.credential import KeySlot
from pivp11.piv import management, offcard, placeholder, slots
from pivp11.piv.history import KeyHistory
from pivp11.token.survey import key_history


def _history(editor: Editor, slot: KeySlot, filled: bool) -> KeyHistory | None:
    if slot not in slots.RETIRED:
        return None
    return editor.history_after(filled=[slot]) if filled else editor.history_after(emptied=[slot])


def _confirm_loss(editor: Editor, slot: KeySlot, key: PublicKey | None = None) -> None:
    """`key` is what goes in. Writing a key over itself loses nothing."""
    found = editor.token.credential(slot)
    if key and found and found.public_key == key:
        editor.confirm_key_is(slot, key)
    elif occupant := editor.occupant(slot):
        mail = slot == slots.KEY_MANAGEMENT or slot in slots.RETIRED
        warning = f" {LOST_MAIL}" if mail else ""
        if slot == slots.KEY_MANAGEMENT:
            warning += " `pivp11 history rotate` would keep it."
        editor.confirm(f"This destroys {occupant}.{warning}")
    elif found and found.certificate and not (key and found.certificate.certifies(key)):
        editor.confirm(f"This removes the certificate in {slot.name}{describe_certificate(found)}.")


def _unlink(editor: Editor, slot: KeySlot) -> None:
    if editor.piv.card_id:
        offcard.drop_certificate(editor.piv.card_id, slot)


def generate(editor: Editor, slot: KeySlot, algorithm: str, policy: bytes = b"") -> PublicKey:
    editor.check_can_generate(algorithm)
    if policy:
        editor.require_extension("set a PIN or touch policy")
    _confirm_loss(editor, slot)

    def steps() -> PublicKey:
        key = editor.card.generate(slot, algorithm, policy)
        editor.put_certificate(slot, placeholder.make(key, editor.token.label))
        _unlink(editor, slot)
        return key

    return editor.write([slot], _history(editor, slot, True), steps)


def import_key(
    editor: Editor,
    slot: KeySlot,
    key: SoftwareKey,
    certificate: Certificate | None,
    policy: bytes = b"",
) -> None:
    editor.require_extension("import a key")
    management.check_importable(key)
    _confirm_loss(editor, slot, key.public_key)
    found = editor.token.credential(slot)
    if found and found.certificate and found.certificate.certifies(key.public_key):
        if certificate not in (None, found.certificate):
            editor.confirm(
                f"This replaces the certificate in {slot.name}{describe_certificate(found)}."
            )
        certificate = certificate or found.certificate
    der = certificate.der if certificate else placeholder.make(key.public_key, editor.token.label)
    is_free = found is None

    def steps() -> None:
        # In a free slot the certificate goes first, so that a second run finds its place. In
        # another it goes last: a pulled card must not leave the old key without its own.
        if is_free:
            editor.put_certificate(slot, der)
        editor.card.import_key(slot, key, policy)
        if not is_free:
            editor.put_certificate(slot, der)
        _unlink(editor, slot)

    editor.write([slot], _history(editor, slot, True), steps)


def _fits(editor: Editor, slot: KeySlot, certificate: Certificate) -> bool:
    if editor.unlock:
        return holds(editor.token, slot, certificate.public_key, editor.unlock)
    # A security officer has no PIN, and may write the certificate before its key.
    found = editor.token.credential(slot)
    return not (found and found.public_key) or certificate.certifies(found.public_key)


def import_certificate(editor: Editor, slot: KeySlot, candidates: list[Certificate]) -> None:
    """Writes the one among `candidates` that is for the slot's key."""
    usable = (each for each in candidates if each.has_usable_key)
    certificate = next((each for each in usable if _fits(editor, slot, each)), None)
    if certificate is None:
        raise BadInput(
            f"The certificate is not for the key in slot {slot.name}; nothing was written."
        )
    found = editor.token.credential(slot)
    if found and found.certificate not in (None, certificate):
        editor.confirm(
            f"This replaces the certificate in {slot.name}{describe_certificate(found)}."
        )
    elif problem := editor.token.problems.get(f"Key {slot.name}"):
        editor.confirm(f"This replaces the certificate in {slot.name} ({problem}).")
    editor.write(
        [slot], _history(editor, slot, True), lambda: editor.put_certificate(slot, certificate.der)
    )


def delete_certificate(editor: Editor, slot: KeySlot) -> None:
    """The key stays, and stays visible."""
    found = editor.token.credential(slot)
    if found is None and f"Key {slot.name}" not in editor.token.problems:
        raise BadInput(f"Slot {slot.name} has no certificate.")
    if found is None or found.certificate:
        details = describe_certificate(found) if found else ""
        editor.confirm(f"This removes the certificate in {slot.name}{details}. Its key stays.")
    key = found and found.public_key
    needs_record = key and (slot in slots.RETIRED or not editor.piv.extensions.lists_keys)
    der = placeholder.make(key, editor.token.label) if key and needs_record else None

    def steps() -> None:
        editor.put_certificate(slot, der)
        _unlink(editor, slot)

    editor.write([slot], _history(editor, slot, der is not None), steps)


def delete_key(editor: Editor, slot: KeySlot) -> None:
    """A real certificate stays."""
    editor.require_move("delete a key")
    known, found = key_history(editor.token), editor.token.credential(slot)
    if known and slot in known.off_card_slots:
        raise Prohibited("Key History counts this key among the off-card ones, which have no gaps.")
    _confirm_loss(editor, slot)
    keeps_certificate = bool(found and found.certificate)

    def steps() -> None:
        editor.card.move_key(slot, None)
        if not keeps_certificate:
            editor.put_certificate(slot, None)

    editor.write([slot], _history(editor, slot, keeps_certificate), steps)
