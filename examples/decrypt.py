"""Decrypt an RSA-OAEP block with a current or retired key, using python-pkcs11.

    python examples/decrypt.py ID FILE

ID is the key's ID in `pivp11 status`. Make FILE with `openssl pkeyutl -encrypt -certin
-inkey CERT.pem -pkeyopt rsa_padding_mode:oaep -pkeyopt rsa_oaep_md:sha256`.
"""

import getpass
import os
import sys
from pathlib import Path

import pkcs11
from pkcs11 import MGF, Mechanism, ObjectClass

import pivp11

key_id, block = bytes.fromhex(sys.argv[1]), Path(sys.argv[2]).read_bytes()
token = next(iter(pkcs11.lib(pivp11.module_path()).get_tokens()))

with token.open(user_pin=os.environ.get("PIVP11_PIN") or getpass.getpass("PIN: ")) as session:
    key = session.get_key(ObjectClass.PRIVATE_KEY, id=key_id)
    oaep = (Mechanism.SHA256, MGF.SHA256, None)
    plain = key.decrypt(block, mechanism=Mechanism.RSA_PKCS_OAEP, mechanism_param=oaep)

sys.stdout.buffer.write(plain)
