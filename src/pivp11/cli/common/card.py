"""Choosing and opening the card that a command works on."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import TypeVar

import click

from pivp11.card.credential import KeySlot
from pivp11.errors import BadInput, Error, MuteCard, NoCard, UnknownCard, UnreadCard, UnwantedCard
from pivp11.readers import Readers, matches
from pivp11.system import log, settings
from pivp11.system.settings import Settings
from pivp11.token import labels
from pivp11.token.token import Token

Command = TypeVar("Command", bound=Callable[..., object])
_SERIAL = "pivp11.serial"


def _not_blank(_: click.Context, __: click.Parameter, value: str | None) -> str | None:
    """A shell variable that is not set must not stand for whichever card is there."""
    if value is not None and not value.strip():
        raise click.BadParameter("is empty.")
    return value


def _note_serial(context: click.Context, option: click.Parameter, serial: str | None) -> None:
    context.meta[_SERIAL] = _not_blank(context, option, serial)


def reader_option(command: Command) -> Command:
    """The command gets `reader`. `command_settings` takes up --serial."""
    reader = click.option(
        "--reader",
        metavar="NAME",
        callback=_not_blank,
        help="Use the card in the reader whose name contains NAME.",
    )
    serial = click.option(
        "--serial",
        metavar="N",
        expose_value=False,
        callback=_note_serial,
        help="Use the card with this serial number, the hardware's or the token's.",
    )
    return reader(serial(command))


def command_settings() -> Settings:
    loaded, context = settings.load("pivp11"), click.get_current_context(silent=True)
    if context and (serial := context.meta.get(_SERIAL)) is not None:
        loaded.serials, loaded.ignored_serials = (serial,), ()
    return loaded


@dataclass(frozen=True, slots=True)
class OpenCard:
    reader: str
    token: Token


def load_settings() -> Settings:
    loaded = command_settings()
    for problem in loaded.problems:
        log.notice(problem)
    # A command holds the PIN for the one job that it was typed for, and then ends.
    loaded.keep_pin = loaded.reuse_pin_for_signatures = True
    return loaded


def _no_card(readers: Readers, names: list[str], wanted: str | None) -> Error:
    if readers.virtual_card and not wanted:
        return NoCard(
            f"The virtual card {readers.virtual_card} does not exist; "
            "make it with `pivp11 virtual create`, or unset PIVP11_VIRTUAL_CARD."
        )
    if not names:
        return readers.service_problem or NoCard("No card reader was found; plug one in.")
    if wanted and not any(matches(name, (wanted,)) for name in names):
        return NoCard(f"No reader's name contains '{wanted}'; choose from: {', '.join(names)}.")
    return NoCard("There is no card in the reader; insert one.")


def _is_named(card: OpenCard) -> bool:
    """By a serial number that no other card has."""
    wanted = card.token.settings.serials
    return len(wanted) == 1 and bool(wanted[0].strip().strip("0"))


def _with_cards(found: Mapping[str, object], wanted: str | None) -> list[str]:
    """The readers that fit and hold a card. A whole name stands for that reader alone."""
    fitting = (name for name in found if matches(name, (wanted or "",)))
    return [name for name in fitting if found[name] and (name == wanted or wanted not in found)]


def open_card(
    wanted: str | None, trust_cache: bool = True, only_reads: bool = False
) -> AbstractContextManager[OpenCard]:
    """The one card that fits. Other kinds of card in other readers are passed over.

    One that could not be opened may be the one that was meant. A command that `only_reads`, with
    no PIN, says so and goes on.
    """
    chosen = load_settings()
    chosen.trust_cache = trust_cache
    return _opened(chosen, wanted, only_reads)


@contextmanager
def open_cards(
    chosen: Settings, wanted: str | None
) -> Iterator[tuple[list[OpenCard], dict[str, Error]]]:
    """All that fit, at least one; and by their readers, those that may and could not be opened."""
    readers = Readers(chosen)
    with ExitStack() as stack:
        stack.callback(readers.close)
        found = readers.poll()
        cards, passed_over, failed = [], [], dict[str, Error]()
        for name in _with_cards(found, wanted):
            try:
                cards.append(OpenCard(name, Token(readers.connect(name, found[name]), chosen)))
                stack.callback(cards[-1].token.close)
            except UnwantedCard as failure:
                passed_over.append(failure.serials[0])
            except Error as failure:
                failed[name] = failure
        unsure = {
            name: failure
            for name, failure in failed.items()
            if isinstance(failure, MuteCard | UnreadCard) or not isinstance(failure, UnknownCard)
        }
        if not cards and failed:
            raise next(iter((unsure or failed).values()))
        if not cards and passed_over:
            raise NoCard(
                "No card has a serial number that --serial or the settings allow; "
                f"the cards here have {', '.join(passed_over)}."
            )
        if not cards:
            raise _no_card(readers, list(found), wanted)
        yield cards, unsure


@contextmanager
def _opened(chosen: Settings, wanted: str | None, only_reads: bool = False) -> Iterator[OpenCard]:
    with open_cards(chosen, wanted) as (cards, unsure):
        listed = ", ".join(f"'{c.reader}' ({labels.serials(c.token.main)[0]})" for c in cards)
        if len(cards) > 1:
            raise BadInput(
                f"There are several cards; choose one with --reader or --serial: {listed}."
            )
        if _is_named(cards[0]):
            unsure = {}
        for name, cause in unsure.items():
            doubt = f"The card in '{name}' may be the one you mean, and could not be opened."
            if not only_reads:
                raise BadInput(f"{doubt} {cause} Or choose {listed} with --reader or --serial.")
            log.notice(f"{doubt} This is the card in {listed}.")
        yield cards[0]


def choose_reader(chosen: Settings, wanted: str | None) -> str:
    """That of the one card that fits. If it is the only card, it need not be one that opens."""
    with closing(Readers(chosen)) as readers:
        found = _with_cards(readers.poll(), wanted)
    if len(found) == 1 and not (chosen.serials or chosen.ignored_serials):
        return found[0]
    with _opened(chosen, wanted) as card:
        return card.reader


def slot_named(token: Token, name: str) -> KeySlot:
    for slot in token.slots:
        if slot.name == name.upper().removeprefix("0X"):
            return slot
    names = ", ".join(slot.name for slot in token.slots)
    raise click.UsageError(f"This card has no slot {name!r}; its slots are {names}.")
