"""Sign a file with the card's digital signature key (9C), using python-pkcs11.

    python examples/sign.py FILE > FILE.sig

Check it with `openssl dgst -sha256 -verify KEY.pem -signature FILE.sig FILE`.
"""

import getpass
import os
import sys
from pathlib import Path

import pkcs11
from pkcs11 import KeyType, Mechanism, ObjectClass
from pkcs11.util.ec import encode_ecdsa_signature

import pivp11

data = Path(sys.argv[1]).read_bytes()
token = next(iter(pkcs11.lib(pivp11.module_path()).get_tokens()))

with token.open(user_pin=os.environ.get("PIVP11_PIN") or getpass.getpass("PIN: ")) as session:
    # A login covers one signature with 9C. For each further one, pass pin= to sign().
    key = session.get_key(ObjectClass.PRIVATE_KEY, label="SIGN key")
    if key.key_type == KeyType.RSA:
        signature = key.sign(data, mechanism=Mechanism.SHA256_RSA_PKCS)
    else:
        signature = encode_ecdsa_signature(key.sign(data, mechanism=Mechanism.ECDSA_SHA256))

sys.stdout.buffer.write(signature)
