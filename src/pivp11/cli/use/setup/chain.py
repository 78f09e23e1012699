"""The CA certificates that `setup` stores: those of --trust, and those that a card links to."""

from contextlib import suppress

from pivp11.cli.common.card import load_settings, open_cards
from pivp11.cli.common.output import say
from pivp11.cli.use.setup.parts import Work
from pivp11.cli.use.setup.roots import Roots
from pivp11.errors import Error, Malformed, sentence
from pivp11.integrate.programs import card_chains
from pivp11.integrate.programs.card_chains import CardChains
from pivp11.keys.certificates import chains
from pivp11.manage.keys import chains as filling


def read_cards(work: Work, reader: str | None) -> list[CardChains]:
    """Every one, and none is held while the user thinks."""
    found = []
    try:
        with open_cards(load_settings(), reader) as (cards, unsure):
            lines = [f"{name}: {sentence(problem)}" for name, problem in unsure.items()]
            for card in cards:
                found.append(card_chains.read(card.token))
                lines.append(f"{card.token.main.data_model}, in {card.reader}")
    except Error as problem:
        lines = [sentence(problem), "To fetch its CAs, run this again with the card in."]
    work.tell("card", lines)
    return found


def _links(card: CardChains) -> list[str]:
    """From the top of each chain that has a gap."""
    links, paths = [], card.paths
    for slot in card.incomplete:
        with suppress(Malformed):  # `doctor` tells of the gap
            links += chains.issuer_urls(paths[slot][-1])
    return links


class Chain:
    def __init__(self, roots: Roots, cards: list[CardChains]) -> None:
        self._given = list(filter(chains.is_authority, roots.unstored()))
        self._cards, urls = list[CardChains](), []
        for card in cards:
            card.offered += self._given
            card.trusted += roots.roots
            if links := _links(card):
                self._cards.append(card)
                urls += links
        self.proposal = (
            [f"store the {len(self._given)} other CAs of --trust"] if self._given else []
        )
        for url in dict.fromkeys(urls):
            self.proposal.append(f"fetch the card's CAs, beginning at {url[:200]}")

    def store(self, work: Work) -> None:
        results = [filling.Stored()]
        results[0].add(self._given)
        for card in self._cards:
            at_hand = [*card.offered, *card.trusted]
            results.append(filling.fetch(list(card.leaves.values()), at_hand))
        if count := sum(len(each.new) for each in results):
            work.tell("chain", [f"Stored {count} CA certificates."])
        for problem in (problem for each in results for problem in each.problems):
            say(f"Warning: {problem}", err=True)
