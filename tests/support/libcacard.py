"""libcacard's CAC, which we did not write. It runs in a process of its own: it cannot restart."""

import ctypes as c
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from pivp11.keys.files import pem
from pivp11.virtual import vpcd
from pivp11.virtual.issuing import authority
from support import cards
from support.pcscd import has_card
from support.tools import PIN, ROOT, openssl, run, system_file, wait_until

# Or each signature would spend 40 ms or more on unlocking its key, which no card does.
_QUICK = {"NSS_MAX_MP_PBE_ITERATION_COUNT": "1"}


def _issue(extensions=()):
    """Its three keys, and the command that runs it."""
    library, ca = system_file("libcacard.so.0"), authority.Authority()
    Path("nss").mkdir()
    Path("pin").write_text(PIN)
    run("certutil", "-N", "-d", "sql:nss", "-f", "pin", env=_QUICK)
    keys = [cards.pooled_key("RSA-2048", 50 + number) for number in range(3)]
    for number, key in enumerate(keys):
        usage = authority.key_usage("key_encipherment" if number == 2 else "digital_signature")
        certified = ca.certify(key.public_key, f"Soldier {number}", [usage, *extensions])
        certificate = authority.der(certified)
        both = pem.encode("PRIVATE KEY", key.pkcs8) + pem.encode("CERTIFICATE", certificate)
        Path("both.pem").write_bytes(both)
        naming = "-name", f"c{number}", "-passout", "pass:x"
        openssl("pkcs12", "-export", "-in", "both.pem", *naming, "-out", "key.p12")
        run("pk12util", "-i", "key.p12", "-d", "sql:nss", "-k", "pin", "-W", "x", env=_QUICK)
    return keys, [sys.executable, "-m", __name__, library, Path("nss").resolve()]


@contextmanager
def inserted():
    """Yields its three keys."""
    keys, command = _issue()
    with subprocess.Popen(command, cwd=ROOT / "tests") as process:
        try:
            wait_until(lambda: has_card(0), "libcacard")
            yield keys
        finally:
            process.kill()


class Piped:
    """The same card as an object, so that its traffic can be counted and slowed."""

    def __init__(self, extensions=()):
        self.keys, command = _issue(extensions)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen([*command, "piped"], cwd=ROOT / "tests", **pipes)
        self.atr = self.reset()

    def transmit(self, apdu):
        self._process.stdin.write(apdu.hex().encode() + b"\n")
        self._process.stdin.flush()
        return bytes.fromhex(self._process.stdout.readline().decode())

    def reset(self):
        return self.transmit(b"")

    def close(self):
        self._process.communicate()


def serve(path, database, piped=False):
    library = c.CDLL(path)
    library.vcard_emul_options.restype = library.vreader_get_reader_by_name.restype = c.c_void_p
    options = f'db="sql:{database}" use_hw=no soft=(,Test,CAC,,c0,c1,c2)'
    assert library.vcard_emul_init(c.c_void_p(library.vcard_emul_options(options.encode()))) == 0
    reader = c.c_void_p(library.vreader_get_reader_by_name(b"Test"))

    def call(function, *arguments):
        out, size = c.create_string_buffer(4096), c.c_int(4096)
        function(reader, *arguments, out, c.byref(size))
        return out.raw[: size.value]

    def power_on():
        return call(library.vreader_power_on)

    def transmit(apdu):
        return call(library.vreader_xfr_bytes, apdu, len(apdu))

    if piped:
        for apdu in map(bytes.fromhex, sys.stdin):
            print((transmit(apdu) if apdu else power_on()).hex(), flush=True)
    else:
        vpcd.serve(vpcd.connect(), power_on(), transmit, power_on)


if __name__ == "__main__":
    serve(*sys.argv[1:])
