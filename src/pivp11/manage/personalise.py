"""From a blank token to a usable one. A second run does only the steps that are left."""

import os
import uuid
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from asn1crypto import x509

from pivp11 import containers
from pivp11.card import pin
from pivp11.card.credential import Credential
from pivp11.containers import ccc, chuid, fascn
from pivp11.errors import Error, Prohibited
from pivp11.iso7816 import tlv
from pivp11.keys import certificate, chains, signatures
from pivp11.keys.private import PrivateKey
from pivp11.manage import factory, kept_key, keys, new_key, pins
from pivp11.manage.editor import Editor
from pivp11.manage.occupancy import read_slot
from pivp11.piv import admin_key, slots
from pivp11.piv.properties import PIV_PIN, PUK

SLOT = slots.AUTHENTICATION
LIFE = timedelta(days=3653)
_CLOCK_SKEW = timedelta(hours=1)
# SP 800-73-4 part 1, 3.3: outside the government, the GUID alone tells cards apart.
_NO_AGENCY = fascn.Fascn(fascn.NON_FEDERAL, "9999", "999999", "0", "1", "0" * 10, "3", "0000", "1")


@dataclass(frozen=True, slots=True)
class Choices:
    pin: bytes = field(repr=False)
    puk: bytes = field(repr=False)
    subject: bytes  # DER
    algorithm: str
    policy: bytes


def new_chuid() -> bytes:
    expiry = f"{datetime.now(UTC) + LIFE:%Y%m%d}".encode()
    fields = {chuid.FASCN: fascn.encode(_NO_AGENCY), chuid.GUID: uuid.uuid4().bytes}
    fields |= {chuid.EXPIRY: expiry, chuid.SIGNATURE: b"", chuid.ERROR_CODE: b""}
    return b"".join(map(tlv.encode, fields, fields.values()))


def new_ccc() -> bytes:
    """SP 800-73-4 part 1, table 8."""
    fields = {ccc.CARD_IDENTIFIER: bytes.fromhex("A000000116FF02") + os.urandom(14)}
    fields |= {
        0xF1: b"\x21",
        0xF2: b"\x21",
        ccc.CARD_URL: b"",
        0xF4: b"\0",
        ccc.DATA_MODEL: b"\x10",
    }
    fields |= dict.fromkeys((0xF6, 0xF7, 0xFA, 0xFB, 0xFC, ccc.NEXT_CCC, 0xFE), b"")
    return b"".join(map(tlv.encode, fields, fields.values()))


def _time(moment: datetime) -> x509.Time:
    """RFC 5280, 4.1.2.5."""
    kind = "utc_time" if moment.year < 2050 else "general_time"
    return x509.Time(name=kind, value=moment.replace(microsecond=0))


def self_signed(key: PrivateKey, subject: bytes) -> bytes:
    now, public = datetime.now(UTC), key.public_key
    validity = {"not_before": _time(now - _CLOCK_SKEW), "not_after": _time(now + LIFE)}
    extensions = [
        {"extn_id": "basic_constraints", "critical": True, "extn_value": {"ca": False}},
        {"extn_id": "key_usage", "critical": True, "extn_value": {"digital_signature"}},
    ]
    signed = tlv.encode(
        0x30,
        tlv.encode(0xA0, b"\2\1\2"),
        tlv.encode(0x02, b"\1", os.urandom(16)),
        signatures.algorithm_of(public),
        subject,
        x509.Validity(validity).dump(),
        subject,
        public.spki,
        tlv.encode(0xA3, x509.Extensions(extensions).dump()),
    )
    return tlv.encode(0x30, signed, signatures.sign(key, signed))


def _is_self_issued(found: Credential) -> bool:
    shown = found.certificate
    return shown is None or chains.name_key(shown.issuer) == chains.name_key(shown.subject)


class Personalisation:
    def __init__(self, editor: Editor) -> None:
        """Refuses a token that is in use. It needs no secret for that."""
        factory.refuse_agency_card(editor, "set up")
        editor.require_extension(new_key.CHANGE)
        self._editor, self._token, self._piv = editor, editor.token, editor.piv
        found = {slot: read_slot(editor.token, slot) for slot in slots.ALL}
        used = [slot for slot in slots.ALL if found[slot] or slot.problem in editor.token.problems]
        self._given_key = editor.admin_key
        self._first = first = found[SLOT]
        self._said = {each: factory.has_secret(editor.token, each) for each in (PIV_PIN, PUK)}
        # The PIN and the PUK come last, so no earlier run has changed them without this.
        self._is_far = bool(first and first.certificate and self._piv.ids.unique)
        is_finished = self._is_far and set(self._said.values()) == {False}
        may_be_ours = used == [SLOT] and first and first.public_key and _is_self_issued(first)
        if used and (is_finished or not may_be_ours):
            raise Prohibited(
                f"This token is not blank: it has {', '.join(slot.name for slot in used)} in use. "
                "Nothing was changed; `pivp11 token reset` would empty it."
            )

    def has_factory_secret(self, reference: int) -> bool:
        said = self._said[reference]
        return not self._is_far if said is None else said

    def _admin_key(self) -> bytes:
        """A token from before metadata cannot say that it has the default, and it costs no try."""
        card = self._editor.administration
        is_default = self._token.on(self._piv, lambda: card.is_key(admin_key.DEFAULT))
        return admin_key.DEFAULT if is_default else self._given_key()

    def _protect_new_key(self) -> None:
        editor, token = self._editor, self._token
        with_pin = kept_key.as_user(token)
        if self._said[PIV_PIN] is None:
            editor.admin_key = self._admin_key
        algorithm = new_key.cipher_for(editor, None)
        key = new_key.random_key(algorithm)
        new_key.KeyChange(editor, key, algorithm, True, with_pin).run()
        editor.admin_key = lambda: key

    def _supply(self, container: containers.Container, content: bytes) -> None:
        card = self._editor.card

        def steps() -> None:
            if not card.get(container.tag):
                card.put(container.tag, content)

        self._editor.write([], None, steps)
        self._editor.forget_objects()

    def _certified_key(self, choices: Choices) -> Credential:
        editor, found = self._editor, self._first
        if found is None:
            keys.generate(editor, SLOT, choices.algorithm, choices.policy)
            found = read_slot(self._token, SLOT)
        else:
            editor.notes.append(f"Slot {SLOT.name} had a key already, and keeps it.")
        if found is None:
            raise Prohibited(f"Slot {SLOT.name} has lost its key; run this again.")
        if found.certificate is None:
            der = self_signed(self._token.key(found), choices.subject)
            keys.import_certificate(editor, SLOT, [certificate.parse(der)])
        return found

    def run(self, choices: Choices, old_pin: bytes, old_puk: bytes) -> Credential:
        editor, token = self._editor, self._token
        token.main.check_pin(choices.pin, new=True)
        pin.check_length(choices.puk, secret="new PUK")
        pin.check_length(old_puk, self._piv.shortest_pin, "PUK")
        if self._first is None:
            editor.check_can_generate(choices.algorithm)
        token.log_in(old_pin)
        advice = "Run this again to finish."
        try:
            self._protect_new_key()
            self._supply(containers.CCC, new_ccc())
            found = self._certified_key(choices)
            if self._said[PIV_PIN] is None:  # with a CHUID, it will look like a finished token
                advice = "Run this again, with the old ones in --pin-file and --puk-file."
                advice = f"The PIN and the PUK are still to be set. {advice}"
            self._supply(containers.CHUID, new_chuid())
            if choices.pin != old_pin:
                pins.change(token, old_pin, choices.pin)
            advice = "All else is done; `pivp11 pin change-puk` sets the PUK, if need be."
            pins.change_puk(token, old_puk, choices.puk)
        except Error as problem:
            problem.args = (f"{problem} {advice}",)
            raise
        return found
