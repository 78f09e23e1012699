"""A virtual token as each maker's would answer. Written apart from the table that drives them."""

from collections.abc import Callable

from pivp11 import containers
from pivp11.card import pin
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Command, Ins, Status
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.piv.admin import ciphers
from pivp11.piv.standard import slots
from pivp11.piv.standard.commands import AUTHENTICATION_TEMPLATE, CHALLENGE, WITNESS
from pivp11.piv.standard.properties import PIV_PIN, PUK
from pivp11.piv.tokens import yubikey
from pivp11.piv.tokens.yubikey import YubicoIns
from pivp11.virtual.applets.base import Refusal, require
from pivp11.virtual.applets.piv import PivApplet
from pivp11.virtual.applets.yubikey import YubiKeyApplet
from pivp11.virtual.state import CardState, StoredKey


def _tag_in(command: Command) -> int | None:
    is_object = command.ins in (Ins.GET_DATA, Ins.PUT_DATA) and command.data[:1] == b"\x5c"
    return int.from_bytes(tlv.find(command.data, 0x5C)) if is_object else None


def _uses_key(command: Command) -> bool:
    return command.ins == Ins.GENERAL_AUTHENTICATE and command.p2 != slots.ADMIN_KEY


class _Token(YubiKeyApplet):
    label = b""
    lacks: tuple[int, ...] = ()  # commands
    retired = slots.RETIRED_COUNT

    def __init__(self, state: CardState) -> None:
        super().__init__(state)
        for ins in self.lacks:
            self.handlers.pop(ins, None)

    def new_key(self, reference: int, key: SoftwareKey, options: dict[int, bytes]) -> StoredKey:
        absent = map(slots.reference, slots.RETIRED[self.retired :])
        require(reference not in absent, Status.WRONG_PARAMETERS)
        return super().new_key(reference, key, options)

    def properties(self) -> list[bytes]:
        label = [tlv.encode(0x50, self.label)] if self.label else []
        return super().properties() + label


class _WithoutPolicies(_Token):
    def new_key(self, reference: int, key: SoftwareKey, options: dict[int, bytes]) -> StoredKey:
        return super().new_key(reference, key, {})


class Neo(_WithoutPolicies):
    algorithms, retired = ("RSA-1024", "RSA-2048", "P-256"), 0


class Fips(_Token):
    """Yubico names no status for what it refuses before it is in its approved mode."""

    def accepts_pin(self, value: bytes) -> bool:
        return True

    def handle(self, command: Command) -> bytes:
        now = self.secret(PIV_PIN).value, self.secret(PUK).value, self.state.admin_key
        factory = yubikey.FACTORY_PIN, yubikey.FACTORY_PUK, ciphers.DEFAULT
        makes_key = command.ins in (Ins.GENERATE_KEY_PAIR, YubicoIns.IMPORT_KEY)
        if makes_key or _tag_in(command) == containers.PRINTED.tag:
            is_approved = all(a != b for a, b in zip(now, factory, strict=True))
            require(is_approved, Status.CONDITIONS_NOT_SATISFIED)
        if command.ins == Ins.CHANGE_REFERENCE_DATA:
            require(b"\xff" not in command.data[pin.LONGEST :], Status.CONDITIONS_NOT_SATISFIED)
        return super().handle(command)


class Nitrokey(_WithoutPolicies):
    label = b"Nitrokey PIV"
    lacks = (YubicoIns.SET_PIN_RETRIES, YubicoIns.ATTEST, YubicoIns.MOVE_KEY, YubicoIns.IMPORT_KEY)

    def handle(self, command: Command) -> bytes:
        require(command.ins in self.handlers, Status.NOT_SUPPORTED)
        require(_tag_in(command) != yubikey.ADMIN_DATA, Status.WRONG_DATA)
        if _uses_key(command) and command.p2 not in self.state.keys:
            if command.p2 != slots.reference(slots.CARD_AUTHENTICATION):
                self.require_pin()
            raise Refusal(Status.CONDITIONS_NOT_SATISFIED)
        is_history = command.ins == Ins.PUT_DATA and _tag_in(command) == containers.KEY_HISTORY.tag
        if is_history or command.ins == YubicoIns.GET_METADATA:
            return b""
        return super().handle(command)


class CanoKey(_Token):
    retired = 2
    lacks = (YubicoIns.SET_PIN_RETRIES, YubicoIns.ATTEST, YubicoIns.MOVE_KEY)

    def handle(self, command: Command) -> bytes:
        absent = [slots.CERTIFICATES[slot].tag for slot in slots.RETIRED[self.retired :]]
        absent += yubikey.ADMIN_DATA, containers.KEY_HISTORY.tag
        require(_tag_in(command) not in absent, Status.NOT_FOUND)
        if _uses_key(command):
            require(command.p2 in self.state.keys, Status.CONDITIONS_NOT_SATISFIED)
        tag, content = _tag_in(command), command.data[5:]
        if command.ins == Ins.PUT_DATA and tag and len(content) > 3000:
            self.require_admin()
            self.state.objects[tag] = content[:3000]  # it stores each block as that comes
            raise Refusal(Status.WRONG_LENGTH)
        return super().handle(command)


class FourFips(_Token):
    algorithms = ("RSA-2048", "P-256", "P-384")


class Token2(_Token):
    label, lacks = b"PivApplet", (YubicoIns.ATTEST, YubicoIns.MOVE_KEY)


class JavaCardApplet(_Token):
    """PivApplet. It never learns an imported key's public half."""

    label, lacks = b"PivApplet v0.9.0/REePSAxaD", (YubicoIns.MOVE_KEY,)
    retired = 11

    def new_key(self, reference: int, key: SoftwareKey, options: dict[int, bytes]) -> StoredKey:
        require(options.get(yubikey.TOUCH_POLICY, b"\0") in b"\0\1", Status.NOT_SUPPORTED)
        return super().new_key(reference, key, options)

    def _describe(self, command: Command) -> bytes:
        if command.p2 not in map(slots.reference, slots.ALL):
            return super().handle(command)
        stored = self.state.keys.get(command.p2)
        if stored is None:
            return bytes.fromhex("02020201030100")
        require(stored.generated, Status.FAULT)
        return super().handle(command).replace(b"\3\1\1", b"\3\1\0", 1)

    def handle(self, command: Command) -> bytes:
        if command.ins == YubicoIns.GET_METADATA:
            return self._describe(command)
        if _uses_key(command) and command.p2 != slots.reference(slots.CARD_AUTHENTICATION):
            self.require_pin()  # before it looks for the key
        if command.ins == YubicoIns.ATTEST and command.p1 in self.state.keys:
            require(self.state.keys[command.p1].generated, Status.FAULT)
        try:
            return super().handle(command)
        except Refusal as refusal:
            is_admin = command.ins == Ins.GENERAL_AUTHENTICATE and not _uses_key(command)
            if is_admin and refusal.status == Status.SECURITY_NOT_SATISFIED:
                raise Refusal(Status.WRONG_DATA) from None
            if command.ins == Ins.VERIFY and refusal.status & 0xFFF0 == Status.TRIES_LEFT:
                raise Refusal(Status.TRIES_LEFT | self.secret(command.p2).tries) from None
            raise


class OpenFips201(PivApplet):
    def properties(self) -> list[bytes]:
        return [*super().properties(), tlv.encode(0x50, b"OpenFIPS201")]

    def handle(self, command: Command) -> bytes:
        """Any try of 9C needs the PIN just before it."""
        if _uses_key(command) and command.p2 == slots.reference(slots.SIGNATURE):
            require(self._fresh, Status.SECURITY_NOT_SATISFIED)
        return super().handle(command)


class UTrust(PivApplet):
    def handle(self, command: Command) -> bytes:
        answer = super().handle(command)
        if command.ins != Ins.GENERAL_AUTHENTICATE or _uses_key(command):
            return answer
        sent = tlv.fields(tlv.find(command.data, AUTHENTICATION_TEMPLATE))
        return b"" if sent.get(WITNESS) and CHALLENGE in sent else answer


_FIVE = "3BFD1300008131FE158073C021C057597562694B657940"
_PLAIN = "3B800181"  # an applet has its chip's
# The applet, the ATR and the firmware.
MODELS: dict[str, tuple[Callable[[CardState], PivApplet], str, bytes]] = {
    "neo": (Neo, "3BFC1300008131FE15597562696B65794E454F7233E1", bytes([1, 0, 4])),
    "4": (_Token, "3BF81300008131FE15597562696B657934D4", bytes([4, 3, 7])),
    "4-fips": (FourFips, "3BF81300008131FE15597562696B657934D4", bytes([4, 4, 5])),
    "5.2": (_Token, _FIVE, bytes([5, 2, 7])),
    "5.3": (_Token, _FIVE, bytes([5, 3, 2])),
    "5.4": (_Token, _FIVE, bytes([5, 4, 3])),
    "fips": (Fips, _FIVE, bytes([5, 7, 4])),
    "nitrokey": (Nitrokey, "3B8F01805D4E6974726F6B657900000000006A", bytes([6, 6, 6])),
    "canokey": (CanoKey, "3BF71100008131FE6543616E6F6B657999", bytes([5, 7, 0])),
    "token2": (Token2, "3B8F8001544B0050495604023838383838383860", bytes([5, 112, 0])),
    "pivapplet": (JavaCardApplet, _PLAIN, bytes([5, 4, 0])),
    "openfips201": (OpenFips201, _PLAIN, b""),
    "utrust": (UTrust, "3B961181217575547275737473", b""),
}


def become(state: CardState, model: str) -> None:
    _, atr, state.firmware = MODELS[model]
    state.model, state.atr = model, bytes.fromhex(atr)
    state.admin_algorithm = ciphers.AES192 if model == "fips" else ciphers.TDES
    serials = {"nitrokey": 0x0052F743, "token2": int(str(state.serial)[-8:], 16)}
    state.serial = serials.get(model, state.serial)
