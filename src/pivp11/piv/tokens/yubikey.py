"""Yubico's additions to PIV, which other tokens have taken up."""

from enum import IntEnum

from pivp11.card.credential import PinRule, TouchRule
from pivp11.errors import Malformed, Unsupported
from pivp11.iso7816 import tlv
from pivp11.keys.public import KeyKind, PublicKey, rsa_key
from pivp11.piv.standard.slots import ALGORITHM_NAMES
from pivp11.system.record import Record

ADMIN_DATA, ATTESTATION_CERTIFICATE = 0x5FFF00, 0x5FFF01
FACTORY_PIN, FACTORY_PUK = b"123456", b"12345678"
SENSOR = 0x96  # a YubiKey Bio's, under the standard's reference for a first finger
TOUCH_SECONDS = 5  # no card takes this long to refuse, unless it was waiting for a finger
PROTECTED_DATA = 0x88  # in Printed Information, where it holds the management key
ALGORITHM, POLICY, ORIGIN, PUBLIC_KEY, IS_DEFAULT, TRIES = range(1, 7)  # in metadata
PIN_POLICY, TOUCH_POLICY = 0xAA, 0xAB
PIN_RULES = {1: PinRule.NEVER, 2: PinRule.ONCE, 3: PinRule.ALWAYS}
TOUCH_RULES = {1: TouchRule.NEVER, 2: TouchRule.ALWAYS, 3: TouchRule.CACHED}
PIN_CODES: dict[PinRule | None, int] = {rule: code for code, rule in PIN_RULES.items()}
TOUCH_CODES: dict[TouchRule | None, int] = {rule: code for code, rule in TOUCH_RULES.items()}
FINGER_RULES = {4: PinRule.ONCE, 5: PinRule.ALWAYS}  # a Bio's; the PIN stands in for the finger
PIN_POLICIES = {rule.value: code for code, rule in PIN_RULES.items()}  # by ykman's names
PIN_POLICIES |= {f"match-{rule.value}": code for code, rule in FINGER_RULES.items()}
SECRET_TAGS = {KeyKind.ED25519: 0x07, KeyKind.X25519: 0x08}  # in an import


class YubicoIns(IntEnum):
    MOVE_KEY = 0xF6
    GET_METADATA = 0xF7
    GET_SERIAL = 0xF8
    ATTEST = 0xF9
    SET_PIN_RETRIES = 0xFA
    RESET = 0xFB
    GET_VERSION = 0xFD
    IMPORT_KEY = 0xFE
    SET_MANAGEMENT_KEY = 0xFF


class KeyMetadata(Record):
    public_key: PublicKey
    pin: PinRule | None
    touch: TouchRule
    generated: bool


def parse_public_key(algorithm: int, template: bytes) -> PublicKey:
    """The content of a 7F49 template (SP 800-73-4 part 2, section 3.3.2)."""
    name = ALGORITHM_NAMES.get(algorithm)
    if name is None:
        raise Unsupported(f"Keys with PIV algorithm {algorithm:02X} are not supported.")
    if name.startswith("RSA"):
        return rsa_key(tlv.find(template, 0x81), tlv.find(template, 0x82))
    return PublicKey(KeyKind(name), tlv.find(template, 0x86))


def parse_metadata(data: bytes) -> KeyMetadata:
    fields = tlv.fields(data)
    algorithm, policy = fields.get(ALGORITHM, b""), fields.get(POLICY, b"")
    if len(algorithm) != 1 or len(policy) != 2:
        raise Malformed("the key's metadata lacks its algorithm or policy")
    return KeyMetadata(
        public_key=parse_public_key(algorithm[0], tlv.find(data, PUBLIC_KEY)),
        pin=(PIN_RULES | FINGER_RULES).get(policy[0]),
        touch=TOUCH_RULES.get(policy[1], TouchRule.NEVER),
        generated=fields.get(ORIGIN) in (b"\1", b"\0"),  # the second is PivApplet's
    )
