"""Asks a token, in Yubico's way, what standard PIV cannot say: its version, serial and keys."""

from contextlib import suppress

from pivp11.errors import CardError, Malformed
from pivp11.iso7816 import tlv
from pivp11.model.credential import KeySlot
from pivp11.piv import slots, yubikey
from pivp11.piv.edge import PivEdge
from pivp11.piv.yubikey import KeyMetadata, YubicoIns

_SHARED_SERIALS = (0, 0x0052F743)  # every Nitrokey gives the second


class Extensions:
    """With no `version`, the card has none and is never asked."""

    def __init__(self, edge: PivEdge, probe: bool) -> None:
        self._edge = edge
        version = self._ask(YubicoIns.GET_VERSION) if probe else b""
        self.version = tuple(version) if len(version) == 3 else None
        self.serial = self.ask_serial() if self.version else None
        self.lists_keys = self.version is not None  # until the first `metadata` shows otherwise

    def _ask(self, ins: int, reference: int = 0) -> bytes:
        with suppress(CardError):
            return self._edge.ask(ins, reference) or b""
        return b""

    def ask_serial(self) -> int | None:
        # Before firmware 5 the serial is in another applet, and asking there ends the login.
        data = self._ask(YubicoIns.GET_SERIAL)
        serial = int.from_bytes(data) if len(data) == 4 else 0
        return None if serial in _SHARED_SERIALS else serial

    def describe(self, reference: int) -> dict[int, bytes]:
        """The metadata of a PIN or a key, by tag; empty if the card gives none."""
        with suppress(Malformed):
            return tlv.fields(self._ask(YubicoIns.GET_METADATA, reference) if self.version else b"")
        return {}

    def metadata(self, slot: KeySlot) -> KeyMetadata | None:
        """None if there is no key, or if `lists_keys` is false afterwards."""
        if not self.lists_keys:
            return None
        try:
            data = self._edge.ask(YubicoIns.GET_METADATA, slots.reference(slot))
        except CardError:
            data = b""
        if data is None:
            return None
        # A Nitrokey takes the command, and answers with no key in it.
        self.lists_keys = data[:1] == b"\1"
        return yubikey.parse_metadata(data) if self.lists_keys else None
