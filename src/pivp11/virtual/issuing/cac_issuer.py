"""The CAC side of a virtual card, in each generation."""

import zlib
from collections.abc import Iterable, Mapping

from pivp11 import containers
from pivp11.cac import identifiers
from pivp11.containers import Container, ccc
from pivp11.iso7816.simple_tlv import encode
from pivp11.virtual.state import CardState, StoredKey

# With the data model number of the CCC, where there is one. "cac" has the PIV application too.
PROFILES = {
    "cac": 0x10,
    "cac-v1": None,
    "cac-v2": 0x01,
    "cac-pilot": 0x02,
    "cac-transitional": 0x10,
    "alt": None,
    "alt-bare": None,
}
_GENERIC_TYPE = 0x01


def add_key(state: CardState, number: int, key: StoredKey, certificate: bytes) -> None:
    identifier = 0x100 + number
    # An Alt token keeps several keys in one applet.
    aid = identifiers.dod_aid(0x100 if state.profile == "alt" else identifier)
    content = encode(0x71, b"\1") + encode(0x70, zlib.compress(certificate))
    state.cac.setdefault(aid, {})[identifier] = content
    state.keys[identifier] = key


def add_containers(state: CardState, holder: str, signed: Mapping[Container, bytes]) -> None:
    if state.profile == "alt":
        state.cac[identifiers.ALT_ACA_AID] = {}
    if PROFILES[state.profile] is None:
        return
    state.cac[identifiers.ACA_AID] = {}
    for container, text in (
        (identifiers.PERSON, holder.encode()),
        (identifiers.PERSONNEL, b"Test personnel"),
    ):
        state.cac[identifiers.dod_aid(container.id)] = {container.id: encode(0x01, text)}
    wanted = {"cac-pilot": [containers.CHUID], "cac-transitional": identifiers.TRANSITIONAL}
    if found := {each.id: signed[each] for each in wanted.get(state.profile, ()) if each in signed}:
        state.cac[identifiers.TRANSITIONAL_AID] = found


def card_urls(state: CardState) -> list[bytes]:
    return [
        card_url(aid, identifier, ccc.PKI_TYPE if identifier in state.keys else _GENERIC_TYPE)
        for aid, objects in state.cac.items()
        for identifier in objects
        if aid != identifiers.CCC_AID
    ]


def card_url(aid: bytes, identifier: int, kind: int = _GENERIC_TYPE) -> bytes:
    return aid[:5] + bytes([kind]) + identifier.to_bytes(2) + aid[5:] + bytes(6)


def put_ccc(state: CardState, elements: Iterable[tuple[int, bytes]]) -> None:
    if PROFILES[state.profile] is not None:
        state.cac[identifiers.CCC_AID] = {containers.CCC.id: b"".join(encode(*e) for e in elements)}
