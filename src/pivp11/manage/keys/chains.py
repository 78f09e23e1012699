"""Filling the chain store, from files and from the links in a card's certificates."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from pivp11.errors import BadInput, Malformed, NetworkError
from pivp11.keys.certificates import chains
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.files import ca_bundles, formats
from pivp11.system import network
from pivp11.token import chain_store


@dataclass
class Stored:
    store: chain_store.Store = chain_store.USERS
    new: list[Certificate] = field(default_factory=list)
    known: list[Certificate] = field(default_factory=list)
    not_authorities: list[Certificate] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def add(self, certificates: Iterable[Certificate]) -> None:
        for each in dict.fromkeys(certificates):
            if not chains.is_authority(each):
                self.not_authorities.append(each)
                continue
            try:
                (self.new if self.store.add(each) else self.known).append(each)
            except Malformed as problem:
                self.problems.append(f"{each.common_name[:200]}: {problem}.")


def fetch(
    leaves: list[Certificate],
    at_hand: list[Certificate],
    seconds: int = network.SECONDS,
    store: chain_store.Store = chain_store.USERS,
    spare: Iterable[Certificate] = (),
) -> Stored:
    """Follows links until each leaf reaches a root, with the help of the CAs `at_hand`.

    Of the rest, `spare` or downloaded, only one that signed one below it is kept: the links are
    plain HTTP.
    """
    result, pool = Stored(store), [*at_hand, *spare]
    asked: set[str] = set()
    while True:
        named = chains.index(pool)
        reached = chains.above(leaves, named)
        result.add(each for each in reached if each not in at_hand)
        at_hand = [*at_hand, *reached]
        url = _next_link(leaves, named, asked, result.problems)
        if url is None:
            return result
        if len(asked) == network.MAX_REQUESTS:
            result.problems.append(f"More than {len(asked)} addresses would have to be asked.")
            return result
        asked.add(url)
        try:
            found = ca_bundles.parse(url[:200], network.fetch(url, formats.MAX_FILE, seconds))
            pool += filter(chains.is_authority, found.certificates)
        except (NetworkError, BadInput) as problem:
            result.problems.append(str(problem).partition("; give")[0].rstrip(".") + ".")


def _next_link(
    leaves: list[Certificate], named: chains.Named, asked: set[str], problems: list[str]
) -> str | None:
    for leaf in leaves:
        if chains.is_root(chains.path(leaf, named)[-1]):
            continue
        # From the top, where the gap is. A lower link may still lead to another root.
        for child in reversed([leaf, *chains.above([leaf], named)]):
            try:
                urls = chains.issuer_urls(child)
            except Malformed as problem:
                urls = []
                if (text := f"{child.common_name[:200]}: {problem}.") not in problems:
                    problems.append(text)
            if url := next((url for url in urls if url not in asked), None):
                return url
    return None
