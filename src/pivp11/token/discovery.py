"""Finds the applications on a card."""

from pivp11.iso7816 import atr
from pivp11.model.application import Application
from pivp11.piv.application import PivApplication
from pivp11.settings import Settings
from pivp11.token.link import Link

_FRAMING = 9  # header, Lc and Le of an extended APDU
_ANY_COMMAND = 2038 - _FRAMING  # the smallest limit among YubiKeys that take extended APDUs


def discover(link: Link, settings: Settings) -> list[Application]:
    """The card's applications, the one that names the token first. Raises UnknownCard."""
    piv = PivApplication(link.channel, settings)
    link.channel.extended_limit = _extended_limit(link, settings, piv.properties.max_command)
    return [piv]


def _extended_limit(link: Link, settings: Settings, announced: int) -> int:
    connection = link.connection
    if connection.uses_t0 or settings.extended_apdus == "never":
        return 0
    card = announced - _FRAMING if announced else _ANY_COMMAND
    if settings.extended_apdus == "always":
        connection.max_data = 0x10000
    elif not (announced or atr.offers_extended_length(connection.atr)):
        return 0
    limit = min(card, connection.max_data)
    return limit if limit > 256 else 0
