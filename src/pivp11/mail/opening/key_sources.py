"""Keys for mail: those on a card, and those recovered from escrow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric import padding as rsa_padding
from cryptography.hazmat.primitives.asymmetric import rsa

from pivp11.card.credential import Credential, KeySlot, PinRule
from pivp11.errors import BadInput, BadPadding, ContactRequired, NetworkError
from pivp11.keys import operations
from pivp11.keys.certificate import Certificate
from pivp11.keys.padding import Oaep, Pkcs1Encryption
from pivp11.keys.private import PrivateKey
from pivp11.keys.public import PublicKey
from pivp11.keys.software import SoftwareKey
from pivp11.mail.cms.keyring import MailKey
from pivp11.manage.retired import offcard
from pivp11.manage.steps.possession import Unlock
from pivp11.piv.offcard import replaced
from pivp11.piv.standard import slots
from pivp11.token.survey import key_history
from pivp11.token.token import Token


@dataclass
class RawKey:
    """A MailKey over a key that offers only the raw operation."""

    name: str
    certificate: Certificate
    public_key: PublicKey
    unlocked: Callable[[], PrivateKey]

    def decrypt(self, block: bytes, padding: Pkcs1Encryption | Oaep) -> bytes:
        return operations.decrypt(self.unlocked(), block, padding)

    def agree(self, peer: bytes) -> bytes:
        return operations.agree(self.unlocked(), peer)


class EscrowKey:
    """A MailKey from a file. Its RSA is cryptography's, padding and all."""

    def __init__(self, name: str, certificate: Certificate, key: SoftwareKey) -> None:
        self.name, self.certificate, self.public_key = name, certificate, key.public_key
        self._key = key

    def decrypt(self, block: bytes, padding: Pkcs1Encryption | Oaep) -> bytes:
        scheme: rsa_padding.AsymmetricPadding = rsa_padding.PKCS1v15()
        if isinstance(padding, Oaep):
            mask = rsa_padding.MGF1(padding.mask.algorithm)
            scheme = rsa_padding.OAEP(mask, padding.digest.algorithm, padding.label or None)
        assert isinstance(self._key.key, rsa.RSAPrivateKey)
        try:
            return self._key.key.decrypt(block, scheme)
        except ValueError:
            raise BadPadding from None

    def agree(self, peer: bytes) -> bytes:
        return operations.agree(self._key, peer)


def _raw_key(
    token: Token, credential: Credential, certificate: Certificate, unlock: Unlock
) -> MailKey:
    def unlocked() -> PrivateKey:
        if credential.pin is not PinRule.NEVER:
            unlock()
        return token.key(credential)

    return RawKey(credential.slot.name, certificate, certificate.public_key, unlocked)


def _card_key(token: Token, slot: KeySlot, unlock: Unlock) -> MailKey | None:
    credential = token.credential(slot)
    if credential and credential.certificate and credential.public_key:
        return _raw_key(token, credential, credential.certificate, unlock)
    return None


def card_keys(
    token: Token, unlock: Unlock, offline: bool, warn: Callable[[str], None]
) -> Iterator[MailKey]:
    """The likeliest first. Off-card certificates are fetched only when all the rest are spent."""
    unlikely = (slots.AUTHENTICATION, slots.SIGNATURE, slots.CARD_AUTHENTICATION)
    lacking = []
    for slot in sorted(token.slots, key=unlikely.__contains__):
        if key := _card_key(token, slot, unlock):
            yield key
        else:
            lacking.append(slot)
    for certificate in replaced():
        for credential in token.credentials():
            if credential.public_key and certificate.certifies(credential.public_key):
                yield _raw_key(token, credential, certificate, unlock)
    if token.login.pin.remedy:
        warn(str(ContactRequired(token.login.pin.remedy)))
    known = key_history(token)
    missing = [slot for slot in lacking if known and slot in known.off_card_slots]
    if missing and offline:
        warn("Some retired keys lack their certificate; run `pivp11 history fetch`.")
    elif missing:
        try:
            offcard.fetch(token)
        except (NetworkError, BadInput) as problem:
            warn(str(problem))
        yield from filter(None, (_card_key(token, slot, unlock) for slot in missing))
