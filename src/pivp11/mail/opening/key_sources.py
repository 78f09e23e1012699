"""Keys for mail: those on a card, and those recovered from escrow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from threading import current_thread, main_thread

from cryptography.hazmat.primitives.asymmetric import padding as rsa_padding
from cryptography.hazmat.primitives.asymmetric import rsa

from pivp11.card.credential import Credential, KeySlot, PinRule, TouchRule
from pivp11.card.problems import noting
from pivp11.errors import BadInput, BadPadding, ContactRequired, NetworkError
from pivp11.keys.certificates.certificate import Certificate, Start
from pivp11.keys.operations import crypto
from pivp11.keys.operations.padding import Oaep, Pkcs1Encryption
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.keys.private import PrivateKey
from pivp11.keys.public import PublicKey
from pivp11.mail.cms.keyring import MailKey
from pivp11.manage.retired import offcard_import
from pivp11.manage.steps.key_trials import Unlock
from pivp11.piv.offcard_store import replaced
from pivp11.piv.standard import slots
from pivp11.token.survey import key_history
from pivp11.token.token import Token

_REPLACED = "Replaced certificates"


@dataclass
class _CardKey:
    """A MailKey on the card, which offers only the raw operation."""

    name: str
    certificate: Certificate | Start
    public_key: PublicKey
    unlocked: Callable[[], PrivateKey]
    read_whole: Callable[[], Certificate | None]  # where there is only a Start
    asks_once: bool  # for a PIN, and never for a touch
    is_unattended: bool = False

    def stated_id(self) -> bytes:
        whole = self.read_whole() if isinstance(self.certificate, Start) else self.certificate
        return whole.key_id if whole else b""

    def _used(self, result: bytes) -> bytes:
        self.is_unattended = self.asks_once
        return result

    def decrypt(self, block: bytes, padding: Pkcs1Encryption | Oaep) -> bytes:
        return self._used(crypto.decrypt(self.unlocked(), block, padding))

    def agree(self, peer: bytes) -> bytes:
        return self._used(crypto.agree(self.unlocked(), peer))


class EscrowKey:
    """A MailKey from a file. Its RSA is cryptography's, padding and all."""

    def __init__(self, name: str, certificate: Certificate, key: SoftwareKey) -> None:
        self.name, self.certificate, self.public_key = name, certificate, key.public_key
        self._key, self.is_unattended = key, True

    def stated_id(self) -> bytes:
        return self.certificate.key_id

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
        return crypto.agree(self._key, peer)


class CardKeys:
    """The likeliest first. Off-card certificates are fetched only when all the rest are spent."""

    def __init__(
        self, token: Token, unlock: Unlock, offline: bool, warn: Callable[[str], None]
    ) -> None:
        self._token, self._unlock, self._offline, self._warn = token, unlock, offline, warn
        unlikely = (slots.AUTHENTICATION, slots.SIGNATURE, slots.CARD_AUTHENTICATION)
        self._unread = sorted(token.slots, key=unlikely.__contains__)
        self._lacking: list[KeySlot] = []
        self._certified: set[str] = set()  # whatever else is unread there hides no key
        self._rest: Iterator[MailKey] = iter(())

    def further(self, whole: bool) -> Iterator[MailKey]:
        for slot in list(self._unread):
            key = self._in_slot(slot, whole)
            if key or self._token.is_settled(slot):  # or the next message asks again
                self._unread.remove(slot)
                self._rest = self._under_other_certificates()
                if key:
                    yield key
                else:
                    self._lacking.append(slot)
        for key in self._rest:  # `yield from` would close it when a search ends early
            yield key

    def doubt(self) -> str | None:
        problems = self._token.problems
        name = next((each for each in problems.unread if each not in self._certified), None)
        return name and f"{name} could not be read ({problems[name]}); try again."

    def _key(self, credential: Credential, certificate: Certificate | Start) -> MailKey:
        def unlocked() -> PrivateKey:
            # Another thread must not ask for the PIN again, after the main one has had it refused.
            if credential.pin is not PinRule.NEVER and current_thread() is main_thread():
                self._unlock()
            return self._token.key(credential)

        def read_whole() -> Certificate | None:
            found = self._read(credential.slot)
            return found.certificate if found else None

        may_ask = credential.any_policy or credential.touch is not TouchRule.NEVER
        asks_once = not may_ask and credential.pin is not PinRule.ALWAYS
        name, key = credential.slot.name, certificate.public_key
        return _CardKey(name, certificate, key, unlocked, read_whole, asks_once)

    def _in_slot(self, slot: KeySlot, whole: bool) -> MailKey | None:
        token, piv = self._token, None if whole else self._token.piv
        if piv and slot in slots.RETIRED and (sketch := token.on(piv, partial(piv.sketch, slot))):
            return self._key(sketch[1], sketch[0])
        found = self._read(slot)
        return self._key(found, found.certificate) if found and found.certificate else None

    def _read(self, slot: KeySlot) -> Credential | None:
        found = self._token.credential(slot)
        if not (found and found.certificate and found.public_key):
            return None
        self._certified.add(slot.problem)
        return found

    def _replaced(self) -> Iterator[Certificate]:
        problems = self._token.main.problems
        problems.forget(_REPLACED)
        with noting(problems, _REPLACED):
            yield from replaced()

    def _under_other_certificates(self) -> Iterator[MailKey]:
        token = self._token
        for certificate in self._replaced():
            for credential in token.credentials():
                if credential.public_key and certificate.certifies(credential.public_key):
                    yield self._key(credential, certificate)
        if token.login.pin.remedy:
            self._warn(str(ContactRequired(token.login.pin.remedy)))
        known = key_history(token)
        missing = [slot for slot in self._lacking if known and slot in known.off_card_slots]
        if missing and self._offline:
            self._warn("Some retired keys lack their certificate; run `pivp11 history fetch`.")
        elif missing:
            try:
                offcard_import.fetch(token)
            except (NetworkError, BadInput) as problem:
                self._warn(str(problem))
            yield from filter(None, (self._in_slot(slot, whole=True) for slot in missing))
