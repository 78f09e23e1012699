"""Data objects by tag, those outside the standard's range too (NISTIR 7284, 3.4)."""

import re
from contextlib import suppress

from pivp11 import containers
from pivp11.card.credential import KeySlot
from pivp11.errors import Malformed, Prohibited
from pivp11.manage import kept_key
from pivp11.manage.editor import Editor
from pivp11.manage.occupancy import describe_certificate, read_slot
from pivp11.manage.possession import with_unlock
from pivp11.piv import offcard, slots, yubikey
from pivp11.piv.admin_records import AdminData, Protected

MAX_CONTENT = 0xFFFF - 16  # one command, less its tag and wrapper
NAMES = {
    "ccc": containers.CCC.tag,
    "chuid": containers.CHUID.tag,
    "discovery": containers.DISCOVERY.tag,
    "face": containers.FACE.tag,
    "fingerprints": containers.FINGERPRINTS.tag,
    "iris": containers.IRIS.tag,
    "printed": containers.PRINTED.tag,
    "key-history": containers.KEY_HISTORY.tag,
    "security-object": containers.SECURITY_OBJECT.tag,
    "bit-group": containers.BIT_GROUP.tag,
    "sm-signer": containers.SM_SIGNER.tag,
    "pairing-code": containers.PAIRING_CODE.tag,
    "admin-data": yubikey.ADMIN_DATA,
    "attestation": yubikey.ATTESTATION_CERTIFICATE,
}
_SLOTS = {container.tag: slot for slot, container in slots.CERTIFICATES.items()}
_ALL_NAMES = NAMES | {f"cert-{slot.name.lower()}": tag for tag, slot in _SLOTS.items()}
_CONTAINERS = {each.tag: each for each in (*containers.PIV, *slots.CERTIFICATES.values())}


def tag_named(name: str) -> int | None:
    number = re.fullmatch(r"(?:0x)?((?!00)(?:[0-9a-f]{2}){1,3})", name.lower())
    return int(number[1], 16) if number else _ALL_NAMES.get(name.lower())


def title(tag: int) -> str:
    known = _CONTAINERS.get(tag)
    return f"{tag:02X} ({known.label})" if known else f"{tag:02X}"


def is_private(tag: int) -> bool:
    return tag in _CONTAINERS and _CONTAINERS[tag].private


def _get(editor: Editor, tag: int) -> bytes:
    token, piv = editor.token, editor.piv
    if not token.login.active:
        return token.on(piv, lambda: editor.card.get(tag))
    return token.on(piv, lambda: token.login.with_pin(piv, lambda: editor.card.get(tag)))


def read(editor: Editor, tag: int) -> bytes:
    """The content, without its wrapper; empty if there is none. It may ask for the PIN."""
    assert editor.unlock is not None
    return with_unlock(lambda: _get(editor, tag), editor.unlock)


def holds_admin_key(tag: int, content: bytes) -> bool:
    stored = Protected(content if tag == containers.PRINTED.tag else b"")
    return bool(stored.key or stored.next_key)


def _refuse_to_lose_admin_key(editor: Editor, tag: int, old: bytes) -> None:
    if tag == yubikey.ADMIN_DATA:
        is_needed = AdminData(old).is_behind_pin
    elif holds_admin_key(tag, old):
        is_needed = editor.token.on(editor.piv, editor.administration.admin_data).is_behind_pin
    else:
        return
    if is_needed:
        raise Prohibited(
            f"The administration key would be lost with object {title(tag)}; first take it off "
            "the token, with `pivp11 token admin-key --generate -o FILE`."
        )


def _warning(editor: Editor, tag: int, slot: KeySlot | None) -> str:
    if tag == yubikey.ATTESTATION_CERTIFICATE:
        return " The maker's attestation certificate cannot be had again, even by a reset."
    found = read_slot(editor.token, slot) if slot else None
    if found is None:
        return ""
    if found.certificate and not found.off_card:
        offcard.keep_replaced(found.certificate)
    return f" It is the certificate of the key in {found.slot.name}{describe_certificate(found)}."


def write(editor: Editor, tag: int, content: bytes) -> None:
    """Empty content deletes the object."""
    token, slot, known = editor.token, _SLOTS.get(tag), _CONTAINERS.get(tag)
    if is_private(tag) and editor.unlock:
        editor.unlock()  # a card may call it absent without the PIN, and then not show it
    try:
        old, is_damaged = read(editor, tag), False
    except Malformed:
        old, is_damaged = b"", True
    is_there = bool(old) or is_damaged
    if is_there and (is_damaged or old != content):
        _refuse_to_lose_admin_key(editor, tag, old)
        if known == containers.SECURITY_OBJECT and not editor.may_break_signature:
            raise Prohibited(
                "This is the issuer's Security Object; ask the issuer, "
                "or add --break-security-object."
            )
    elif not content:
        editor.notes.append(f"There was no object {title(tag)}.")
        return
    if known and old != content:
        editor.check_unsigned([known])
    if is_there and (is_damaged or old != content):
        size = "which is damaged" if is_damaged else f"of {len(old)} bytes"
        verb = "replaces" if content else "deletes"
        editor.confirm(f"This {verb} object {title(tag)}, {size}.{_warning(editor, tag, slot)}")

    def check() -> None:
        with suppress(*([Malformed] if is_damaged else [])):
            if _get(editor, tag) not in (old, content):
                raise Prohibited(f"Object {title(tag)} has changed; run this again.")

    def put() -> None:
        editor.card.put(tag, content)

    def steps() -> None:
        if token.login.active:
            kept_key.as_user(token)(put)
        else:
            put()

    true = None
    if slot and slot in slots.RETIRED:
        true = editor.history_after([slot]) if content else editor.history_after(emptied=[slot])
    try:
        editor.write([slot] if slot else [], true, steps, check)
    finally:
        editor.forget_objects()
        if known == containers.CCC:
            editor.forget_cache()
