"""Print the card's certificates as PEM, or only the one with this ID, using python-pkcs11.

    python examples/read_certificates.py [ID]

It needs no PIN. ID is the key's ID in `pivp11 status`.
"""

import ssl
import sys

import pkcs11
from pkcs11 import Attribute, ObjectClass

import pivp11

wanted = {Attribute.CLASS: ObjectClass.CERTIFICATE}
if sys.argv[1:]:
    wanted[Attribute.ID] = bytes.fromhex(sys.argv[1])
token = next(iter(pkcs11.lib(pivp11.module_path()).get_tokens()))

with token.open() as session:
    for certificate in list(session.get_objects(wanted)):
        print(f"{certificate[Attribute.ID].hex()}: {certificate[Attribute.LABEL]}")
        print(ssl.DER_cert_to_PEM_cert(certificate[Attribute.VALUE]), end="")
