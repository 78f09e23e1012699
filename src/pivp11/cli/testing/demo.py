"""pivp11 demo: uses the built library as any other program would, through python-pkcs11."""

import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import pkcs11
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.serialization import pkcs7
from pkcs11 import Attribute, Mechanism, ObjectClass

import pivp11
from pivp11.cli.common.output import say, table
from pivp11.errors import Error
from pivp11.keys.certificates import certificate
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.operations.padding import Oaep, Pkcs1Encryption
from pivp11.mail.cms.keyring import Keyring
from pivp11.mail.mime import entities
from pivp11.mail.opening.message import Opener
from pivp11.virtual import state
from pivp11.virtual.issuing.issuer import Issuer

_LETTER = b"Content-Type: text/plain\r\n\r\nThe budget is approved. Keep this for your records.\r\n"
_OLDEST = b"\x07"


@dataclass
class _LibraryKey:
    """A MailKey that works through PKCS#11."""

    name: str
    certificate: Certificate
    handle: Any
    is_unattended: bool = False

    def __post_init__(self) -> None:
        self.public_key = self.certificate.public_key

    def stated_id(self) -> bytes:
        return self.certificate.key_id

    def decrypt(self, block: bytes, padding: Pkcs1Encryption | Oaep) -> bytes:
        return padding.remove(self.handle.decrypt(block, mechanism=Mechanism.RSA_X_509)).checked()

    def agree(self, peer: bytes) -> bytes:
        raise Error("The demo card has only RSA keys.")


def _keys(session: Any) -> Iterator[_LibraryKey]:
    for key in list(session.get_objects({Attribute.CLASS: ObjectClass.PRIVATE_KEY})):
        (found,) = session.get_objects(
            {Attribute.CLASS: ObjectClass.CERTIFICATE, Attribute.ID: key.id}
        )
        yield _LibraryKey(key.label, certificate.parse(found[Attribute.VALUE]), key)


def _sign(key: _LibraryKey) -> None:
    signature = key.handle.sign(b"hello", mechanism=Mechanism.SHA256_RSA_PKCS)
    public = x509.load_der_x509_certificate(key.certificate.der).public_key()
    assert isinstance(public, rsa.RSAPublicKey)
    public.verify(signature, b"hello", padding.PKCS1v15(), hashes.SHA256())
    say(f"Signed with {key.name}, and the signature verifies.")


def _open_old_mail(keys: list[_LibraryKey]) -> None:
    old = next(key.certificate for key in keys if key.handle.id == _OLDEST)
    builder = pkcs7.PKCS7EnvelopeBuilder().set_data(_LETTER)
    builder = builder.add_recipient(x509.load_der_x509_certificate(old.der))
    outcome = Opener(Keyring(keys)).open(builder.encrypt(serialization.Encoding.SMIME, []))
    if outcome.failures:
        raise Error(outcome.failures[0].cause)
    say(f"Opened mail to a certificate that expired on {old.not_after}, with {outcome.keys[0]}:")
    say(f"  {bytes(entities.parse(bytes(outcome.result or b'')).body).decode().strip()}")


@click.command(short_help="Try the library on a virtual card.", epilog="Example: pivp11 demo")
@click.option(
    "--card", type=click.Choice(["piv", "cac", "yubikey"]), default="piv", show_default=True
)
def demo(card: str) -> None:
    """Make a virtual card, then sign and open old mail with it through the library."""
    with tempfile.TemporaryDirectory() as folder:
        path, settings = Path(folder, "card.json"), Path(folder, "config.toml")
        state.save(Issuer(card, retired=3).issue(), path)
        settings.write_text("cache = false")
        os.environ.update(PIVP11_VIRTUAL_CARD=str(path), PIVP11_CONFIG=str(settings))
        token = next(iter(pkcs11.lib(pivp11.module_path()).get_tokens()))
        with token.open(user_pin="123456") as session:
            keys = list(_keys(session))
            say(f"A virtual card for {token.label} shows these keys through the library:")
            say()
            rows = (
                (k.handle.id.hex(), k.name, k.public_key.algorithm, k.certificate.not_after)
                for k in keys
            )
            table(rows, ("ID", "Key", "Algorithm", "Valid until"))
            say()
            _sign(keys[0])
            for key in keys:
                if len(key.handle.id) == 2:  # on the CAC side only
                    _sign(key)
            _open_old_mail(keys)
