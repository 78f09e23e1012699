"""A reply as its tags and lengths. A value is left out unless a table here lets it stay."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import reduce
from itertools import groupby
from operator import xor

from pivp11 import containers
from pivp11.containers import ccc, chuid, fascn, stored_certificate
from pivp11.errors import Malformed
from pivp11.iso7816 import atr, simple_tlv, tlv
from pivp11.iso7816.tlv import Tlv
from pivp11.piv import placeholder_certificate
from pivp11.piv.standard import history, key_probes, slots
from pivp11.piv.tokens import kinds, yubikey
from pivp11.piv.tokens.extensions import SHARED_SERIALS
from pivp11.system.text import printable

# For each tag: the most bytes that may be shown, the kind of thing that is left out, or a table.
# Any other tag is left out too, since text can look like tags.
Shape = Mapping[int, "int | str | Shape"]


def _tags(*tags: int) -> Shape:
    return dict.fromkeys((*tags, chuid.ERROR_CODE), 0)


SELECTED: Shape = {
    0x61: {0x4F: 11, 0x79: {0x4F: 11}, 0x50: "label", 0x5F50: 0, 0xAC: {0x80: 1, 0x06: 1}},
    0x7F66: 10,
    0x6F: {0x84: 11, 0xA5: 0},
}
METADATA: Shape = {
    1: 1,
    2: 2,
    3: 1,
    6: 2,
    7: 1,
    8: 1,
    yubikey.IS_DEFAULT: "flag",
    yubikey.PUBLIC_KEY: {0x81: "key", 0x82: "exponent", 0x86: "key"},
}
CERTIFICATE: Shape = {**_tags(0x72), 0x70: "certificate", 0x71: 1}
CHUID: Shape = {
    **_tags(0x32, 0x33, chuid.GUID, chuid.HOLDER_UUID, chuid.KEY_MAP, chuid.SIGNATURE, 0xEE),
    chuid.FASCN: "fasc-n",
    chuid.EXPIRY: "date",
}
CCC: Shape = {
    **_tags(ccc.CARD_IDENTIFIER, 0xF6, 0xF7, 0xFA, 0xFB, 0xFC, 0xE3, 0xB4),
    0xF1: 1,
    0xF2: 1,
    ccc.CARD_URL: 18,
    0xF4: 1,
    ccc.DATA_MODEL: 1,
    ccc.NEXT_CCC: 18,
}
OTHER = _tags(0x70, 0x71, 0x99, 0xBA, 0xBB, 0xBC, 0x7F21, 0x7F60)
_OBJECT: Shape = {0x41: 2, 0x42: 5, 0x43: 4, 0x26: 1}
APPLET: Shape = {0x01: 5, 0x40: 1, 0x50: _OBJECT, 0x51: _OBJECT, 0x93: 64, 0x94: 1}
_PRINTED: Shape = {**_tags(1, 2, 4, 5, 6, 7, 8), yubikey.PROTECTED_DATA: {0x89: "admin-key"}}
_CONTENTS: dict[int, Shape] = {
    containers.CHUID.tag: CHUID,
    containers.CCC.tag: CCC,
    containers.DISCOVERY.tag: {0x4F: 11, 0x5F2F: 2},
    containers.KEY_HISTORY.tag: {**_tags(), 0xC1: 1, 0xC2: 1, 0xF3: "url"},
    containers.PRINTED.tag: _PRINTED,
    yubikey.ADMIN_DATA: {0x80: {0x81: 1, 0x82: 0, 0x83: 0}},
    **{each.tag: CERTIFICATE for each in slots.CERTIFICATES.values()},
}
_FORMS = {b"\x1f\x8b": "gzip", b"\1\0": "netid"}
# Only the name of an applet that we know. Another label could say anything.
_LABELS = rb"PivApplet v\d\.\d\d?\.\d\d?/[A-Za-z]{0,12}$|" + b"|".join(
    re.escape(kind.label) for kind in kinds.OTHERS if kind.label
)
_NUMBER = rb"\d{6,}|[0-9A-Fa-f]{8,}"  # in a text, it may be a serial number


def of_object(tag: int) -> Shape:
    return dict.fromkeys((0x53, containers.DISCOVERY.tag, 0x7F61), _CONTENTS.get(tag, OTHER))


def of_reader(name: str) -> str:
    """Its model. pcsc-lite puts a serial number in brackets, and some readers put it in words."""

    def masked(word: re.Match[str]) -> str:
        is_number = sum(map(str.isdigit, word[0])) > 4 or re.search(_NUMBER, word[0].encode())
        return "..." if is_number else word[0]

    return printable(re.sub(r"[\w-]+", masked, re.sub(r" ?\([^()]*\)", "", name)))


def hole(data: bytes, *words: str) -> str:
    if not data:
        return ""
    if not any(data):
        words = ("zeros",)
    return f"<{' '.join((str(len(data)), *words))}>"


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
            "placeholder": placeholder_certificate.is_placeholder(found),
        }
        return [*words, *(mark for mark, applies in marks.items() if applies)]

    def left_out(self, kind: str, value: bytes) -> str:
        if kind == "label" and (known := re.match(_LABELS, value)):
            return f"'{known[0].decode()}' {hole(value[known.end() :])}".strip()
        if kind == "flag":  # whether a secret is the factory's
            return f"<{len(value)} flag>"
        if kind == "certificate":
            with suppress(Malformed):
                return hole(value, kind, *self._certificate(value))
        elif kind == "key":
            return hole(value, "public", *self._key(value, self._algorithm))
        elif kind == "fasc-n" and len(value) == fascn.SIZE:
            return hole(value, kind, "federal") if fascn.is_federal(value) else hole(value, kind)
        elif kind == "url" and not history.is_valid_url(value.decode("latin-1")):
            return hole(value)
        elif kind in ("url", "date", "exponent", "admin-key"):
            return hole(value, kind)
        return hole(value)

    def _element(self, element: Tlv, shape: Shape, simple: bool) -> str:
        value, rule = element.value, shape[element.tag]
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
        elements = [each for each in parts if isinstance(each, Tlv)]
        if len(elements) > 3 and not any(each.value for each in elements):  # as UTF-16 would be
            return hole(data, "elements")
        shown = []
        for is_known, run in groupby(
            parts, lambda each: isinstance(each, Tlv) and each.tag in shape
        ):
            listed = list(run)
            if is_known:
                shown += [self._element(e, shape, simple) for e in listed if isinstance(e, Tlv)]
            else:
                raw = b"".join(e.raw if isinstance(e, Tlv) else e for e in listed)
                has_elements = any(isinstance(e, Tlv) for e in listed)
                shown.append(hole(raw, "elements") if has_elements else hole(raw))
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
