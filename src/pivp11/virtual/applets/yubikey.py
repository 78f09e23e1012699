"""Yubico's extensions on a virtual card, each from the firmware version that brought it."""

from pivp11 import containers
from pivp11.card import pin
from pivp11.card.credential import TouchRule
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Command, Ins, Status
from pivp11.keys.operations.software_key import ALGORITHMS, SoftwareKey
from pivp11.keys.public import KeyKind
from pivp11.piv.admin import ciphers
from pivp11.piv.standard import slots
from pivp11.piv.standard.properties import FULL_AID, PIV_PIN, PUK
from pivp11.piv.tokens import yubikey
from pivp11.piv.tokens.yubikey import PIN_POLICY, PIN_RULES, TOUCH_POLICY, TOUCH_RULES, YubicoIns
from pivp11.virtual.applets.base import check_secret, require
from pivp11.virtual.applets.piv import PivApplet, default_pin_rule, public_template
from pivp11.virtual.state import CardState, Secret, StoredKey

_DEFAULTS = {PIV_PIN: yubikey.FACTORY_PIN, PUK: yubikey.FACTORY_PUK}
_BUILT_IN = (containers.DISCOVERY.tag, containers.BIT_GROUP.tag, yubikey.ATTESTATION_CERTIFICATE)


class YubiKeyApplet(PivApplet):
    admin_touch = 1

    def __init__(self, state: CardState) -> None:
        super().__init__(state)
        self.handlers[YubicoIns.GET_VERSION] = lambda _: state.firmware
        self.handlers[YubicoIns.IMPORT_KEY] = self._import
        self.handlers[YubicoIns.SET_MANAGEMENT_KEY] = self._set_management_key
        self.handlers[YubicoIns.SET_PIN_RETRIES] = self._set_retries
        self.handlers[YubicoIns.RESET] = self._reset
        self.handlers[Ins.RESET_RETRY_COUNTER] = self._unblock_puk_first
        if state.firmware >= bytes([4, 3, 0]):
            self.handlers[YubicoIns.ATTEST] = self._attest
        if state.firmware >= bytes([5, 0, 3]):
            self.handlers[YubicoIns.GET_SERIAL] = lambda _: state.serial.to_bytes(4)
        if state.firmware >= bytes([5, 3, 0]):
            self.handlers[YubicoIns.GET_METADATA] = self._metadata
        if state.firmware >= bytes([5, 7, 0]):
            self.handlers[YubicoIns.MOVE_KEY] = self._move
            if self.algorithms == PivApplet.algorithms:  # a model may have set its own
                self.algorithms = ALGORITHMS

    def properties(self) -> list[bytes]:
        return [tlv.encode(0x4F, FULL_AID[5:]), *super().properties()[1:]]

    def accepts_pin(self, value: bytes) -> bool:
        return len(value) >= pin.SHORTEST

    def allows_agreement(self, reference: int) -> bool:
        return True

    def new_key(self, reference: int, key: SoftwareKey, options: dict[int, bytes]) -> StoredKey:
        default = default_pin_rule(reference)
        return StoredKey(
            key.pkcs8,
            PIN_RULES.get(int.from_bytes(options.get(PIN_POLICY, b"")), default),
            TOUCH_RULES.get(int.from_bytes(options.get(TOUCH_POLICY, b"")), TouchRule.NEVER),
        )

    def _metadata(self, command: Command) -> bytes:
        state, reference = self.state, command.p2
        fields: dict[int, list[int]]
        if reference in _DEFAULTS:
            secret = self.secret(reference)
            is_default = secret.value == _DEFAULTS[reference]
            fields = {1: [0xFF], 5: [is_default], 6: [secret.limit, secret.tries]}
        elif reference == slots.ADMIN_KEY:
            fields = {
                1: [state.admin_algorithm],
                2: [0, self.admin_touch],
                5: [state.admin_key == ciphers.DEFAULT],
            }
        else:
            require(reference in state.keys, Status.UNKNOWN_REFERENCE)
            stored = state.keys[reference]
            fields = {
                1: [slots.algorithm_id(stored.key.public_key)],
                2: [yubikey.PIN_CODES[stored.pin], yubikey.TOUCH_CODES[stored.touch]],
                3: [1 if stored.generated else 2],
                4: list(public_template(stored.key.public_key)),
            }
        return b"".join(tlv.encode(tag, bytes(value)) for tag, value in fields.items())

    def _import(self, command: Command) -> None:
        self.require_admin()
        name, fields = self.algorithm_named(command.p1), tlv.fields(command.data)
        if name.startswith("RSA"):
            p, q = (int.from_bytes(tlv.find(command.data, tag)) for tag in (0x01, 0x02))
            key = SoftwareKey.from_primes(p, q)
        else:
            kind = KeyKind(name)
            secret = tlv.find(command.data, yubikey.SECRET_TAGS.get(kind, 6))
            key = SoftwareKey.from_secret(kind, secret)
        require(key.public_key.algorithm == name, Status.WRONG_DATA)
        self.state.keys[command.p2] = self.new_key(command.p2, key, fields)

    def _move(self, command: Command) -> None:
        self.require_admin()
        require(command.p2 in self.state.keys, Status.UNKNOWN_REFERENCE)
        if command.p1 != 0xFF:
            default_pin_rule(command.p1)
            require(command.p1 not in self.state.keys, Status.WRONG_PARAMETERS)
            self.state.keys[command.p1] = self.state.keys[command.p2]
        del self.state.keys[command.p2]

    def _set_management_key(self, command: Command) -> None:
        self.require_admin()
        key = tlv.find(command.data[1:], slots.ADMIN_KEY)
        require(ciphers.KEY_SIZES.get(command.data[0]) == len(key), Status.WRONG_DATA)
        has_aes = self.state.firmware >= bytes([5, 4, 0])
        require(has_aes or command.data[0] == ciphers.TDES, Status.WRONG_DATA)
        self.state.admin_algorithm, self.state.admin_key = command.data[0], key
        self.admin_touch = 0x100 - command.p2  # it only reports the rule, and until it is closed

    def _attest(self, command: Command) -> bytes:
        from pivp11.virtual.applets import attestation  # X.509 is slow to import

        return attestation.attest(self.state, command.p1)

    def _unblock_puk_first(self, command: Command) -> None:
        """ykman blocks the PUK with an empty one, and an empty new PIN."""
        if command.p2 == PIV_PIN and len(command.data) == 2 * pin.LONGEST:
            check_secret(self.secret(PUK), command.data[: pin.LONGEST])
        self._unblock(command)

    def _factory_secrets(self, pin_tries: int, puk_tries: int) -> None:
        for reference, tries in ((PIV_PIN, pin_tries), (PUK, puk_tries)):
            self.state.secrets[reference] = Secret(_DEFAULTS[reference], tries, tries)
        self.verified.clear()

    def _set_retries(self, command: Command) -> None:
        self.require_admin()
        self.require_pin()
        require(command.p1, Status.WRONG_DATA)
        self._factory_secrets(command.p1, command.p2)

    def _reset(self, command: Command) -> None:
        state = self.state
        is_open = any(self.secret(reference).tries for reference in _DEFAULTS)
        require(not is_open, Status.CONDITIONS_NOT_SATISFIED)
        state.keys.clear()
        state.objects = {tag: data for tag, data in state.objects.items() if tag in _BUILT_IN}
        is_aes = state.firmware >= bytes([5, 7, 0])
        state.admin_algorithm = ciphers.AES192 if is_aes else ciphers.TDES
        state.admin_key = ciphers.DEFAULT
        self._factory_secrets(3, 3)
        self.deselect()
