"""A real pcscd with vpcd's two readers, and cards to put in them. Only within the sandbox."""

import socket
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

from smartcard import scard

from pivp11.virtual import vpcd
from support.tools import need, run, system_file, wait_until

READERS = ("Virtual PCD 00 00", "Virtual PCD 00 01")


@contextmanager
def context():
    result, handle = scard.SCardEstablishContext(scard.SCARD_SCOPE_USER)
    try:
        yield None if result else handle
    finally:
        if not result:
            scard.SCardReleaseContext(handle)


def has_card(index):
    """None if there is no such reader."""
    with context() as handle:
        if handle is None or READERS[index] not in scard.SCardListReaders(handle, [])[1]:
            return None
        states = scard.SCardGetStatusChange(handle, 0, [(READERS[index], 0)])[1]
        return bool(states[0][1] & scard.SCARD_STATE_PRESENT)


class Pcscd:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.process = None
        self._links = {}

    def start(self, driver=None, readers=True):
        config = self.folder / "readers"
        config.mkdir(exist_ok=True)
        driver = driver or system_file("pcsc/drivers/serial/libifdvpcd.so")
        entry = f'FRIENDLYNAME "Virtual PCD"\nDEVICENAME /dev/null:{vpcd.PORT}\nLIBPATH {driver}\n'
        (config / "vpcd").write_text(entry + f"CHANNELID {vpcd.PORT}\n" if readers else "")
        usage = run("pcscd", "--help", code=None).out
        options = ["--disable-polkit"] if "--disable-polkit" in usage else []
        # pcscd would take over any USB reader for which it finds a driver.
        hide = 'mount -t tmpfs none /dev/bus/usb 2>/dev/null; exec "$@"'
        command = ["sh", "-c", hide, "sh", need("pcscd"), "--foreground", "-c", config, *options]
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
