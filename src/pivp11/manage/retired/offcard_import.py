"""Fills the store of off-card certificates (NISTIR 7676). Nothing unchecked is stored."""

from pivp11.card.credential import KeySlot
from pivp11.containers import CHUID, KEY_HISTORY
from pivp11.errors import BadInput, Malformed, Unsupported
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.digests import SHA256
from pivp11.manage.steps.key_trials import Unlock, holds
from pivp11.piv import offcard_store
from pivp11.piv.identity import EXTENSIONS
from pivp11.piv.standard import history, slots
from pivp11.piv.standard.history import KeyHistory
from pivp11.system import network
from pivp11.token.survey import key_history
from pivp11.token.token import Token


def _with_url(token: Token) -> KeyHistory:
    known = key_history(token)
    token.problems.require_read(KEY_HISTORY.label)
    if problem := token.problems.get(KEY_HISTORY.label):
        raise BadInput(
            f"The card's Key History cannot be used: {problem}; import each certificate."
        )
    if known is None or known.url is None:
        raise BadInput("The card names no file of off-card certificates; import each by itself.")
    return known


def import_file(token: Token, data: bytes) -> list[KeySlot]:
    """Stores an OffCardKeyHistoryFile. Returns the slots that it lists."""
    known = _with_url(token)
    if SHA256(data).hex() != known.file_hash:
        raise BadInput(
            "The file's SHA-256 is not the one that the card names, so nothing was stored; "
            "ask the issuer for this card's file."
        )
    try:
        listed = history.parse_file(data)
        if uncounted := set(listed) - {*known.on_card_slots, *known.off_card_slots}:
            raise Malformed(f"key reference {uncounted.pop().name} is not one that the card counts")
    except Malformed as problem:
        raise BadInput(f"Nothing was stored: {problem}; tell the card's issuer.") from None
    offcard_store.save(data)
    for slot in listed:
        token.reload(slot)
    return [slot for slot in slots.RETIRED if slot in listed]


def fetch(token: Token, seconds: float = network.SECONDS) -> list[KeySlot]:
    return import_file(token, network.fetch(str(_with_url(token).url), history.MAX_FILE, seconds))


def import_certificate(
    token: Token, candidates: list[Certificate], slot: KeySlot | None, unlock: Unlock
) -> KeySlot:
    """Stores the one among `candidates` whose key is on the card. Returns its slot."""
    card_id = token.require_piv().card_id
    token.problems.require_read(CHUID.label, EXTENSIONS)
    if card_id is None:
        raise Unsupported(
            "This card has no CHUID or serial number to know it by; write the certificate to "
            "the card with `pivp11 cert import`."
        )
    known = key_history(token)
    likely = known.off_card_slots if known else ()
    on_card = {each.slot for each in token.credentials() if each.certificate and not each.off_card}
    token.problems.require_read(*(each.problem for each in ([slot] if slot else slots.ALL)))
    for place in [slot] if slot else dict.fromkeys((*likely, *slots.RETIRED, *slots.MAIN)):
        for certificate in (each for each in candidates if each.has_usable_key):
            if place not in on_card and holds(token, place, certificate.public_key, unlock):
                offcard_store.save_certificate(card_id, place, certificate)
                token.reload(place)
                return place
    raise BadInput(
        "No key that lacks a certificate matches this one, so nothing was stored; "
        "see `pivp11 history show`."
    )
