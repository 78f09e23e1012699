"""Retired keys: adding one from escrow, and keeping Key History and its file true."""

from collections.abc import Iterator
from dataclasses import replace

from pivp11.card.credential import Credential, KeySlot
from pivp11.containers import KEY_HISTORY
from pivp11.errors import BadInput, CardFull, Unsupported
from pivp11.keys.certificate import Certificate
from pivp11.keys.digests import SHA256
from pivp11.keys.public import PublicKey
from pivp11.keys.software import SoftwareKey
from pivp11.manage import claim, keys
from pivp11.manage.editor import NO_HISTORY, Editor
from pivp11.piv import history, offcard, slots
from pivp11.piv.history import KeyHistory
from pivp11.token.survey import key_history
from pivp11.token.token import Token


def _is_of(credential: Credential, key: PublicKey) -> bool:
    if credential.public_key:
        return credential.public_key == key
    return credential.certificate is not None and credential.certificate.certifies(key)


def _all_retired(token: Token) -> list[Credential]:
    """Raises CouldNotTell, since a slot that was not read could be the one that matters."""
    found = token.credentials(slots.RETIRED)
    key_history(token)
    token.problems.require_read(KEY_HISTORY.label, *(slot.problem for slot in slots.RETIRED))
    return found


def slot_with(token: Token, key: PublicKey) -> KeySlot | None:
    """The retired slot that has this key, or that was being given it when a run was cut short."""
    return next((each.slot for each in _all_retired(token) if _is_of(each, key)), None)


def free_slots(editor: Editor) -> Iterator[KeySlot]:
    known = key_history(editor.token)
    candidates = slots.RETIRED[: slots.RETIRED_COUNT - (known.off_card if known else 0)]
    return (slot for slot in candidates if claim.is_free(editor, slot))


def free_slot(editor: Editor) -> KeySlot | None:
    """The lowest, which is where a key with an on-card certificate belongs."""
    return next(free_slots(editor), None)


def add(editor: Editor, key: SoftwareKey, certificate: Certificate) -> KeySlot:
    editor.require_extension("import a key")
    slot = slot_with(editor.token, key.public_key) or free_slot(editor)
    if slot is None:
        raise CardFull("All 20 retired slots are in use; use the key with `pivp11 decrypt --key`.")
    keys.import_key(editor, slot, key, certificate)
    return slot


def repair(editor: Editor) -> KeyHistory | None:
    """What was written; None if the object was right."""
    true = editor.history_after()
    if true:
        editor.write([], true, lambda: None)
    if NO_HISTORY in editor.notes:
        raise Unsupported("This card has no place for Key History; pivp11 shows its keys anyway.")
    return true


def all_certificates(token: Token) -> dict[KeySlot, Certificate]:
    found = {c.slot: c.certificate for c in _all_retired(token) if c.certificate}
    known = key_history(token)
    if missing := [
        slot.name for slot in (known.off_card_slots if known else ()) if slot not in found
    ]:
        raise BadInput(
            f"Certificates are missing for {', '.join(missing)}; run `pivp11 history fetch`."
        )
    return found


def url_for(token: Token, file: bytes, host: str | None) -> str:
    known = key_history(token)
    host = host or (known.url.split("/")[2] if known and known.url and known.file_hash else None)
    if host is None:
        raise BadInput("The card names no server for off-card certificates; give --host.")
    url = f"http://{host}/{SHA256(file).hex().upper()}"
    if not history.is_valid_url(url):
        raise BadInput("--host must be a DNS name of at most 46 characters.")
    return url


def export(token: Token, host: str | None) -> tuple[bytes, str]:
    """The OffCardKeyHistoryFile, and the URL at which it must be published."""
    certificates = all_certificates(token)
    if not certificates:
        raise BadInput("The card has no retired certificates.")
    file = history.encode_file(certificates)
    return file, url_for(token, file, host)


def point_card_at(editor: Editor, file: bytes, url: str) -> None:
    known = key_history(editor.token)
    true = replace(editor.history_after() or known or KeyHistory(0, 0), url=url)
    offcard.save(file)  # first: the card is about to name it
    if true != known:
        editor.write([], true, lambda: None)
