"""PIV key references, their certificates' containers, roles and algorithm identifiers."""

from pivp11.card.credential import KeySlot, PinRule
from pivp11.containers import ARC, Container
from pivp11.errors import Unsupported
from pivp11.keys.private import Usage
from pivp11.keys.public import PublicKey

FIRST_RETIRED = 0x82
RETIRED_COUNT = 20
ADMIN_KEY = 0x9B

# SP 800-78-5, table 9; the last three are Yubico's.
ALGORITHM_IDS = {
    "RSA-1024": 0x06,
    "RSA-2048": 0x07,
    "RSA-3072": 0x05,
    "P-256": 0x11,
    "P-384": 0x14,
    "RSA-4096": 0x16,
    "Ed25519": 0xE0,
    "X25519": 0xE1,
}
ALGORITHM_NAMES = {identifier: name for name, identifier in ALGORITHM_IDS.items()}


def _main(name: str, title: str, number: int, label: str) -> KeySlot:
    labels = f"{label} key", f"{label} pubkey", f"Certificate for {title}"
    return KeySlot(name, title, bytes([number]), *labels)


def _retired(number: int) -> KeySlot:
    label = f"Retired KEY MAN {number}"
    return KeySlot(
        name=f"{FIRST_RETIRED + number - 1:02X}",
        title=f"Retired Key {number}",
        id=bytes.fromhex(f"{number + 4:02}"),  # OpenSC reads the decimal digits as hex
        private_label=label,
        public_label=label,
        certificate_label=f"Retired Certificate for Key Management {number}",
    )


AUTHENTICATION = _main("9A", "PIV Authentication", 1, "PIV AUTH")
SIGNATURE = _main("9C", "Digital Signature", 2, "SIGN")
KEY_MANAGEMENT = _main("9D", "Key Management", 3, "KEY MAN")
CARD_AUTHENTICATION = _main("9E", "Card Authentication", 4, "CARD AUTH")
MAIN = (AUTHENTICATION, SIGNATURE, KEY_MANAGEMENT, CARD_AUTHENTICATION)
RETIRED = tuple(_retired(number) for number in range(1, RETIRED_COUNT + 1))
ALL = MAIN + RETIRED
BY_NAME = {slot.name: slot for slot in ALL}


def _container(slot: KeySlot, identifier: int, tag: int, oid_end: str) -> Container:
    label = slot.certificate_label.replace("Certificate", "X.509 Certificate", 1)
    return Container(label, identifier, tag, ARC + oid_end)


CERTIFICATES = {
    AUTHENTICATION: _container(AUTHENTICATION, 0x0101, 0x5FC105, "2.1.1"),
    SIGNATURE: _container(SIGNATURE, 0x0100, 0x5FC10A, "2.1.0"),
    KEY_MANAGEMENT: _container(KEY_MANAGEMENT, 0x0102, 0x5FC10B, "2.1.2"),
    CARD_AUTHENTICATION: _container(CARD_AUTHENTICATION, 0x0500, 0x5FC101, "2.5.0"),
    **{
        slot: _container(slot, 0x1000 + number, 0x5FC10C + number, f"2.16.{number}")
        for number, slot in enumerate(RETIRED, 1)
    },
}


def reference(slot: KeySlot) -> int:
    return int(slot.name, 16)


def default_pin_rule(slot: KeySlot) -> PinRule:
    return {SIGNATURE: PinRule.ALWAYS, CARD_AUTHENTICATION: PinRule.NEVER}.get(slot, PinRule.ONCE)


def federal_role(slot: KeySlot) -> Usage:
    """As in OpenSC, where RSA keys 9A and 9C also decrypt: smart card logon relies on it."""
    if slot in (AUTHENTICATION, SIGNATURE):
        return Usage.SIGN | Usage.DECRYPT
    return Usage.SIGN if slot == CARD_AUTHENTICATION else Usage.DECRYPT | Usage.DERIVE


def algorithm_id(key: PublicKey) -> int:
    name = f"RSA-{key.size * 8}" if key.exponent else key.algorithm
    if name not in ALGORITHM_IDS:
        raise Unsupported(f"PIV has no algorithm identifier for {key.algorithm}.")
    return ALGORITHM_IDS[name]
