"""OCC-AUTH: the card compares a fingerprint, and answers over secure messaging."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pivp11 import containers
from pivp11.containers import minutiae
from pivp11.containers.minutiae import View
from pivp11.errors import ChannelFailure, NoMatch
from pivp11.token import fingerprint_match
from pivp11.verify.examined_card import Subject
from pivp11.verify.results import Failed, Undecided


@dataclass(frozen=True, slots=True)
class Sample:
    views: Sequence[View]
    reference: int | None
    guard: Callable[[int], None]  # sees the tries left, and may raise


def run(subject: Subject, sample: Sample) -> None:
    token = subject.token
    with subject.checks.check("OCC-AUTH") as passed:
        offered = fingerprint_match.templates(token)
        if not offered:
            unread = containers.DISCOVERY.label in token.problems.unread
            raise Undecided("the card " + ("could not be read" if unread else "compares no finger"))
        if subject.checks.verdict == "invalid":
            raise Undecided("a card that is not valid is not shown a fingerprint")
        template, view = fingerprint_match.choose(offered, sample.views, sample.reference)
        name = f"{minutiae.finger_name(template.position) or 'finger'} ({template.reference:X})"
        try:
            fingerprint_match.compare(token, template, view, sample.guard)
        except NoMatch as problem:
            raise Failed(f"the {name} does not match{problem.count}") from None
        except ChannelFailure as problem:
            raise Undecided(f"secure messaging failed: {problem.cause}") from None
        piv = token.require_piv()
        if not piv.offers_secure_messaging or piv.edge.tunnel:
            raise Undecided(f"the {name} matches, but with no secure messaging a copy could say so")
        subject.proved_a_key = True
        passed.reason = f"the {name} matches, as the card said over secure messaging"
