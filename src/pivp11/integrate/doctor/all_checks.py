"""All the checks, in the order in which a fault would show."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from pivp11.integrate.doctor import cards, library, modules, opensc_leftovers, programs, system
from pivp11.integrate.doctor.finding import Finding, anonymous, tried
from pivp11.system.settings import Settings


def findings(settings: Settings, reader: str | None) -> Iterator[Finding]:
    for each in chain(
        library.library(),
        tried("service", library.service),
        system.configuration(settings),
        cards.cards(settings, reader),
        tried("sandbox", system.sandboxed),
        tried("modules", modules.modules),
        programs.programs(),
        tried("OpenSC", opensc_leftovers.findings),
    ):
        yield replace(each, detail=anonymous(each.detail), fix=anonymous(each.fix))
