"""What a card application yields: keys with their certificates and rules."""

from enum import Enum

from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.private import CAPABILITIES, Usage
from pivp11.keys.public import PublicKey
from pivp11.system.record import Record

_KEY_USAGE = {
    "digital_signature": Usage.SIGN,
    "non_repudiation": Usage.SIGN,
    "key_cert_sign": Usage.SIGN,
    "crl_sign": Usage.SIGN,
    # Home-made certificates often give an EC key the RSA bit.
    "key_encipherment": Usage.DECRYPT | Usage.DERIVE,
    "data_encipherment": Usage.DECRYPT,
    "key_agreement": Usage.DERIVE,
}


class PinRule(Enum):
    NEVER = "never"
    ONCE = "once"
    ALWAYS = "always"


class TouchRule(Enum):
    NEVER = "never"
    ALWAYS = "always"
    CACHED = "cached"


class KeySlot(Record):
    """A place for a key. The ID and labels are OpenSC's, so that saved URIs carry over."""

    name: str  # as users write it: 9A, 82, CAC1
    title: str
    id: bytes
    private_label: str
    public_label: str
    certificate_label: str

    @property
    def problem(self) -> str:
        """Its name among a card's problems."""
        return f"Key {self.name}"


class Credential(Record):
    slot: KeySlot
    public_key: PublicKey | None  # None if there is a certificate but no key that we can use
    certificate: Certificate | None
    usage: Usage
    pin: PinRule
    touch: TouchRule = TouchRule.NEVER
    off_card: bool = False  # the certificate comes from the local store
    has_placeholder: bool = False  # on the card, where a certificate would be
    generated: bool | None = None  # on the card, as opposed to imported; None if it cannot say
    any_policy: bool = False  # `pin` and `touch` are only the slot's defaults, on a token


def certified_usage(key: PublicKey, certificate: Certificate | None) -> Usage:
    """What the certificate allows; without a word from it, all that the algorithm can do."""
    allowed = Usage(0)
    for name in (certificate and certificate.key_usage) or ():
        allowed |= _KEY_USAGE.get(name, Usage(0))
    return allowed & CAPABILITIES[key.kind] or CAPABILITIES[key.kind]
