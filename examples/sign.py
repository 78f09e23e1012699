"""Sign a file with the card, using python-pkcs11.

    python examples/sign.py FILE [ID] > FILE.sig

ID is the key's ID in `pivp11 status`. Without it, this takes the card's signature key, or else
key 9A, which is the one that `pivp11 token init` makes. With the Debian package, start the line
with `PYTHONPATH=/usr/lib/pivp11 python3`. To check an RSA or ECDSA signature:

    pivp11 export public-key 9A -o key.pem    # or 9C
    openssl dgst -sha256 -verify key.pem -signature FILE.sig FILE
"""

import getpass
import os
import sys
from pathlib import Path

import pkcs11
from pkcs11 import Attribute, KeyType, Mechanism, ObjectClass
from pkcs11.util.ec import encode_ecdsa_signature

import pivp11

if len(sys.argv) not in (2, 3):
    sys.exit(__doc__)
data = Path(sys.argv[1]).read_bytes()
wanted = sys.argv[2:] or ["02", "0002", "01"]  # 9C, a CAC's e-mail signature key, 9A
token = next(iter(pkcs11.lib(pivp11.module_path()).get_tokens()), None)
if token is None:
    sys.exit("No card was found. Try `pivp11 doctor`.")

with token.open(user_pin=os.environ.get("PIVP11_PIN") or getpass.getpass("PIN: ")) as session:
    signing = {Attribute.CLASS: ObjectClass.PRIVATE_KEY, Attribute.SIGN: True}
    keys = {key.id.hex(): key for key in session.get_objects(signing)}
    key = next((keys[name] for name in wanted if name in keys), None)
    if key is None:
        sys.exit(f"The card has no signing key with ID {' or '.join(wanted)}.")
    print(f"Signing with {key.label}.", file=sys.stderr)

    # A login covers one signature with 9C. For each further one, pass pin= to sign().
    if key.key_type == KeyType.RSA:
        signature = key.sign(data, mechanism=Mechanism.SHA256_RSA_PKCS)
    elif key.key_type == KeyType.EC:
        signature = encode_ecdsa_signature(key.sign(data, mechanism=Mechanism.ECDSA_SHA256))
    else:
        signature = key.sign(data, mechanism=Mechanism.EDDSA)

sys.stdout.buffer.write(signature)
