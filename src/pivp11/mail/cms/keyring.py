"""Finds the key that a message was encrypted to, and looks no further than it must."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Protocol

from asn1crypto import x509

from pivp11.errors import Malformed
from pivp11.keys.asn1_guard import reading
from pivp11.keys.certificates.certificate import Certificate, Start
from pivp11.keys.digests import SHA1
from pivp11.keys.operations.padding import Oaep, Pkcs1Encryption
from pivp11.keys.public import PublicKey
from pivp11.mail.cms.envelope import Addressee, Recipient

NO_KEY = "No key here opens it."


class MailKey(Protocol):
    name: str  # a slot or a file
    public_key: PublicKey
    is_unattended: bool  # using it will ask nobody for anything

    @property
    def certificate(self) -> Certificate | Start: ...

    def stated_id(self) -> bytes:
        """The certificate's subjectKeyIdentifier, or empty. It may have to be read."""

    def decrypt(self, block: bytes, padding: Pkcs1Encryption | Oaep) -> bytes: ...

    def agree(self, peer: bytes) -> bytes: ...


class KeySource(Protocol):
    """Reaching one of its keys may cost reading a card, or a download."""

    def further(self, whole: bool) -> Iterator[MailKey]:
        """Those that it has not given yet; if `whole`, each with all of its certificate."""

    def doubt(self) -> str | None:
        """What could not be read, and so may hide a key."""


class NeedsAttention(Exception):
    """The key has yet to be found, or may need the user."""


def _same_name(left: bytes, right: bytes) -> bool:
    """Clients encode the issuer again, in another string type or case."""
    with suppress(Malformed), reading("the name"):
        return left == right or bool(x509.Name.load(left) == x509.Name.load(right))
    return False


class _Entry:
    def __init__(self, key: MailKey) -> None:
        self.key, certificate = key, key.certificate
        self._serial = certificate.serial_number
        # For a certificate without one, clients make an identifier in one of these two ways.
        self._made_ids = SHA1(certificate.key_bits), SHA1(certificate.spki)

    def is_named_by(self, wanted: Addressee) -> bool:
        if wanted.serial is None:
            is_made = wanted.key_id in self._made_ids
            return is_made or (bool(wanted.key_id) and wanted.key_id == self.key.stated_id())
        issuer = self.key.certificate.issuer
        return wanted.serial == self._serial and _same_name(wanted.issuer, issuer)


class Keyring:
    def __init__(self, keys: Iterable[MailKey], card: KeySource | None = None) -> None:
        self._known, self._card = [_Entry(key) for key in keys], card
        self._has_met_ids = False  # for which the start of a certificate is not enough

    def _entries(self) -> Iterator[_Entry]:
        yield from self._known
        for key in self._card.further(whole=self._has_met_ids) if self._card else ():
            self._known.append(_Entry(key))
            yield self._known[-1]

    def why_none(self) -> str:
        """After `find` has found nothing."""
        doubt = self._card and self._card.doubt()
        return f"No key that could be read opens it. {doubt}" if doubt else NO_KEY

    def find(self, recipients: Sequence[Recipient]) -> tuple[Recipient, MailKey] | None:
        self._has_met_ids |= any(each.addressee.serial is None for each in recipients)
        for entry in self._entries():
            for recipient in recipients:
                if entry.is_named_by(recipient.addressee):
                    return recipient, entry.key
        return None


class Unattended(Keyring):
    """For another thread. It finds what the keyring would, or raises NeedsAttention."""

    def __init__(self, keyring: Keyring) -> None:
        super().__init__(())
        self._known = keyring._known

    def find(self, recipients: Sequence[Recipient]) -> tuple[Recipient, MailKey]:
        found = super().find(recipients)
        if not (found and found[1].is_unattended):
            raise NeedsAttention
        return found
