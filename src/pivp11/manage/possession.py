"""Finds out whether a slot holds the key of a certificate."""

from collections.abc import Callable

from pivp11.errors import CardError, KeyMismatch
from pivp11.keys.private import Usage
from pivp11.keys.proof import prove
from pivp11.keys.public import PublicKey
from pivp11.model.credential import Credential, KeySlot, PinRule
from pivp11.piv import slots
from pivp11.token.token import Token

Unlock = Callable[[], None]  # logs in, unless that is done


def holds(token: Token, slot: KeySlot, key: PublicKey, unlock: Unlock) -> bool:
    """From the card's metadata where there is some. Otherwise the key must answer a challenge."""
    piv = token.require_piv()
    metadata = token.on(piv, lambda: piv.extensions.metadata(slot))
    if piv.extensions.lists_keys:
        return metadata is not None and metadata.public_key == key
    assumed = Credential(slot, key, None, Usage(0), slots.default_pin_rule(slot))
    if assumed.pin is not PinRule.NEVER:
        unlock()
    try:
        prove(token.key(assumed), by_agreement=Usage.DERIVE in slots.federal_role(slot))
    except (KeyMismatch, CardError):  # a card refuses an empty slot, or another algorithm
        return False
    return True
