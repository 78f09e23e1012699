"""The chains that programs can build above a card's certificates."""

from contextlib import suppress
from dataclasses import dataclass

from pivp11.card.credential import KeySlot
from pivp11.errors import BadInput
from pivp11.integrate.programs import BROWSERS, profile_search, trust_record
from pivp11.keys.certificates import chains
from pivp11.keys.certificates.certificate import Certificate
from pivp11.piv.standard.slots import CARD_AUTHENTICATION, RETIRED
from pivp11.token.ca_certificates import Authorities
from pivp11.token.token import Token


@dataclass
class CardChains:
    leaves: dict[KeySlot, Certificate]
    offered: list[Certificate]
    problems: dict[str, str]
    trusted: list[Certificate]  # roots that programs have from `setup --trust`

    @property
    def paths(self) -> dict[KeySlot, list[Certificate]]:
        in_slots = filter(chains.is_authority, self.leaves.values())
        named = chains.index([*self.offered, *in_slots, *self.trusted])
        return {slot: chains.path(leaf, named) for slot, leaf in self.leaves.items()}

    @property
    def incomplete(self) -> list[KeySlot]:
        """Old mail opens with no chain, and only doors use key 9E."""
        return [
            slot
            for slot, path in self.paths.items()
            if slot not in (*RETIRED, CARD_AUTHENTICATION) and not chains.is_root(path[-1])
        ]


def _trusted_roots() -> list[Certificate]:
    roots: list[Certificate] = []
    for program in BROWSERS:
        with suppress(OSError, BadInput):  # a root that cannot be read is shown as missing
            for profile in profile_search.find(program).profiles:
                roots += filter(chains.is_root, trust_record.read(profile.folder))
    return roots


def read(token: Token) -> CardChains:
    leaves = {each.slot: each.certificate for each in token.credentials() if each.certificate}
    authorities = Authorities(token)
    offered = [*authorities.offered(list(leaves.values()))]
    return CardChains(leaves, offered, authorities.problems, _trusted_roots())
