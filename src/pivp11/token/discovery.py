"""Finds the applications on a card."""

from pivp11.cac import data_models
from pivp11.cac.application import CacApplication
from pivp11.cac.commands import CacEdge
from pivp11.card.application import Application
from pivp11.errors import CouldNotTell, UnknownCard, UnreadCard
from pivp11.iso7816 import atr
from pivp11.piv.application import PivApplication
from pivp11.system.settings import Settings
from pivp11.token.transactions import Link

_EAGER_LOOKS, _LATER_LOOKS = 16, 32
_FRAMING = 9  # header, Lc and Le of an extended APDU
_ANY_COMMAND = 2038 - _FRAMING  # the smallest limit among YubiKeys that take extended APDUs


def is_time_to_look(looks: int) -> bool:
    """Again, at a card that left a question open. One that never answers must not slow a host."""
    return looks <= _EAGER_LOOKS or looks % _LATER_LOOKS == 0


def discover(link: Link, settings: Settings) -> list[Application]:
    """The card's applications, the one that names the token first. Raises UnknownCard."""
    edge = CacEdge(link.channel)
    try:
        piv = PivApplication(link.channel, settings)
    except (UnreadCard, CouldNotTell) as problem:
        try:
            cac = _only_cac(edge, settings)
        except UnknownCard:
            raise problem from None
        cac.is_provisional = True
        if isinstance(problem, CouldNotTell):
            cac.problems.note("PIV application", problem)
        return [cac]
    except UnknownCard:
        return [_only_cac(edge, settings)]
    announced = piv.identity.properties.max_command
    link.channel.extended_limit = _extended_limit(link, settings, announced)
    # Selecting a CAC applet, even an absent one, can end the login. So the PIV side must say
    # that there is one.
    # Over contactless that side would take the PIN in the clear, so it is left alone.
    skip = piv.version or piv.edge.contactless
    capabilities = None if skip else piv.identity.capabilities(data_models.names_cac_keys)
    if capabilities is None:
        piv.remember()
        return [piv]
    cac = CacApplication(edge, data_models.from_ccc(edge, capabilities), settings)
    piv.data_model = "CAC with end-point PIV"
    if capabilities.next:
        piv.disturbed(reset=False)
    return [piv, cac]


def _only_cac(edge: CacEdge, settings: Settings) -> CacApplication:
    cac = CacApplication(edge, data_models.discover(edge, settings), settings)
    cac.identify()
    return cac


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
