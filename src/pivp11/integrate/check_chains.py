"""Whether programs can build a chain above each of a card's certificates."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from pivp11.card.credential import KeySlot
from pivp11.errors import BadInput
from pivp11.integrate import profiles, trust
from pivp11.integrate.finding import Finding, Level
from pivp11.keys import chains
from pivp11.keys.certificate import Certificate
from pivp11.piv.standard.slots import CARD_AUTHENTICATION, RETIRED
from pivp11.token.authorities import ON_TOKEN, Authorities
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
    for program in profiles.PROGRAMS:
        with suppress(OSError, BadInput):  # a root that cannot be read is shown as missing
            for profile in profiles.find(program).profiles:
                roots += trust.recorded(profile.folder)
    return roots


def read(token: Token) -> CardChains:
    leaves = {each.slot: each.certificate for each in token.credentials() if each.certificate}
    authorities = Authorities(token)
    offered = [*authorities.offered(list(leaves.values()))]
    return CardChains(leaves, offered, authorities.problems, _trusted_roots())


def findings(token: Token) -> Iterator[Finding]:
    """They name no CA, which would tell where the holder works."""
    found = read(token)
    for name, problem in found.problems.items():
        fix = "Reinsert it, or store" if name == ON_TOKEN else "Store"
        fix += " the CA certificates again with `pivp11 chain add FILE`."
        yield Finding("chain", Level.WARNING, f"{name}: {problem}", fix)
    paths, incomplete = found.paths, found.incomplete
    fix = "Run `pivp11 chain fetch`, or `pivp11 chain add FILE` with your agency's CA certificates."
    if bare := [slot.name for slot in incomplete if len(paths[slot]) == 1]:
        detail = f"incomplete for {', '.join(bare)}: the issuer's certificate is missing"
        yield Finding("chain", Level.WARNING, f"{detail}, so programs may not offer the key", fix)
    if short := [slot.name for slot in incomplete if len(paths[slot]) > 1]:
        detail = f"incomplete for {', '.join(short)}, unless only the root is missing"
        yield Finding("chain", Level.WARNING, detail, f"`pivp11 chain show` names it. {fix}")
    if found.leaves and not incomplete:
        yield Finding("chain", Level.OK, "complete")
