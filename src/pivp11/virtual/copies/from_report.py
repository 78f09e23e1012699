"""Makes a card that answers as the one in a self-test's report did."""

from pivp11.cac import identifiers
from pivp11.cac.identifiers import CacIns
from pivp11.card import pin
from pivp11.card.credential import PinRule, TouchRule
from pivp11.containers.stored_certificate import CERTIFICATE_TAG, INFO_TAG
from pivp11.errors import BadInput, Malformed
from pivp11.iso7816 import simple_tlv, tlv
from pivp11.iso7816.apdu import Ins, Reply, Status
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.piv.admin import ciphers
from pivp11.piv.standard import slots
from pivp11.piv.standard.properties import PIV_PIN, PUK
from pivp11.piv.tokens import yubikey
from pivp11.piv.tokens.yubikey import YubicoIns
from pivp11.report import command_names
from pivp11.report.report_file import FAILED, WRONG_RESULT, Exchange, Report
from pivp11.virtual import state
from pivp11.virtual.copies import habits
from pivp11.virtual.copies.filled_replies import Filled, Filler, factory_key
from pivp11.virtual.state import CardState, Likeness, Secret, StoredKey


class _Copy:
    def __init__(self, report: Report, secret: bytes) -> None:
        self._report, self._secret = report, secret
        like = Likeness(
            report.block, report.short_le, report.extended == "refused", report.select_ends_login
        )
        self.state = CardState("cac-v2", bytes.fromhex(report.atr), like=like)
        self.state.secrets = {PIV_PIN: Secret(secret), PUK: Secret(yubikey.FACTORY_PUK)}
        self._listed: dict[int, SoftwareKey] = {}  # by reference
        self._objects: dict[int, Filled] = {}  # by tag
        self._containers: dict[str, Filled] = {}  # by place

    def _take_piv(self, ins: int, words: list[str], filled: Filled) -> None:
        card, data = self.state, filled.data
        if ins == Ins.GET_DATA and data:
            tag = int.from_bytes(tlv.find(bytes.fromhex(words[4]), 0x5C))
            card.objects[tag] = data
            self._objects[tag] = filled
        elif ins == YubicoIns.GET_VERSION and len(data) == 3:
            card.firmware = data
        elif ins == YubicoIns.GET_METADATA and filled.key:
            self._listed[int(words[3], 16)] = filled.key
        elif ins == YubicoIns.GET_METADATA and int(words[3], 16) == slots.ADMIN_KEY:
            named = tlv.fields(data).get(yubikey.ALGORITHM, b"") if tlv.is_run(data) else b""
            for cipher in named:
                if size := ciphers.KEY_SIZES.get(cipher):
                    card.admin_algorithm, card.admin_key = cipher, factory_key(size)

    def take(self, each: Exchange, filled: Filled) -> bool:
        """Into the card's state. False if that alone gives this answer."""
        words, reply = each.ask.split(), Reply(filled.data, int(each.status, 16))
        ins, tries = int(words[1], 16), pin.state_in(reply).tries_left
        if ins == Ins.VERIFY and words[2] == "00" and tries is not None and not each.after_pin:
            reference = int(words[3], 16) if each.place == command_names.PIV else PIV_PIN
            self.state.secrets[reference] = Secret(self._secret, max(tries, 3), tries)
            return reply.status != (Status.TRIES_LEFT | tries if tries else Status.BLOCKED)
        if not reply.ok or (ins in command_names.KEY_USES and each.reply):
            return True
        if ins == Ins.SELECT and words[2] == f"{command_names.BY_AID:02X}":
            if words[4].startswith(command_names.PIV_RID):
                self.state.profile = "piv"
            else:
                self.state.cac.setdefault(bytes.fromhex(words[4]), {})
        elif each.place == command_names.PIV:
            self._take_piv(ins, words, filled)
        elif ins == CacIns.GET_CERTIFICATE:
            self.state.profile = "cac-v1"
            parts = (INFO_TAG, filled.data[:1]), (CERTIFICATE_TAG, filled.data[1:])
            content = b"".join(simple_tlv.encode(*part) for part in parts)
            self._containers[each.place] = Filled(content, filled.key)
        elif ins in command_names.READS:
            self._containers[each.place] = filled
        elif ins == Ins.SELECT:
            self._containers.setdefault(f"{each.place}/{words[4]}", Filled(b""))
        if ins == Ins.VERIFY:
            return not each.after_pin
        return ins not in (*command_names.READS, *command_names.KEY_USES)

    def add_piv_keys(self) -> None:
        for slot in slots.ALL:
            reference = slots.reference(slot)
            used = [each for each in self._report.steps if each.key == slot.name]
            shown = self._objects.get(slots.CERTIFICATES[slot].tag, Filled(b""))
            key = self._listed.get(reference) or (shown.key if used or not shown.is_ca else None)
            if key is None:
                continue
            if any(each.result == FAILED and each.detail == WRONG_RESULT for each in used):
                key = SoftwareKey.generate(key.public_key.algorithm)
            stored = StoredKey(key.pkcs8, slots.default_pin_rule(slot))
            for each in used:
                if each.pin and each.touch:
                    stored.pin, stored.touch = PinRule(each.pin), TouchRule(each.touch)
            self.state.keys[reference] = stored

    def add_cac_objects(self) -> None:
        """An applet's first object is the one that comes selected with it."""
        for aid, objects in self.state.cac.items():
            start = aid.hex().upper()
            named = {
                int(place[len(start) + 1 :], 16): filled
                for place, filled in self._containers.items()
                if place.startswith(f"{start}/")
            }
            if first := self._containers.get(start):
                same = (number for number, each in named.items() if each.data == first.data)
                own = int.from_bytes(aid[len(identifiers.DOD_RID) :][:2])
                named = {next(same, 0xFFFF if own in named else own): first} | named
            for number, filled in named.items():
                objects[number] = filled.data
                if filled.key:
                    self.state.keys[number] = StoredKey(filled.key.pkcs8)
        if self.state.cac and self.state.profile == "piv":
            self.state.profile = "cac"


def _make(report: Report, secret: bytes) -> CardState:
    copy, filler, filled = _Copy(report, secret), Filler(), dict[str, Filled]()
    for each in report.answers:  # an object that is read in two ways is the same object
        filled[each.reply] = filled.get(each.reply) or filler.fill(each.reply)
    are_rules = [copy.take(each, filled[each.reply]) for each in report.answers]
    copy.add_piv_keys()
    copy.add_cac_objects()
    for each, is_rule in zip(report.answers, are_rules, strict=True):
        if is_rule or each.after_pin:
            answer = filled[each.reply].data + bytes.fromhex(each.status) if is_rule else b""
            habits.add_rule(copy.state, each, answer)
    return copy.state


def make(report: Report, secret: bytes) -> CardState:
    if report.secure_channel:
        raise BadInput(
            "That card was behind a secure channel, which hides its answers; "
            "make the report in a contact reader, or over USB."
        )
    try:
        return state.parse(state.dump(_make(report, secret)))
    except (BadInput, ValueError, LookupError, OverflowError, Malformed) as problem:
        cause = "a part is missing" if isinstance(problem, LookupError) else str(problem)[:100]
        cause = "a number is out of range" if isinstance(problem, BadInput) else cause
        raise BadInput(f"No card can be made from this report ({cause}); make it again.") from None
