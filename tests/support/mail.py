"""Mail as OpenSSL writes it, and `pivp11 decrypt`."""

import json
from pathlib import Path

from pivp11.keys import pem
from support import cards
from support.tools import PIN, cli, openssl

LETTER = b"Content-Type: text/plain\r\n\r\nThe old secret.\r\n"
HEADERS = b"From: a@pivp11.example\nSubject: Old news\nDate: Tue, 1 Mar 2005 10:00:00 -0500\n"
SEPARATOR = b"From a@pivp11.example Tue Mar  1 10:00:00 2005\n"
LEGACY = "-provider", "legacy", "-provider", "default"


def export(state, slot, name=None):
    """Writes the slot's certificate and key into one PEM file, and returns its name."""
    name = name or f"{slot}.pem"
    key = pem.encode("PRIVATE KEY", state.keys[int(slot, 16)].pkcs8)
    Path(name).write_bytes(pem.encode("CERTIFICATE", cards.certificate_of(state, slot)) + key)
    return name


def encrypt(recipient, *options, content=LETTER, cipher="-aes128"):
    arguments = "-encrypt", "-binary", cipher, "-recip", recipient, *options, *LEGACY
    return openssl("cms", *arguments, stdin=content).stdout


def sign(signer, content, *options):
    return openssl("cms", "-sign", "-signer", signer, *options, stdin=content).stdout


def verified(message):
    return openssl("cms", "-verify", "-noverify", stdin=message).stdout


def multipart(*parts, boundary=b"b"):
    body = b"".join(b"--" + boundary + b"\n" + part + b"\n" for part in parts)
    return b'Content-Type: multipart/mixed; boundary="%b"\n\n%b--%b--\n' % (
        boundary,
        body,
        boundary,
    )


def as_mbox(*messages):
    return b"".join(SEPARATOR + message.rstrip(b"\n") + b"\n\n" for message in messages)


def decrypt(*arguments, pin=PIN, **options):
    return json.loads(cli("decrypt", "--json", *arguments, env={"PIVP11_PIN": pin}, **options).out)


def opened(message, *options, code=0):
    return cli("decrypt", "-", *options, stdin=message, env={"PIVP11_PIN": PIN}, code=code).stdout


def counts(report):
    return report["opened"], report["plain"], report["failed"]
