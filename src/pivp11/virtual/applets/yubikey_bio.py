"""A virtual YubiKey Bio: a sensor on which the state's `finger` lies."""

from functools import partial

from pivp11.card.credential import PinRule
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Command, Ins, Status
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.piv.standard import fingerprint
from pivp11.piv.standard.fingerprint import PRIMARY
from pivp11.piv.standard.properties import PIV_PIN, PUK
from pivp11.piv.tokens import yubikey
from pivp11.piv.tokens.yubikey import YubicoIns
from pivp11.virtual.applets.base import count_try, require
from pivp11.virtual.applets.piv import Handler
from pivp11.virtual.applets.yubikey import YubiKeyApplet
from pivp11.virtual.state import CardState, Secret, StoredKey

ENROLLED = b"the owner's finger"
_POLICIES = {PinRule.ONCE: 4, PinRule.ALWAYS: 5}


def add_sensor(state: CardState) -> None:
    state.secrets[PRIMARY], state.finger = Secret(ENROLLED), ENROLLED
    state.secrets[PUK].tries = 0  # it has none, and shows one that is blocked
    for key in state.keys.values():
        key.by_finger = True


class BioApplet(YubiKeyApplet):
    def __init__(self, state: CardState) -> None:
        super().__init__(state)
        for ins, front in ((Ins.VERIFY, self._sense), (YubicoIns.GET_METADATA, self._describe)):
            if ins in self.handlers:
                self.handlers[ins] = partial(front, self.handlers[ins])

    def _sense(self, usual: Handler, command: Command) -> bytes | None:
        if command.p2 != PRIMARY or not command.data:
            answer = usual(command)
            if command.p2 == PIV_PIN and command.data and PRIMARY in self.state.secrets:
                self.secret(PRIMARY).tries = self.secret(PRIMARY).limit
            return answer
        secret = self.secret(PRIMARY)
        require(command.data == fingerprint.USE_SENSOR, Status.WRONG_DATA)
        require(self.state.finger or not secret.tries, Status.CONDITIONS_NOT_SATISFIED)
        self.verified.discard(PRIMARY)
        count_try(secret, self.state.finger == secret.value)
        self.verified.add(PRIMARY)
        self._fresh = PRIMARY
        return None

    def _describe(self, usual: Handler, command: Command) -> bytes | None:
        if command.p2 == PRIMARY:
            secret = self.secret(PRIMARY)
            facts = {fingerprint.IS_ENROLLED: bool(secret.value), yubikey.TRIES: secret.tries, 8: 0}
            return b"".join(tlv.encode(tag, bytes([value])) for tag, value in facts.items())
        fields, key = tlv.fields(usual(command) or b""), self.state.keys.get(command.p2)
        if key and key.by_finger and key.pin in _POLICIES:
            fields[yubikey.POLICY] = bytes([_POLICIES[key.pin]]) + fields[yubikey.POLICY][1:]
        return b"".join(map(tlv.encode, fields, fields.values()))

    def takes_finger(self, key: StoredKey | None) -> bool:
        return key is not None and key.by_finger

    def new_key(self, reference: int, key: SoftwareKey, options: dict[int, bytes]) -> StoredKey:
        made = super().new_key(reference, key, options)
        asked = int.from_bytes(options.get(yubikey.PIN_POLICY, b""))
        made.by_finger = asked not in yubikey.PIN_RULES
        made.pin = next((rule for rule, code in _POLICIES.items() if code == asked), made.pin)
        return made
