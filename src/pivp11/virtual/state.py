"""What a virtual card remembers, and its file. docs/virtual-card.md gives the format."""

import json
import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pivp11.card.credential import PinRule, TouchRule
from pivp11.errors import BadInput
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.piv.admin.ciphers import DEFAULT, TDES
from pivp11.system import files, text

FORMAT = "pivp11 virtual card"
VERSION = 1
WARNING = "NOT FOR REAL SECRETS: this file holds its PINs and private keys in the clear."
_MAX_FILE = 1 << 22


@dataclass
class Secret:
    value: bytes = field(repr=False)
    limit: int = 3
    tries: int = 3


@dataclass
class StoredKey:
    pkcs8: bytes = field(repr=False)
    pin: PinRule = PinRule.ONCE
    touch: TouchRule = TouchRule.NEVER
    generated: bool = False
    by_finger: bool = False  # on a token with a sensor, a fingerprint stands in for the PIN

    @cached_property
    def key(self) -> SoftwareKey:
        return SoftwareKey.from_pkcs8(self.pkcs8)


@dataclass
class Likeness:
    """To the card of a self-test's report."""

    block: int = 256
    short_le: str = "obeyed"
    refuses_extended: bool = False
    select_ends_login: bool = False
    rules: dict[str, bytes] = field(default_factory=dict)  # a mark of 4 bytes, then the answer


@dataclass
class CardState:
    profile: str
    atr: bytes
    objects: dict[int, bytes] = field(default_factory=dict)  # whole GET DATA replies, by tag
    keys: dict[int, StoredKey] = field(default_factory=dict)
    secrets: dict[int, Secret] = field(default_factory=dict)
    cac: dict[bytes, dict[int, bytes]] = field(default_factory=dict)  # by AID, then object ID
    cvc: bytes = b""  # the certificate of key 04, on a card with secure messaging
    admin_algorithm: int = TDES
    admin_key: bytes = field(default=DEFAULT, repr=False)
    firmware: bytes = b""  # three bytes on a card with Yubico's extensions
    attestation_key: bytes = field(default=b"", repr=False)  # PKCS#8
    security_domain: dict[int, bytes] = field(default_factory=dict, repr=False)
    model: str = ""  # whose token it plays, if not a YubiKey of its firmware
    fips: bool = False  # over NFC it demands a secure channel
    finger: bytes = b""  # what lies on its sensor
    card_key: bytes = field(default=b"", repr=False)  # the symmetric 9E, after its algorithm
    like: Likeness | None = None
    serial: int = field(default_factory=lambda: 10_000_000 + int.from_bytes(os.urandom(3)))


def has_piv(profile: str) -> bool:
    return not profile.startswith(("cac-", "alt"))


def _dump_objects(objects: dict[int, bytes]) -> dict[str, str]:
    return {f"{tag:02X}": data.hex() for tag, data in objects.items()}


def _objects(dumped: dict[str, str], most: int) -> dict[int, bytes]:
    return {_number(int(tag, 16), most): bytes.fromhex(data) for tag, data in dumped.items()}


def dump(state: CardState) -> bytes:
    document = {
        "format": FORMAT,
        "version": VERSION,
        "warning": WARNING,
        "profile": state.profile,
        "atr": state.atr.hex(),
        "serial": state.serial,
        "firmware": state.firmware.hex(),
        "attestation_key": state.attestation_key.hex(),
        "security_domain": _dump_objects(state.security_domain),
        "model": state.model,
        "fips": state.fips,
        "finger": state.finger.hex(),
        "card_key": state.card_key.hex(),
        "cvc": state.cvc.hex(),
        "admin_key": {"algorithm": state.admin_algorithm, "value": state.admin_key.hex()},
        "secrets": {
            f"{reference:02X}": {
                "value": each.value.hex(),
                "limit": each.limit,
                "tries": each.tries,
            }
            for reference, each in state.secrets.items()
        },
        "keys": {
            f"{reference:02X}": {
                "pkcs8": each.pkcs8.hex(),
                "pin": each.pin.value,
                "touch": each.touch.value,
                "generated": each.generated,
                "by_finger": each.by_finger,
            }
            for reference, each in state.keys.items()
        },
        "objects": _dump_objects(state.objects),
        "cac": {aid.hex().upper(): _dump_objects(each) for aid, each in state.cac.items()},
    }
    if state.like:
        rules = {name: rule.hex() for name, rule in state.like.rules.items()}
        document["like"] = vars(state.like) | {"rules": rules}
    return json.dumps(document, indent=1).encode() + b"\n"


def _number(value: object, most: int) -> int:
    if type(value) is not int or not 0 <= value <= most:
        raise ValueError(f"{value!r:.20} is not a number from 0 to {most}")
    return value


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{value!r:.20} is not text")
    return value


def _likeness(dumped: Any) -> Likeness:
    rules = {name: bytes.fromhex(rule) for name, rule in dumped["rules"].items()}
    habits = bool(dumped["refuses_extended"]), bool(dumped["select_ends_login"])
    block = _number(dumped["block"], 0xFFFF) or 1
    return Likeness(block, _text(dumped["short_le"]), *habits, rules)


def _state(document: Any) -> CardState:
    return CardState(
        profile=_text(document["profile"]),
        atr=bytes.fromhex(document["atr"]),
        serial=_number(document["serial"], 0xFFFFFFFF),
        firmware=bytes.fromhex(document["firmware"]),
        attestation_key=bytes.fromhex(document.get("attestation_key", "")),
        security_domain=_objects(document.get("security_domain", {}), 0x1FFFF),
        model=_text(document.get("model", "")),
        fips=bool(document.get("fips")),
        finger=bytes.fromhex(document.get("finger", "")),
        card_key=bytes.fromhex(document.get("card_key", "")),
        like=_likeness(document["like"]) if "like" in document else None,
        cvc=bytes.fromhex(document["cvc"]),
        admin_algorithm=_number(document["admin_key"]["algorithm"], 0xFF),
        admin_key=bytes.fromhex(document["admin_key"]["value"]),
        secrets={
            int(reference, 16): Secret(
                bytes.fromhex(each["value"]),
                _number(each["limit"], 255),
                _number(each["tries"], 255),
            )
            for reference, each in document["secrets"].items()
        },
        keys={
            int(reference, 16): StoredKey(
                bytes.fromhex(each["pkcs8"]),
                PinRule(each["pin"]),
                TouchRule(each["touch"]),
                bool(each["generated"]),
                bool(each.get("by_finger")),
            )
            for reference, each in document["keys"].items()
        },
        objects=_objects(document["objects"], 0xFFFFFF),
        cac={bytes.fromhex(aid): _objects(each, 0xFFFF) for aid, each in document["cac"].items()},
    )


def parse(data: bytes, name: str = "The file") -> CardState:
    try:
        document = json.loads(text.decode(data))
        if document["format"] != FORMAT:
            raise ValueError("it has another format")
        if _number(document["version"], 1 << 16) > VERSION:
            raise BadInput(f"{name} was written by a newer pivp11; upgrade to open it.")
        return _state(document)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as problem:
        cause = f"it lacks {problem}" if isinstance(problem, KeyError) else str(problem)[:100]
        raise BadInput(
            f"{name} is not a virtual card ({cause}); make one with `pivp11 virtual create`."
        ) from None


def load(path: files.Location) -> CardState:
    try:
        return parse(files.read(path, _MAX_FILE), str(path))
    except OSError as problem:
        raise BadInput(f"The virtual card {path} cannot be read: {problem.strerror}.") from None


def save(state: CardState, path: files.Location) -> None:
    files.write(path, dump(state))
