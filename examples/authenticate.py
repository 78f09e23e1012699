"""Have the card sign a nonce with its authentication key, and check it, using python-pkcs11.

    python examples/authenticate.py

This shows that the card has the key of its certificate. Whether to trust that certificate is
another question, which `pivp11 verify` answers.
"""

import getpass
import os

import pkcs11
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding
from pkcs11 import Attribute, KeyType, Mechanism, ObjectClass
from pkcs11.util.ec import encode_ecdsa_signature

import pivp11

token = next(iter(pkcs11.lib(pivp11.module_path()).get_tokens()))
# Key 9A. On a CAC with no PIV application, the e-mail signature key stands for it.
key_id = b"\1" if token.model == "PIV" else b"\0\2"
nonce = os.urandom(32)

with token.open(user_pin=os.environ.get("PIVP11_PIN") or getpass.getpass("PIN: ")) as session:
    (stored,) = session.get_objects(
        {Attribute.CLASS: ObjectClass.CERTIFICATE, Attribute.ID: key_id}
    )
    certificate = x509.load_der_x509_certificate(stored[Attribute.VALUE])
    key = session.get_key(ObjectClass.PRIVATE_KEY, id=key_id)
    if key.key_type == KeyType.RSA:
        signature = key.sign(nonce, mechanism=Mechanism.SHA256_RSA_PKCS)
        certificate.public_key().verify(signature, nonce, padding.PKCS1v15(), hashes.SHA256())
    else:
        signature = encode_ecdsa_signature(key.sign(nonce, mechanism=Mechanism.ECDSA_SHA256))
        certificate.public_key().verify(signature, nonce, ec.ECDSA(hashes.SHA256()))

print(f"The card holds the key of {certificate.subject.rfc4514_string()!r}")
