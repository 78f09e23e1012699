"""Mail as OpenSSL writes it, and `pivp11 decrypt`."""

import base64
import email.policy
import io
import json
import mailbox
import sys
import tarfile
import zipfile
from contextlib import closing
from email.headerregistry import HeaderRegistry
from functools import cache, lru_cache
from pathlib import Path

from pivp11.keys.files import pem
from support import cards
from support.tools import PIN, cli, openssl, python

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


@cache
def _identity():
    made = "req", "-x509", "-nodes", "-keyout", "-", "-subj", "/CN=Escrow", "-newkey", "rsa:2048"
    return openssl(*made).stdout


def key_file(name="key.pem"):
    """A key with its certificate, the same for the whole test run."""
    Path(name).write_bytes(_identity())
    return name


def letter(number):
    return b"Content-Type: text/plain\r\n\r\nSecret %d.\r\n" % number


def sealed(number, *options):
    return encrypt(key_file(), *options, content=letter(number))


def part(data, kind=b"application/octet-stream", name=b"file"):
    header = b'Content-Type: %b; name="%b"\nContent-Transfer-Encoding: base64\n\n' % (kind, name)
    return header + base64.encodebytes(data)


def with_key(*arguments, **options):
    return decrypt(*arguments, "--key", key_file(), **options)


def write_files(folder, files):
    for name, data in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_bytes(data)


def read_files(folder):
    found = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in found}


class _Headers(HeaderRegistry):
    """The email package parses a header anew at each look."""

    __call__ = staticmethod(lru_cache(4096)(HeaderRegistry()))


_POLICY = email.policy.default.clone(header_factory=_Headers())


def parsed(data):
    return email.message_from_bytes(data, policy=_POLICY)


def messages_in(path):
    with closing(mailbox.mbox(path, create=False)) as box:
        return [parsed(box.get_bytes(key)) for key in box.iterkeys()]


def body(message):
    return message.get_body(("plain",)).get_content().strip()


def peak_mebibytes(*arguments):
    """Of the largest process in a run of `pivp11 decrypt`."""
    script = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
    command = Path(sys.executable).with_name("pivp11"), "decrypt", *arguments
    return int(python(script, *command, env={"PIVP11_PIN": PIN}, timeout=1200).out) / 1024


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return file.getvalue()


def tarred(files, mode="w:gz"):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode=mode) as archive:
        for name, data in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return file.getvalue()


def files_in(message):
    """Each attachment by its name, at any depth."""
    named = (each for each in message.walk() if each.get_filename() and not each.is_multipart())
    return {each.get_filename(): each.get_payload(decode=True) for each in named}
