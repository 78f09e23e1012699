"""Telling one token from another: serial numbers, and the label."""

import zlib

from pivp11.card.application import Application
from pivp11.containers.chuid import NO_SERIAL
from pivp11.errors import CouldNotTell, UnwantedCard
from pivp11.piv.application import PivApplication
from pivp11.system import environment
from pivp11.system.settings import Settings
from pivp11.system.text import cut_utf8, printable

_LABEL_BYTES = 32


def serials(card: Application) -> list[str]:
    """The hardware's first, if there is one, and then the token's."""
    if not isinstance(card, PivApplication):
        return [card.serial]
    hardware = card.extensions.printed_serial
    return [hardware, card.ids.serial] if hardware else [card.ids.serial]


def _is_among(card: Application, listed: tuple[str, ...]) -> bool:
    """ykman and the print on a token differ in their leading zeros."""
    ours = {serial.lstrip("0") for serial in serials(card)}
    given = [each.strip().lower() for each in listed if each.strip()]
    if isinstance(card, PivApplication) and card.kind.serial_is_bcd and card.extensions.serial:
        ours.add(str(card.extensions.serial))  # as releases up to 0.2.0 showed it
        given += [each[-8:] for each in given if each.isdigit()]  # the case has a longer number
    return any(each.lstrip("0") in ours for each in given)


def check_wanted(card: Application, settings: Settings) -> None:
    """Raises UnwantedCard. A card that may be one to ignore is not shown, and gets no PIN."""
    shown, ignored = settings.serials, settings.ignored_serials
    if _is_among(card, ignored):
        raise UnwantedCard(serials(card))
    is_chosen = _is_among(card, shown)
    if (shown or ignored) and not is_chosen and card.is_provisional:
        raise CouldNotTell("The card did not give its serial number; try again.")
    if shown and not is_chosen:
        raise UnwantedCard(serials(card))


def label(name: str, card: Application, reader: str, settings: Settings) -> str:
    text = printable(name)
    if ":" in text and environment.uses_nss():  # NSS cuts "token:nickname" at the first colon
        text = text.replace(":", "_")
    if not settings.serial_in_label:
        return text
    serial = serials(card)[0]
    if serial == NO_SERIAL:  # all that is left to know it by
        serial = f"{zlib.crc32(reader.encode()):08x}"
    room = _LABEL_BYTES - len(serial) - 1
    return f"{cut_utf8(text, room).decode().rstrip()} {serial}"
