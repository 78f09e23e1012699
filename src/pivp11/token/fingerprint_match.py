"""The fingers that a standard card compares, with minutiae from a scanner elsewhere."""

from collections.abc import Callable, Sequence

from pivp11 import containers
from pivp11.card import answers, pin
from pivp11.card.answers import Answer
from pivp11.containers import minutiae
from pivp11.containers.minutiae import View
from pivp11.errors import BadInput, ContactRequired, CouldNotTell
from pivp11.iso7816.apdu import Channel, Command, Ins
from pivp11.piv.application import PivApplication
from pivp11.piv.standard import fingerprint
from pivp11.piv.standard.commands import LOGOUT
from pivp11.piv.standard.fingerprint import Template
from pivp11.token.token import Token


def templates(token: Token) -> list[Template]:
    piv = token.piv
    if piv is None or not piv.identity.discovery.has_fingerprint_match:
        return []
    content = token.read(containers.BIT_GROUP)
    return fingerprint.parse_templates(content.data) if content else []


def tries_left(token: Token, template: Template) -> int | None:
    """None if the card does not say, as it does not while the finger is verified."""
    piv = token.require_piv()
    outcome = token.on(piv, lambda: piv.edge.ask_pin(template.reference))
    return pin.state_in(outcome.reply).tries_left


def choose(
    offered: Sequence[Template], views: Sequence[View], reference: int | None
) -> tuple[Template, View]:
    """One pair only, since each costs a try. Fingers that are known to differ are never paired."""
    pairs = [
        (template, view)
        for template in offered
        for view in views
        if reference in (None, template.reference)
        and (view.position == template.position or not (view.position and template.position))
    ]
    if not pairs:
        known = (
            f"{minutiae.finger_name(t.position) or 'a finger'} as {t.reference:X}" for t in offered
        )
        raise BadInput(f"That finger was not tried, since the card has only: {', '.join(known)}.")
    return min(pairs, key=lambda pair: not (pair[0].position and pair[1].position))


def _best_channel(piv: PivApplication) -> Channel:
    if piv.offers_secure_messaging and not piv.edge.tunnel:
        return piv.secure or piv.new_secure_channel()
    if piv.edge.contactless and not piv.edge.tunnel:
        raise ContactRequired
    piv.edge.ensure_selected()
    return piv.edge.channel


def compare(token: Token, template: Template, view: View, guard: Callable[[int], None]) -> None:
    """Over secure messaging if the card has it. `guard` sees the tries left. Raises NoMatch."""
    piv, reference = token.require_piv(), template.reference
    data = minutiae.to_compact(view.minutiae, template.fewest, template.most, template.order)

    def count() -> int:
        channel, query = _best_channel(piv), Command(Ins.VERIFY, 0, reference)
        outcome = answers.ask(answers.PIN, lambda: channel.exchange(query))
        if outcome.reply.ok:  # after another program's match, which hides the count
            channel.exchange(Command(Ins.VERIFY, LOGOUT, reference))
            outcome = answers.ask(answers.PIN, lambda: channel.exchange(query))
        tries = pin.state_in(outcome.reply).tries_left
        if outcome.answer is not Answer.YES or tries is None:
            raise CouldNotTell("The card did not say how many tries the finger has; none was made.")
        return tries

    def send() -> None:
        channel = _best_channel(piv)
        token.login.finger_is_shown()
        fingerprint.present(channel, reference, data, piv.edge.contactless)

    guard(token.on(piv, count))
    token.on(piv, send)
