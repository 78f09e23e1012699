"""The manual's recipes, put on a machine that has the package."""

import os
import re
from pathlib import Path

from cryptography import x509

from pivp11.keys.files import pem
from pivp11.virtual.issuing.authority import key_usage
from support import cards, pki
from support.tools import ROOT

LIBRARY = "/usr/lib/pivp11/pivp11/libpivp11.so"
AS_A_SERVICE = "env", "-i", "-C", "/", "PATH=/usr/sbin:/usr/bin"
_PAGES = "".join((ROOT / f"docs/{name}.md").read_text() for name in ("administrators", "services"))
_BLOCKS = re.findall(r"^```\w*\n(.*?)^```", _PAGES, re.M | re.S)


def block(start, having=""):
    (found,) = (each for each in _BLOCKS if each.startswith(start) and having in each)
    return found


def write(path, text):
    os.makedirs(os.path.dirname(path), exist_ok=True)
    Path(path).write_text(text)
    return Path(path)


def follow(path, **replaced):
    """Writes the file as the manual has it."""
    text = block(f"# {path}\n")
    for old, new in replaced.items():
        text = text.replace(old, new)
    return write(path, text)


def server_identity(ca, name):
    """The files of a certificate and its key."""
    key, names = cards.pooled_key("RSA-2048", 77), x509.SubjectAlternativeName([x509.DNSName(name)])
    usage = x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.SERVER_AUTH])
    pki.save(
        "server.pem",
        ca.certify(key.public_key, name, [names, usage, key_usage("digital_signature")], years=1),
    )
    Path("server.key").write_bytes(pem.encode("PRIVATE KEY", key.pkcs8))
    return os.path.abspath("server.pem"), os.path.abspath("server.key")
