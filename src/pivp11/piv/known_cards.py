"""Knowing a plain PIV card again by its CHUID, which saves a SELECT and a read.

The entry is that of the last such card with this ATR. It counts only if the card shows the same
CHUID and first certificate, and no PIN is sent on its word.
"""

from pivp11.card.cache import CardCache
from pivp11.piv.standard.properties import GLOBAL_PIN, PIV_PIN
from pivp11.system.record import Record
from pivp11.system.settings import Settings

_ENTRY = "piv"


class Acquaintance(Record):
    chuid_head: bytes
    select_reply: bytes
    certificate_head: bytes
    pin_reference: int


def recall(atr: bytes, settings: Settings) -> Acquaintance | None:
    try:
        chuid, reply, certificate, reference = CardCache.of_model(atr, settings).get(_ENTRY, atr)
        chuid, reply, certificate = map(bytes.fromhex, (chuid, reply, certificate))
    except (TypeError, ValueError):
        return None
    if reference not in (PIV_PIN, GLOBAL_PIN):
        return None
    return Acquaintance(chuid, reply, certificate, int(reference))


def remember(atr: bytes, settings: Settings, known: Acquaintance) -> None:
    heads = known.chuid_head, known.select_reply, known.certificate_head
    value = [*(each.hex() for each in heads), known.pin_reference]
    CardCache.of_model(atr, settings).put(_ENTRY, atr, value)


def forget(atr: bytes, settings: Settings) -> None:
    CardCache.of_model(atr, settings).drop(_ENTRY)
