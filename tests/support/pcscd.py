"""A real pcscd with vpcd's two readers, and cards to put in them. Only within the sandbox."""

import socket
import subprocess
import threading
from contextlib import closing, suppress
from functools import cache
from pathlib import Path

from smartcard import scard

from pivp11.errors import ReaderError
from pivp11.iso7816.pcsc.monitor import Monitor
from pivp11.virtual import vpcd
from support.tools import need, run, system_file, wait_until

READERS = ("Virtual PCD 00 00", "Virtual PCD 00 01")


def has_card(index):
    """None if there is no such reader. pyscard cannot ask about a name that is not ASCII."""
    with suppress(ReaderError), closing(Monitor(None, lambda name: False)) as monitor:
        found = list(monitor.poll().values())
        return bool(found[index]) if index < len(found) else None


@cache
def _options():
    usage = run("pcscd", "--help", code=None).out
    return ["--disable-polkit"] if "--disable-polkit" in usage else []


class Pcscd:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.process = None
        self._links = {}

    def start(self, driver=None, readers=True, name=b"Virtual PCD"):
        config = self.folder / "readers"
        config.mkdir(exist_ok=True)
        driver = driver or system_file("pcsc/drivers/serial/libifdvpcd.so")
        entry = f"DEVICENAME /dev/null:{vpcd.PORT}\nLIBPATH {driver}\nCHANNELID {vpcd.PORT}\n"
        named = b'FRIENDLYNAME "%s"\n%s' % (name, entry.encode())
        (config / "vpcd").write_bytes(named if readers else b"")
        # pcscd would take over any USB reader for which it finds a driver.
        hide = 'mount -t tmpfs none /dev/bus/usb 2>/dev/null; exec "$@"'
        command = ["sh", "-c", hide, "sh", need("pcscd"), "--foreground", "-c", config, *_options()]
        with open(self.folder / "pcscd.log", "a") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_until(Path("/run/pcscd/pcscd.comm").exists, "pcscd")
        if readers:
            wait_until(lambda: has_card(1) is not None, "the readers")
        return self

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None
        for index in list(self._links):
            self.pull(index)
        for left in Path("/run/pcscd").iterdir():
            left.unlink()

    def insert(self, card, index=0):
        link = vpcd.connect(vpcd.PORT + index)

        def serve():
            with suppress(OSError), link:
                vpcd.serve(link, card.atr, card.transmit, card.reset)

        self._links[index] = link
        threading.Thread(target=serve, daemon=True).start()
        wait_until(lambda: has_card(index), "the card")
        return card

    def pull(self, index=0):
        """Returns at once, before pcscd has noticed."""
        with suppress(OSError):
            self._links.pop(index).shutdown(socket.SHUT_RDWR)

    def remove(self, index=0):
        self.pull(index)
        wait_until(lambda: not has_card(index), "the removal")


class OtherProgram:
    """A second PC/SC client, as gpg or a one-time-code tool would be."""

    def __init__(self, exclusive=False, index=0):
        self._context = scard.SCardEstablishContext(scard.SCARD_SCOPE_USER)[1]
        self._mode = scard.SCARD_SHARE_EXCLUSIVE if exclusive else scard.SCARD_SHARE_SHARED
        self.result, self._card, self._protocol = scard.SCardConnect(
            self._context, READERS[index], self._mode, scard.SCARD_PROTOCOL_ANY
        )

    def send(self, apdu):
        result, answer = scard.SCardTransmit(self._card, self._protocol, list(bytes.fromhex(apdu)))
        assert result == 0
        return bytes(answer).hex().upper()

    def reset(self):
        done = scard.SCardReconnect(self._card, self._mode, self._protocol, scard.SCARD_RESET_CARD)
        assert done[0] == 0

    def begin(self):
        assert scard.SCardBeginTransaction(self._card) == 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        scard.SCardDisconnect(self._card, scard.SCARD_LEAVE_CARD)
        scard.SCardReleaseContext(self._context)
