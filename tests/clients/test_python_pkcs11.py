import sys
from pathlib import Path

import pytest

from pivp11.piv.standard import slots
from support import cards
from support.tools import PIN, ROOT, cli, openssl, python, run

DEFAULTS = """
import atexit, pkcs11, pivp11
from pkcs11 import Attribute, ObjectClass
library = pkcs11.lib(pivp11.module_path())
token = library.get_token()
with token.open() as session:
    signature = session.get_key(ObjectClass.PRIVATE_KEY, id=b"\\4").sign(b"data")
    assert session.get_key(ObjectClass.PUBLIC_KEY, id=b"\\4").verify(b"data", signature)
session = token.open(user_pin="123456")
key, public = (session.get_key(kind, id=b"\\2") for kind in (3, 2))
assert public.verify(b"one", key.sign(b"one"))
assert public.verify(b"two", key.sign(b"two", pin="123456"))
key, public = (session.get_key(kind, id=b"\\3") for kind in (3, 2))
assert key.decrypt(public.encrypt(b"secret")) == b"secret"
assert len(list(session.get_objects({Attribute.ID: b"\\2"}))) == 3
print("done")
"""


def test_python_pkcs11_works_with_its_defaults(embed):
    issuer = cards.new_issuer()
    state = issuer.issue()
    issuer.add_key(state, slots.CARD_AUTHENTICATION, "P-256")
    embed(state)
    done = python(DEFAULTS)
    assert (done.out, done.err) == ("done\n", "")


def test_finalize_twice_and_after_python_has_gone(embed):
    embed()
    done = python("""
import ctypes
from support.p11 import Module
module = Module().start()
assert [module.code("Finalize", None) for _ in "12"] == ["OK", "CRYPTOKI_NOT_INITIALIZED"]
module.start().open(login=True)
for late in (module.library.C_Finalize, module.library.C_CloseAllSessions):
    assert ctypes.CDLL(None)["__cxa_atexit"](late, None, None) == 0
""")
    assert done.err == ""


@pytest.mark.parametrize("algorithm", ["RSA-2048", "P-256"])
def test_sign_example(embed, algorithm):
    embed(cards.issue(algorithm=algorithm))
    Path("file").write_text("hello")
    done = run(sys.executable, ROOT / "examples/sign.py", "file", env={"PIVP11_PIN": PIN})
    Path("file.sig").write_bytes(done.stdout)
    cli("export", "public-key", "9c", "-o", "key.pem")
    assert (
        "OK"
        in openssl("dgst", "-sha256", "-verify", "key.pem", "-signature", "file.sig", "file").out
    )


def test_decrypt_example(embed):
    embed(cards.issue(retired=2))
    cli("export", "certificate", "83", "-o", "old.pem")
    options = "-pkeyopt", "rsa_padding_mode:oaep", "-pkeyopt", "rsa_oaep_md:sha256"
    openssl(
        "pkeyutl",
        "-encrypt",
        "-certin",
        "-inkey",
        "old.pem",
        *options,
        "-out",
        "block",
        stdin=b"old",
    )
    done = run(sys.executable, ROOT / "examples/decrypt.py", "06", "block", env={"PIVP11_PIN": PIN})
    assert done.out == "old"


def test_session_keys_with_the_librarys_defaults(embed):
    embed()
    done = python("""
import pkcs11, pivp11
from pkcs11 import Attribute, KeyType, ObjectClass
session = pkcs11.lib(pivp11.module_path()).get_token().open(user_pin="123456")
key = session.generate_key(KeyType.AES, 256, template={Attribute.EXTRACTABLE: True})
iv, data = bytes(16), b"data" * 5000
sealed = b"".join(key.encrypt([data[:999], data[999:]], mechanism_param=iv))
private, public = (session.get_key(kind, id=b"\\3") for kind in (3, 2))
for wrapper, unwrapper in ((public, private), [session.generate_key(KeyType.AES, 128)] * 2):
    again = unwrapper.unwrap_key(ObjectClass.SECRET_KEY, KeyType.AES, wrapper.wrap_key(key))
    print(again.decrypt(sealed, mechanism_param=iv) == data)
""")
    assert done.out.split() == ["True", "True"]


@pytest.mark.parametrize("algorithm", ["P-256", "Ed25519"])
def test_sign_example_takes_the_key_of_a_newly_set_up_token(embed, algorithm):
    embed(cards.issue("yubikey", algorithm="P-256"))
    Path("pin").write_text("246810")
    Path("puk").write_text("13579135")
    cli("token", "reset", "--force")
    cli("token", "init", "--new-pin-file=pin", "--new-puk-file=puk", "--algorithm", algorithm)
    done = run(sys.executable, ROOT / "examples/sign.py", "puk", env={"PIVP11_PIN": "246810"})
    Path("sig").write_bytes(done.stdout)
    cli("export", "public-key", "9a", "-o", "key.pem")
    key = "-pubin", "-inkey", "key.pem"
    openssl("pkeyutl", "-verify", *key, "-rawin", "-in", "puk", "-sigfile", "sig")
