"""The retired slots as a whole: which are free, their Key History, and its file."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from pivp11.card.credential import Credential, KeySlot
from pivp11.containers import KEY_HISTORY
from pivp11.errors import BadInput, Overtaken, Unsupported
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.digests import SHA256
from pivp11.keys.public import PublicKey
from pivp11.manage.steps import key_losses
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.key_history import all_retired, differs, known_history, true_history
from pivp11.manage.steps.writer import NO_HISTORY
from pivp11.piv import offcard_store
from pivp11.piv.standard import history, slots
from pivp11.piv.standard.history import KeyHistory
from pivp11.token.token import Token


def _is_of(credential: Credential, key: PublicKey) -> bool:
    if credential.public_key:
        return credential.public_key == key
    return credential.certificate is not None and credential.certificate.certifies(key)


def slot_with(token: Token, key: PublicKey) -> KeySlot | None:
    """The retired slot that has this key, or that was being given it when a run was cut short."""
    return next((each.slot for each in all_retired(token) if _is_of(each, key)), None)


def free_slots(change: Change) -> Iterator[KeySlot]:
    """From the lowest, which is where a key with an on-card certificate belongs."""
    candidates = slots.RETIRED[: slots.RETIRED_COUNT - known_history(change.token).off_card]
    candidates = candidates[: change.piv.kind.retired_slots]
    return (slot for slot in candidates if key_losses.is_free(change, slot))


def plan_repair(change: Change, url: str | None = None) -> Callable[[], KeyHistory]:
    true = true_history(change.token)
    true = replace(true, url=url or true.url)
    if differs(change.token, true):
        change.will_write(KEY_HISTORY)

    def write() -> KeyHistory:
        change.writer.put_history(true)
        return true

    return write


def repair(change: Change) -> KeyHistory | None:
    """What was written; None if the object was right."""
    true = change.run(lambda: plan_repair(change))
    if NO_HISTORY in change.record.notes:
        del change.record.notes[NO_HISTORY]  # here it is the failure, and no aside
        raise Unsupported(
            "This card's Key History cannot be written; pivp11 shows its keys anyway."
        )
    return true if change.record else None


def all_certificates(token: Token) -> dict[KeySlot, Certificate]:
    found = {c.slot: c.certificate for c in all_retired(token) if c.certificate}
    token.problems.require_read(*(slot.problem for slot in slots.RETIRED))
    if missing := [slot.name for slot in known_history(token).off_card_slots if slot not in found]:
        raise BadInput(
            f"Certificates are missing for {', '.join(missing)}; run `pivp11 history fetch`."
        )
    return found


def url_for(token: Token, file: bytes, host: str | None) -> str:
    known = known_history(token)
    host = host or (known.url.split("/")[2] if known.url and known.file_hash else None)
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


def point_card_at(change: Change, file: bytes, url: str) -> None:
    def plan() -> Callable[[], KeyHistory]:
        if history.encode_file(all_certificates(change.token)) != file:
            raise Overtaken
        offcard_store.save(file)  # first: the card is about to name it
        return plan_repair(change, url)

    change.run(plan)
