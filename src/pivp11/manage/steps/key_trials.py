"""Finds out, by using it, whether a slot holds a key, and whether that is a certificate's."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from pivp11.card import answers
from pivp11.card.answers import Answer
from pivp11.card.credential import Credential, KeySlot, PinRule
from pivp11.errors import CardError, KeyMismatch, LoginRequired
from pivp11.iso7816.apdu import Command
from pivp11.keys.operations.key_proof import prove
from pivp11.keys.private import Usage
from pivp11.keys.public import PublicKey
from pivp11.piv.identity import EXTENSIONS
from pivp11.piv.standard import key_probes, slots
from pivp11.piv.tokens.extensions import Listing
from pivp11.token.token import Token

T = TypeVar("T")
Unlock = Callable[[], None]  # logs in, unless that is done


def listing_of(token: Token, slot: KeySlot) -> Listing:
    piv = token.require_piv()
    return token.on(piv, lambda: piv.extensions.listing(slot))


def _any_works(token: Token, probes: Iterable[Command]) -> bool:
    """Raises LoginRequired if the card will not say, even straight after the PIN."""
    piv, login = token.require_piv(), token.login

    def works(probe: Command) -> bool:
        with suppress(LoginRequired):
            return key_probes.works(piv.edge, probe)
        # OpenFIPS201 wants the PIN before each probe of 9C, and a refused one uses it up too.
        for _ in range(2):
            if not login.active:
                break
            login.check_tries(piv)
            if login.kept_pin is None and token.link.connection.has_pin_pad:
                login.verify(piv, None)
            else:
                login.restore(piv)
            with suppress(LoginRequired):
                return key_probes.works(piv.edge, probe)
        raise LoginRequired

    commands = list(probes)
    return token.on(piv, lambda: piv.edge.together(lambda: any(map(works, commands))))


def may_hold_key(token: Token, slot: KeySlot, unlock: Unlock | None) -> bool:
    """For a card that cannot list keys: whether any algorithm gets past "no such key"."""
    if unlock:
        unlock()  # some cards ask for the PIN before they say that a slot is empty
    piv = token.require_piv()
    is_standard = piv.version is None and EXTENSIONS not in piv.problems
    names = (name for name in slots.ALGORITHM_IDS if not (is_standard and name.endswith("25519")))
    return _any_works(token, (each for name in names for each in key_probes.probes(slot, name)))


def holds(token: Token, slot: KeySlot, key: PublicKey, unlock: Unlock | None = None) -> bool:
    """From the card's metadata where there is some. Otherwise the key must answer a challenge."""
    piv, listing = token.require_piv(), listing_of(token, slot)
    if listing.answer is not Answer.UNKNOWN:
        return listing.public_key == key
    rule = slots.default_pin_rule(slot)
    assumed = Credential(slot, key, None, Usage(0), rule, any_policy=piv.version is not None)
    by_agreement = Usage.DERIVE in slots.federal_role(slot)
    challenge = partial(prove, token.key(assumed), by_agreement)
    if unlock and rule is not PinRule.NEVER:
        unlock()
    try:
        with_unlock(challenge, unlock) if unlock else challenge()
    except KeyMismatch:
        return False
    except CardError as problem:
        # Having failed twice. Only the words for an empty slot, or another algorithm, mean no.
        if problem.status not in (*answers.KEY.no, *answers.KEY.no_if_repeated, *piv.edge.no_key):
            raise
        return False
    return True


def with_unlock(action: Callable[[], T], unlock: Unlock) -> T:
    """A token from before metadata may want the PIN for a key whose slot by default does not."""
    with suppress(LoginRequired):
        return action()
    unlock()
    return action()
