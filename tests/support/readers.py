"""Readers with more to them than vpcd has, and a PC/SC that fails on request."""

from pathlib import Path

from support.cards import Card
from support.tools import ROOT, compile_c, system_file

_SHARED = "-shared", "-fPIC", "-Wl,--no-as-needed"
_PIN_PAD, _PIN_CHANGE, _PROPERTIES = 0x42330006, 0x42330007, 0x42330012


def driver():
    # Linked against vpcd, which so supplies every function that the file does not.
    vpcd = system_file("pcsc/drivers/serial/libifdvpcd.so")
    Path("libifdvpcd.so.0").symlink_to(vpcd)  # its own name for itself, which Debian leaves out
    flags = f'-DVPCD_PATH="{vpcd}"', vpcd, f"-Wl,-rpath,{Path.cwd()}"
    flags += (f'-DMUTE_PATH="{Path.cwd()}/mute"',)
    return compile_c(
        ROOT / "tests/c/reader_driver.c", Path("driver.so").resolve(), *_SHARED, *flags
    )


def failing_pcsc(place, result):
    """The environment for a process whose libpcsclite fails there."""
    folder = Path("pcsc").resolve()
    folder.mkdir(exist_ok=True)
    real = folder / "libreal.so.1.00"
    # A copy under another name, or the loader would take the stand-in for it.
    library = Path(system_file("libpcsclite.so.1")).read_bytes()
    real.write_bytes(library.replace(b"libpcsclite.so.1", b"libreal.so.1.00\0"))
    flags = f'-DPCSC_PATH="{real}"', real
    compile_c(ROOT / "tests/c/failing_pcsc.c", folder / "libpcsclite.so.1", *_SHARED, *flags)
    failing = {"LD_LIBRARY_PATH": folder, "FAIL_IN": place, "FAIL_WITH": f"{result:X}"}
    return failing | {"PIVP11_ENGINE": "embedded"}  # a child would get none of those


class FeatureCard(Card):
    """A card in the reader of `driver`. `typed` is what the user enters, or the pad's answer."""

    def __init__(self, state=None, pin_pad=False, max_data=0):
        super().__init__(state)
        self.pin_pad, self.max_data = pin_pad, max_data
        self.typed, self.prompts = "123456", 0
        self.changes, self.new = True, ("246813", "246813")

    def _change(self, request):
        """As a CCID reader does, it puts each PIN where the request says."""
        (form, block, _, old_at, new_at, most, fewest, confirm, _, prompts), apdu = (
            request[2:12],
            bytearray(request[24:]),
        )
        assert (form, block, confirm, prompts) == (0x82, 0x08, 0x03, 3)
        assert int.from_bytes(request[20:24], "little") == len(apdu)
        if self.new[0] != self.new[1]:
            return b"\x64\x02"
        for at, pin in ((old_at, self.typed), (new_at, self.new[0])):
            if not fewest <= len(pin) <= most:
                return b"\x64\x03"
            apdu[5 + at : 5 + at + len(pin)] = pin.encode()
        return super().transmit(bytes(apdu))

    def transmit(self, apdu):
        if apdu[:2] != b"\xff\xc2":
            return super().transmit(apdu)
        code, request = int.from_bytes(apdu[2:6]), apdu[6:]
        if code == _PROPERTIES:
            return b"\x0a\x04" + self.max_data.to_bytes(4, "little") + b"\x90\0"
        if code not in (_PIN_PAD, _PIN_CHANGE):
            codes = [_PROPERTIES, _PIN_PAD, _PIN_CHANGE][: 2 + self.changes if self.pin_pad else 1]
            return (
                b"".join(bytes([each & 0xFF, 4]) + each.to_bytes(4) for each in codes) + b"\x90\0"
            )
        self.prompts += 1
        if self.typed is None:
            return b"\x6f\0"
        if isinstance(self.typed, bytes):
            return self.typed + b"\x90\0"
        if code == _PIN_CHANGE:
            return self._change(request) + b"\x90\0"
        verify = request[19:]
        assert (
            int.from_bytes(request[15:19], "little") == len(verify)
            and request[2:7] == b"\x82\x08\0\x08\x06"
        )
        pin = self.typed.encode()
        return super().transmit(verify[:5] + pin + verify[5 + len(pin) :]) + b"\x90\0"
