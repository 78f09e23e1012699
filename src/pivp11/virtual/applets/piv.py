"""The PIV applet of a virtual card (SP 800-73-4 part 2), strict wherever the standard allows."""

import os
from collections.abc import Callable

from pivp11 import containers
from pivp11.card import pin
from pivp11.card.credential import PinRule
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Command, Ins, Status
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.keys.private import Usage
from pivp11.keys.public import KeyKind, PublicKey, unsigned
from pivp11.piv.admin import ciphers
from pivp11.piv.standard import slots
from pivp11.piv.standard.commands import (
    AUTHENTICATION_TEMPLATE,
    CHALLENGE,
    PEER_POINT,
    RESPONSE,
    WITNESS,
)
from pivp11.piv.standard.properties import FULL_AID, GLOBAL_PIN, PIV_PIN, PUK
from pivp11.virtual.applets.base import Refusal, check_secret, require, tries_status
from pivp11.virtual.state import CardState, Secret, StoredKey

_NEED_PIN = {container.tag for container in containers.PIV if container.private}
_BIOMETRICS = (containers.FINGERPRINTS.tag, containers.FACE.tag, containers.IRIS.tag)
_KEY_SLOTS = {slots.reference(slot): slot for slot in slots.ALL}
_NO_AGREEMENT = (0x9A, 0x9C, 0x9E)
_CARD_AUTHENTICATION = slots.reference(slots.CARD_AUTHENTICATION)
FINGERS = (0x96, 0x97)
Handler = Callable[[Command], bytes | None]


def public_template(key: PublicKey) -> bytes:
    if key.kind is KeyKind.RSA:
        return tlv.encode(0x81, key.value) + tlv.encode(0x82, unsigned(key.exponent))
    return tlv.encode(0x86, key.value)


def default_pin_rule(reference: int) -> PinRule:
    require(reference in _KEY_SLOTS, Status.WRONG_PARAMETERS)
    return slots.default_pin_rule(_KEY_SLOTS[reference])


class PivApplet:
    algorithms: tuple[str, ...] = ("RSA-1024", "RSA-2048", "RSA-3072", "P-256", "P-384")

    def __init__(self, state: CardState) -> None:
        self.state = state
        self.handlers: dict[int, Handler] = {
            Ins.GET_DATA: self._get_data,
            Ins.PUT_DATA: self._put_data,
            Ins.VERIFY: self._verify,
            Ins.CHANGE_REFERENCE_DATA: self._change,
            Ins.RESET_RETRY_COUNTER: self._unblock,
            Ins.GENERAL_AUTHENTICATE: self._authenticate,
            Ins.GENERATE_KEY_PAIR: self._generate,
        }
        self.deselect()

    def answers_to(self, aid: bytes) -> bool:
        return len(aid) >= 5 and FULL_AID.startswith(aid)

    def select(self, aid: bytes) -> bytes:
        self._fresh: int | None = None  # the reference that the last command verified
        return tlv.encode(0x61, *self.properties())

    def properties(self) -> list[bytes]:
        return [tlv.encode(0x4F, FULL_AID), tlv.encode(0x79, tlv.encode(0x4F, FULL_AID[:5]))]

    def deselect(self) -> None:
        self.verified: set[int] = set()
        self.is_admin = False
        self._fresh = None
        self._follows_verify: int | None = None
        self._expected: tuple[int, bytes] | None = None

    def handle(self, command: Command) -> bytes:
        # As on federal cards, any command uses up the VERIFY that a PIN-always key needs.
        self._follows_verify, self._fresh = self._fresh, None
        require(command.cla == 0, Status.UNKNOWN_CLASS)
        require(command.ins in self.handlers, Status.UNKNOWN_INSTRUCTION)
        return self.handlers[command.ins](command) or b""

    def require_pin(self) -> None:
        require(self.verified & {PIV_PIN, GLOBAL_PIN}, Status.SECURITY_NOT_SATISFIED)

    def takes_finger(self, key: StoredKey | None) -> bool:
        """None stands for the private objects that are no biometrics."""
        return True

    def _require_holder(self, key: StoredKey | None) -> None:
        accepted = {PIV_PIN, GLOBAL_PIN, *(FINGERS if self.takes_finger(key) else ())}
        require(self.verified & accepted, Status.SECURITY_NOT_SATISFIED)
        if key and key.pin is PinRule.ALWAYS:
            require(self._follows_verify in accepted, Status.SECURITY_NOT_SATISFIED)

    def require_admin(self) -> None:
        require(self.is_admin, Status.SECURITY_NOT_SATISFIED)

    def _get_data(self, command: Command) -> bytes:
        require((command.p1, command.p2) == (0x3F, 0xFF), Status.WRONG_PARAMETERS)
        tag = int.from_bytes(tlv.find(command.data, 0x5C))
        require(tag in self.state.objects, Status.NOT_FOUND)
        if tag in _BIOMETRICS:
            self.require_pin()
        elif tag in _NEED_PIN:
            self._require_holder(None)
        return self.state.objects[tag]

    def _put_data(self, command: Command) -> None:
        self.require_admin()
        parts = list(tlv.each(command.data))
        require(parts, Status.WRONG_DATA)
        tag = int.from_bytes(parts[0].value) if parts[0].tag == 0x5C else parts[0].tag
        if parts[-1].value and parts[-1].tag != 0x5C:
            self.state.objects[tag] = parts[-1].raw
        else:
            self.state.objects.pop(tag, None)

    def secret(self, reference: int) -> Secret:
        require(reference in self.state.secrets, Status.UNKNOWN_REFERENCE)
        return self.state.secrets[reference]

    def _check(self, reference: int, offered: bytes) -> None:
        self.verified.discard(reference)
        check_secret(self.secret(reference), offered)
        self.verified.add(reference)

    def _verify(self, command: Command) -> None:
        require(command.p2 != PUK, Status.UNKNOWN_REFERENCE)
        secret = self.secret(command.p2)
        if command.p1 == 0xFF:
            self.verified.discard(command.p2)
        elif not command.data:
            require(command.p2 in self.verified, tries_status(secret))
        elif command.p2 in FINGERS:
            from pivp11.virtual.applets import fingerprint_match

            self.verified.discard(command.p2)
            fingerprint_match.compare(self.state, command.p2, command.data)
            self.verified.add(command.p2)
            self._fresh = command.p2
        else:
            require(len(command.data) == pin.LONGEST, Status.WRONG_DATA)
            self._check(command.p2, command.data)
            self._fresh = command.p2

    def accepts_pin(self, value: bytes) -> bool:
        return len(value) >= pin.SHORTEST and value.isdigit()

    def _old_and_new(self, command: Command, is_pin: bool) -> tuple[bytes, bytes]:
        require(len(command.data) == 2 * pin.LONGEST, Status.WRONG_DATA)
        old, new = command.data[: pin.LONGEST], command.data[pin.LONGEST :].rstrip(b"\xff")
        require(not is_pin or self.accepts_pin(new), Status.WRONG_DATA)
        return old, new

    def _change(self, command: Command) -> None:
        old, new = self._old_and_new(command, command.p2 != PUK)
        self._check(command.p2, old)
        self.secret(command.p2).value = new

    def _unblock(self, command: Command) -> None:
        require(command.p2 == PIV_PIN, Status.UNKNOWN_REFERENCE)
        puk, new = self._old_and_new(command, True)
        check_secret(self.secret(PUK), puk)
        secret = self.secret(PIV_PIN)
        secret.value, secret.tries = new, secret.limit

    def _authenticate(self, command: Command) -> bytes:
        fields = tlv.fields(tlv.find(command.data, AUTHENTICATION_TEMPLATE))
        if command.p2 == slots.ADMIN_KEY:
            answer = self._authenticate_admin(command.p1 or ciphers.TDES, fields)
        else:
            answer = tlv.encode(RESPONSE, self._use_key(command.p1, command.p2, fields))
        return answer and tlv.encode(AUTHENTICATION_TEMPLATE, answer)

    def allows_agreement(self, reference: int) -> bool:
        return reference not in _NO_AGREEMENT or self.state.like is not None

    def _use_key(self, algorithm: int, reference: int, fields: dict[int, bytes]) -> bytes:
        secret = self.state.card_key
        if reference == _CARD_AUTHENTICATION and secret[:1] == bytes([algorithm]):
            challenge = fields.get(CHALLENGE, b"")
            require(ciphers.KEY_SIZES.get(algorithm) == len(secret) - 1, Status.FAULT)
            require(len(challenge) == ciphers.block_size(algorithm), Status.WRONG_DATA)
            return ciphers.encrypt(algorithm, secret[1:], challenge)
        require(reference in self.state.keys, Status.WRONG_PARAMETERS)
        stored = self.state.keys[reference]
        require(algorithm == slots.algorithm_id(stored.key.public_key), Status.WRONG_PARAMETERS)
        if stored.pin is not PinRule.NEVER:
            self._require_holder(stored)
        if PEER_POINT in fields:
            require(self.allows_agreement(reference), Status.WRONG_PARAMETERS)
            return stored.key.compute(Usage.DERIVE, fields[PEER_POINT])
        require(CHALLENGE in fields, Status.WRONG_DATA)
        return stored.key.compute(Usage.SIGN, fields[CHALLENGE])

    def _authenticate_admin(self, algorithm: int, fields: dict[int, bytes]) -> bytes:
        key = self.state.admin_key
        fits = ciphers.KEY_SIZES.get(algorithm) == len(key)
        require(algorithm == self.state.admin_algorithm and fits, Status.WRONG_PARAMETERS)
        expected, self._expected = self._expected, None
        self.is_admin = False
        block = os.urandom(ciphers.block_size(algorithm))
        if fields.get(WITNESS) == b"":
            self._expected = WITNESS, block
            return tlv.encode(WITNESS, ciphers.encrypt(algorithm, key, block))
        if fields.get(CHALLENGE) == b"":
            self._expected = RESPONSE, ciphers.encrypt(algorithm, key, block)
            return tlv.encode(CHALLENGE, block)
        if expected is None or fields.get(expected[0]) != expected[1]:
            raise Refusal(Status.SECURITY_NOT_SATISFIED)
        self.is_admin = True
        if expected[0] == RESPONSE:
            return b""
        return tlv.encode(RESPONSE, ciphers.encrypt(algorithm, key, fields.get(CHALLENGE, b"")))

    def algorithm_named(self, identifier: int) -> str:
        name = slots.ALGORITHM_NAMES.get(identifier, "")
        require(name in self.algorithms, Status.WRONG_DATA)
        return name

    def new_key(self, reference: int, key: SoftwareKey, options: dict[int, bytes]) -> StoredKey:
        return StoredKey(key.pkcs8, default_pin_rule(reference))

    def _generate(self, command: Command) -> bytes:
        self.require_admin()
        options = tlv.fields(tlv.find(command.data, 0xAC))
        key = SoftwareKey.generate(self.algorithm_named(int.from_bytes(options.get(0x80, b""))))
        self.state.keys[command.p2] = stored = self.new_key(command.p2, key, options)
        stored.generated = True
        return tlv.encode(0x7F49, public_template(key.public_key))
