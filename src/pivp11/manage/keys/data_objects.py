"""Data objects by tag, those outside the standard's range too (NISTIR 7284, 3.4)."""

import re
from collections.abc import Callable
from functools import partial

from pivp11 import containers
from pivp11.errors import Prohibited
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.key_trials import Unlock, with_unlock
from pivp11.manage.steps.slot_evidence import describe_certificate, read_slot
from pivp11.manage.steps.stored_admin_key import as_user
from pivp11.manage.steps.writer import CONTAINERS, SLOT_OF, title
from pivp11.piv.admin.key_objects import AdminData, Protected
from pivp11.piv.admin.write_commands import Management
from pivp11.piv.tokens import yubikey
from pivp11.token.token import Token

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
_ALL_NAMES = NAMES | {f"cert-{slot.name.lower()}": tag for tag, slot in SLOT_OF.items()}


def tag_named(name: str) -> int | None:
    number = re.fullmatch(r"(?:0x)?((?!00)(?:[0-9a-f]{2}){1,3})", name.lower())
    return int(number[1], 16) if number else _ALL_NAMES.get(name.lower())


def is_private(tag: int) -> bool:
    return tag in CONTAINERS and CONTAINERS[tag].private


def read(token: Token, tag: int, unlock: Unlock) -> bytes:
    """The content, without its wrapper; empty if there is none. It may ask for the PIN."""
    piv = token.require_piv()
    get = partial(as_user(token), partial(Management(piv.edge).get, tag))
    return with_unlock(lambda: token.on(piv, get), unlock)


def holds_admin_key(tag: int, content: bytes) -> bool:
    stored = Protected(content if tag == containers.PRINTED.tag else b"")
    return bool(stored.key or stored.next_key)


def _refuse_to_lose(change: Change, tag: int, old: bytes) -> None:
    is_needed = tag == yubikey.ADMIN_DATA and AdminData(old).is_behind_pin
    if holds_admin_key(tag, old):
        card, keys = change.writer.administration, (Protected(old).key, Protected(old).next_key)
        is_needed = change.on(card.admin_data).may_be_behind_pin or any(
            change.on(partial(card.is_key, key)) for key in keys if key
        )
    if is_needed:
        raise Prohibited(
            f"The administration key would be lost with object {title(tag)}; first take it off "
            "the token, with `pivp11 token admin-key --generate -o FILE`."
        )
    if tag == containers.SECURITY_OBJECT.tag and not change.may_break_signature:
        raise Prohibited(
            "This is the issuer's Security Object; ask the issuer, or add --break-security-object."
        )


def _warning(token: Token, tag: int) -> str:
    if tag == yubikey.ATTESTATION_CERTIFICATE:
        return " The maker's attestation certificate cannot be had again, even by a reset."
    found = read_slot(token, SLOT_OF[tag]) if tag in SLOT_OF else None
    if found is None:
        return ""
    return f" It is the certificate of the key in {found.slot.name}{describe_certificate(found)}."


def write(change: Change, tag: int, content: bytes) -> None:
    """Empty content deletes the object."""

    def plan() -> Callable[[], None]:
        writer, unlock = change.writer, change.unlock
        assert unlock is not None
        if is_private(tag):
            unlock()  # a card may call it absent without the PIN, and then not show it
        old = with_unlock(lambda: change.on(lambda: writer.get(tag)), unlock)
        if old == content:
            if not (content or change.record):
                change.record.note(f"There was no object {title(tag)}.")
            if not change.record:
                return lambda: None
        elif old != b"":
            _refuse_to_lose(change, tag, old or b"")
            size = f"of {len(old)} bytes" if old else "which is damaged"
            verb, warning = "replaces" if content else "deletes", _warning(change.token, tag)
            change.loses(f"This {verb} object {title(tag)}, {size}.{warning}", old)
        if tag in SLOT_OF:
            change.will_put_certificate(SLOT_OF[tag], None, is_shown=bool(content))
        elif tag in CONTAINERS:
            change.will_write(CONTAINERS[tag])
        else:
            change.will_write()
        return partial(writer.put, tag, content)

    change.run(plan)
