"""Finds the key that a message was encrypted to, and looks no further than it must."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Protocol

from asn1crypto import x509

from pivp11.errors import Malformed
from pivp11.keys.certificate import Certificate
from pivp11.keys.der import reading
from pivp11.keys.digests import SHA1
from pivp11.keys.padding import Oaep, Pkcs1Encryption
from pivp11.keys.public import PublicKey
from pivp11.mail.cms.envelope import Addressee, Recipient


class MailKey(Protocol):
    name: str  # a slot or a file
    certificate: Certificate
    public_key: PublicKey

    def decrypt(self, block: bytes, padding: Pkcs1Encryption | Oaep) -> bytes: ...

    def agree(self, peer: bytes) -> bytes: ...


def _key_ids(certificate: Certificate) -> set[bytes]:
    # For a certificate without one, clients make an identifier in one of these two ways.
    made = {SHA1(certificate.key_bits), SHA1(certificate.spki)}
    return made | {certificate.key_id} - {b""}


def _same_name(left: bytes, right: bytes) -> bool:
    """Clients encode the issuer again, in another string type or case."""
    with suppress(Malformed), reading("the name"):
        return left == right or bool(x509.Name.load(left) == x509.Name.load(right))
    return False


class _Entry:
    def __init__(self, key: MailKey) -> None:
        self.key = key
        self._serial, self._key_ids = key.certificate.serial_number, _key_ids(key.certificate)

    def is_named_by(self, wanted: Addressee) -> bool:
        if wanted.serial is None:
            return wanted.key_id in self._key_ids
        issuer = self.key.certificate.issuer
        return wanted.serial == self._serial and _same_name(wanted.issuer, issuer)


class Keyring:
    def __init__(self, keys: Iterable[MailKey]) -> None:
        """`keys` is read lazily: reaching a key may cost reading a card, or a download."""
        self._unread = iter(keys)
        self._known: list[_Entry] = []

    def _entries(self) -> Iterator[_Entry]:
        yield from self._known
        for key in self._unread:
            self._known.append(_Entry(key))
            yield self._known[-1]

    def find(self, recipients: Sequence[Recipient]) -> tuple[Recipient, MailKey] | None:
        for entry in self._entries():
            for recipient in recipients:
                if entry.is_named_by(recipient.addressee):
                    return recipient, entry.key
        return None
