"""pivp11 demo: uses the built library as any other program would, through python-pkcs11."""

import os
import tempfile
from email import message_from_bytes
from pathlib import Path
from typing import Any

import click
import pkcs11
from asn1crypto import cms
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7
from cryptography.hazmat.primitives.serialization import pkcs7
from pkcs11 import Attribute, Mechanism, ObjectClass

import pivp11
from pivp11.cli.output import say, table
from pivp11.virtual import state
from pivp11.virtual.issuer import Issuer

_LETTER = b"The budget is approved. Keep this for your records."


@click.command()
def demo() -> None:
    """Make a virtual card, then sign and open old mail with it through the library."""
    with tempfile.TemporaryDirectory() as folder:
        card = Path(folder, "card.json")
        state.save(Issuer(retired=3).issue(), card)
        os.environ.update(PIVP11_VIRTUAL_CARD=str(card), XDG_CACHE_HOME=folder)
        token = next(iter(pkcs11.lib(pivp11.module_path()).get_tokens()))
        with token.open(user_pin="123456") as session:
            listed = session.get_objects({Attribute.CLASS: ObjectClass.CERTIFICATE})
            found = {
                c[Attribute.ID]: x509.load_der_x509_certificate(c[Attribute.VALUE]) for c in listed
            }
            table(
                [(i.hex(), c.not_valid_after_utc.date()) for i, c in found.items()], ("ID", "Until")
            )
            signer: Any = session.get_key(ObjectClass.PRIVATE_KEY, id=b"\1")
            public = found[b"\1"].public_key()
            assert isinstance(public, rsa.RSAPublicKey)
            signature = signer.sign(b"hello", mechanism=Mechanism.SHA256_RSA_PKCS)
            public.verify(signature, b"hello", padding.PKCS1v15(), hashes.SHA256())
            say("Signed with key 9A, and the signature verifies.")
            builder = pkcs7.PKCS7EnvelopeBuilder().set_data(_LETTER).add_recipient(found[b"\7"])
            mail = message_from_bytes(builder.encrypt(serialization.Encoding.SMIME, []))
            envelope = cms.ContentInfo.load(mail.get_payload(decode=True))["content"].native
            wrapped = envelope["recipient_infos"][0]["encrypted_key"]
            retired: Any = session.get_key(ObjectClass.PRIVATE_KEY, id=b"\7")
            key = retired.decrypt(wrapped, mechanism=Mechanism.RSA_PKCS)
            body = envelope["encrypted_content_info"]
            iv = body["content_encryption_algorithm"]["parameters"]
            padded = (
                Cipher(algorithms.AES(key), modes.CBC(iv))
                .decryptor()
                .update(body["encrypted_content"])
            )
            unpadder = PKCS7(128).unpadder()
            say(f"Key 84: {(unpadder.update(padded) + unpadder.finalize()).decode()}")
