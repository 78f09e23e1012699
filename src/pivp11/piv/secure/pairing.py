"""Pairing codes: from the environment, remembered for a card, or from the configuration."""

import re
from contextlib import suppress

from pivp11.containers.content import Content
from pivp11.errors import BadInput, Malformed
from pivp11.system import environment, places
from pivp11.system.places import Place
from pivp11.system.settings import Settings

VERSION = 1
CODE_TAG = 0x99


def _is_code(value: bytes) -> bool:
    return re.fullmatch(rb"[0-9]{8}", value) is not None


def _path(card_uuid: bytes) -> Place | None:
    return places.data("pairing", f"v{VERSION}", card_uuid[:16].hex())


def _remembered(card_uuid: bytes) -> bytes:
    with suppress(OSError, BadInput):
        if path := _path(card_uuid):
            return path.read(64)
    return b""


def find(card_uuid: bytes, settings: Settings) -> bytes | None:
    given = (environment.get("PIVP11_PAIRING_CODE") or "").encode(errors="replace")
    codes = given, _remembered(card_uuid), settings.pairing_code.encode()
    return next(filter(_is_code, map(bytes.strip, codes)), None)


def remember(card_uuid: bytes, content: Content) -> None:
    """`content` is the card's pairing code container."""
    code, path = content.require(CODE_TAG, "the pairing code"), _path(card_uuid)
    if not _is_code(code):
        raise Malformed("the pairing code is not 8 digits")
    if path is None:
        raise BadInput("There is nowhere to keep the pairing code; set HOME or XDG_DATA_HOME.")
    path.write(code + b"\n")
