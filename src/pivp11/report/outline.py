"""A reply as its tags and lengths. A value is left out unless a table here lets it stay."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import reduce
from operator import xor

from pivp11 import containers
from pivp11.containers import ccc, chuid, fascn, stored_certificate
from pivp11.errors import Malformed
from pivp11.iso7816 import atr, simple_tlv, tlv
from pivp11.iso7816.tlv import Tlv
from pivp11.piv import placeholder
from pivp11.piv.standard import history, key_probes, slots
from pivp11.piv.tokens import yubikey
from pivp11.piv.tokens.extensions import SHARED_SERIALS

# For each tag: the most bytes that may be shown, the kind of thing that is left out, or a table.
Shape = Mapping[int, "int | str | Shape"]
SELECTED: Shape = {
    0x61: {0x4F: 11, 0x79: {0x4F: 11}, 0x50: "label", 0xAC: {0x80: 1, 0x06: 1}},
    0x7F66: 10,
    0x6F: {0x84: 11},
}
METADATA: Shape = {1: 1, 2: 2, 3: 1, 6: 2, 7: 1, 8: 1, yubikey.IS_DEFAULT: "flag"}
METADATA = {**METADATA, yubikey.PUBLIC_KEY: {0x81: "key", 0x82: "exponent", 0x86: "key"}}
CERTIFICATE: Shape = {0x70: "certificate", 0x71: 1}
CHUID: Shape = {chuid.FASCN: "fasc-n", chuid.EXPIRY: "date"}
CCC: Shape = {0xF1: 1, 0xF2: 1, ccc.CARD_URL: 18, 0xF4: 1, ccc.DATA_MODEL: 1, ccc.NEXT_CCC: 18}
_OBJECT: Shape = {0x41: 2, 0x42: 5, 0x43: 4, 0x26: 1}
APPLET: Shape = {0x01: 5, 0x40: 1, 0x50: _OBJECT, 0x51: _OBJECT, 0x93: 64, 0x94: 1}
_DISCOVERY: Shape = {0x4F: 11, 0x5F2F: 2}
_CONTENTS: dict[int, Shape] = {
    containers.CHUID.tag: CHUID,
    containers.CCC.tag: CCC,
    containers.DISCOVERY.tag: _DISCOVERY,
    containers.KEY_HISTORY.tag: {0xC1: 1, 0xC2: 1, 0xF3: "url"},
    containers.PRINTED.tag: {yubikey.PROTECTED_DATA: {0x89: "admin-key"}},
    yubikey.ADMIN_DATA: {0x80: {0x81: 1}},
    **{each.tag: CERTIFICATE for each in slots.CERTIFICATES.values()},
}
_FORMS = {b"\x1f\x8b": "gzip", b"\1\0": "netid"}
_NUMBER = rb"\d{6,}"  # in a text, it may be a serial number


def of_object(tag: int) -> Shape:
    return dict.fromkeys((0x53, containers.DISCOVERY.tag, 0x7F61), _CONTENTS.get(tag, {}))


def hole(data: bytes, *words: str) -> str:
    return f"<{' '.join((str(len(data)), *(words if any(data) else ['zeros'])))}>" if data else ""


def of_serial(data: bytes) -> str:
    return hole(data, "shared-serial" if int.from_bytes(data) in SHARED_SERIALS else "serial")


def of_atr(whole: bytes, serial: bytes) -> str:
    """A Token2's ends in digits of its serial number."""
    historical = atr.historical_bytes(whole)
    masked = re.sub(_NUMBER, lambda found: b"8" * len(found[0]), historical)
    if int.from_bytes(serial) not in SHARED_SERIALS:
        masked = masked.replace(serial, bytes(len(serial)))
    shown = bytearray(whole.replace(historical, masked))
    if not whole.endswith(historical):  # the check byte
        shown[-1] ^= reduce(xor, historical + masked, 0)
    return shown.hex().upper()


def _parts(data: bytes, simple: bool) -> Iterator[Tlv | bytes]:
    """The elements, and the padding between them. Raises Malformed."""
    offset = 0
    for element in simple_tlv.each(data) if simple else tlv.each(data):
        start = data.index(element.raw, offset)
        yield from (data[offset:start], element)
        offset = start + len(element.raw)
    yield data[offset:]


class Outliner:
    """Of one card. Its keys and certificates are numbered, so that two of the same show as such."""

    def __init__(self) -> None:
        self._numbers: dict[str, dict[bytes, int]] = {"key": {}, "certificate": {}}
        self._algorithm = ""

    def _number(self, kind: str, value: bytes) -> int:
        known = self._numbers[kind]
        return known.setdefault(value, len(known) + 1)

    def _key(self, value: bytes, algorithm: str) -> list[str]:
        return [f"key={self._number('key', value.lstrip(bytes(1)))}", f"algorithm={algorithm}"]

    def _certificate(self, stored: bytes) -> list[str]:
        found = stored_certificate.parse(stored)
        if found.has_usable_key:
            key = self._key(found.public_key.value, found.public_key.algorithm)
        else:
            key = self._key(found.spki, "other")
        words = [f"id={self._number('certificate', found.der)}", *key, f"der={len(found.der)}"]
        if stored[0] != 0x30:
            words.append(f"form={_FORMS.get(stored[:2], 'zlib')}")
        if found.key_usage is not None:
            words.append(f"usage={'+'.join(found.key_usage)}")
        marks = {
            "ca": key_probes.may_be_keyless(found),
            "self-issued": found.issuer == found.subject,
            "placeholder": placeholder.is_placeholder(found),
        }
        return [*words, *filter(marks.__getitem__, marks)]

    def left_out(self, kind: str, value: bytes) -> str:
        if kind == "label" and re.fullmatch(rb"(?!.*(//|www|\.[a-z]{2}))[\w ./()+-]{1,64}", value):
            return f"'{re.sub(_NUMBER, lambda found: b'0' * len(found[0]), value).decode()}'"
        if kind == "flag":  # whether a secret is the factory's
            return f"<{len(value)} flag>"
        if kind == "certificate":
            with suppress(Malformed):
                return hole(value, kind, *self._certificate(value))
        elif kind == "key":
            return hole(value, "public", *self._key(value, self._algorithm))
        elif kind == "fasc-n" and len(value) == fascn.SIZE:
            return hole(value, kind, *["federal"] * fascn.is_federal(value))
        elif (kind == "url" and history.is_valid_url(value.decode("latin-1"))) or kind in (
            "date",
            "exponent",
            "admin-key",
        ):
            return hole(value, kind)
        return hole(value)

    def _element(self, element: Tlv, shape: Shape, simple: bool) -> str:
        value, rule = element.value, shape.get(element.tag, 0)
        header = element.raw[: len(element.raw) - len(value)].hex().upper()
        if shape is METADATA and element.tag == yubikey.ALGORITHM:
            self._algorithm = slots.ALGORITHM_NAMES.get(int.from_bytes(value), "other")
        if not value:
            return header
        if isinstance(rule, int):
            return f"{header} {value.hex().upper() if len(value) <= rule else hole(value)}"
        if isinstance(rule, str):
            return f"{header} {self.left_out(rule, value)}"
        return f"{header} ({self.content(value, rule, simple)})"

    def content(self, data: bytes, shape: Shape, simple: bool = False) -> str:
        try:
            parts = list(_parts(data, simple))
        except Malformed:
            return hole(data)
        shown = (
            hole(each) if isinstance(each, bytes) else self._element(each, shape, simple)
            for each in parts
        )
        return " ".join(filter(None, shown))

    def reply(self, data: bytes, shape: Shape) -> str:
        """One that starts with no tag of its kind could be anything."""
        with suppress(Malformed):
            tag, start, end = tlv.header(data)
            if tag in shape and end > len(data):
                return f"{data[:start].hex().upper()} {hole(data[start:])}".strip()
            if tag in shape:
                return self.content(data, shape)
        return hole(data)
