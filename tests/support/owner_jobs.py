"""What an owner asks of a token, and what must be so when that reports success."""

import ctypes
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import serialization

from pivp11.cryptoki import constants as ck
from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.virtual.issuing import authority
from pivp11.virtual.state import StoredKey
from support import cards
from support.fault_jobs import P256, key_in, shows
from support.managing import certify, history_of
from support.owning import stored_key
from support.p11 import mechanism, template

SLOTS = ("9A", "9D", "82", "83")
_IDS = dict(zip(SLOTS, (b"\1", b"\3", b"\5", b"\6"), strict=True))


@dataclass
class Job:
    action: object  # a command line, or a function of a session and the owner
    check: object  # of the card's state before and after
    needs_officer: bool = True


def certified(key, name="issued.pem"):
    return certify(key.key.public_key(), name)


def key_file(key):
    certified(key, "key.pem")
    form = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    with open("key.pem", "ab") as file:
        file.write(key.key.private_bytes(serialization.Encoding.PEM, *form))
    return "key.pem"


def counts_every_certificate(state):
    """On a token that has a Key History. One that is for another key need not count."""
    filled = [f"{0x81 + n:X}" for n in range(1, 21) if 0x5FC10C + n in state.objects]
    if 0x5FC10C not in state.objects:
        return True
    counted = [f"{0x81 + n:X}" for n in range(1, history_of(state).on_card + 1)]
    uncounted = (slot for slot in filled if slot not in counted and key_in(state, slot))
    return set(counted[-1:]) <= set(filled) and not any(shows(state, slot) for slot in uncounted)


def mislabelled(state):
    """The slots with a certificate that is not for their key, or that has no key."""
    found = set()
    for slot in (each for each in SLOTS if cards.tag_of(each) in state.objects):
        with suppress(Malformed):
            found |= set() if key_in(state, slot) and shows(state, slot) else {slot}
    return found


def _has_new_key(slot):
    def check(before, after):
        assert key_in(after, slot) not in (None, key_in(before, slot)) and shows(after, slot)
        assert slot[0] == "9" or counts_every_certificate(after)

    return check


def _has_key(slot, key):
    def check(before, after):
        assert key_in(after, slot) == key.public_key and shows(after, slot)
        assert slot[0] == "9" or counts_every_certificate(after)

    return check


def _has_certificate(slot, der):
    def check(before, after):
        assert cards.certificate_of(after, slot) == der
        assert shows(after, slot), "the certificate is for a key that has gone"

    return check


def _has_no_certificate(slot):
    def check(before, after):
        assert b"pivp11 placeholder" in after.objects.get(cards.tag_of(slot), b"pivp11 placeholder")

    return check


def _has_secret(reference, value):
    def check(before, after):
        assert after.secrets[reference].value == value.encode() and after.secrets[reference].tries

    return check


def _issued_for(state, slot, other):
    stored = state.keys.get(int(slot, 16))
    return certified(stored.key if stored else other)


def key_generate(owner, slot):
    return Job(f"key generate {slot} --algorithm P-256", _has_new_key(slot))


def key_import(owner, slot):
    return Job(f"key import {slot} {key_file(owner.new_key)}", _has_key(slot, owner.new_key))


def cert_import(owner, slot):
    der = _issued_for(owner.state, slot, owner.new_key)
    return Job(f"cert import {slot} issued.pem", _has_certificate(slot, der))


def cert_delete(owner, slot):
    return Job(f"cert delete {slot}", _has_no_certificate(slot))


def history_add(owner, slot):
    """For 9D, its own copy from escrow."""
    stored = owner.state.keys.get(0x9D) if slot == "9D" else None
    key = stored.key if stored else owner.new_key

    def check(before, after):
        (place,) = (s for s in after.keys if s < 0x96 and after.keys[s].pkcs8 == key.pkcs8)
        _has_key(f"{place:X}", key)(before, after)

    return Job(f"history add {key_file(key)}", check)


def history_rotate(owner, slot):
    options = {"9A": "", "9D": "--algorithm P-384", "82": "--drop-oldest", "83": "--key key.pem"}
    key_file(owner.new_key)

    def check(before, after):
        # A new key that has no certificate may be that of a rotation which is now finished.
        had = key_in(before, "9D")
        is_done = had and cards.tag_of("9D") in before.objects and shows(before, "9D")
        assert owner.is_again or not is_done or key_in(after, "9D") != had, "9D is unchanged"
        assert shows(after, "9D") and counts_every_certificate(after)
        assert slot != "9D" or key_in(after, "9D").algorithm == "P-384"
        assert slot != "83" or key_in(after, "9D") == owner.new_key.public_key

    return Job(f"history rotate {options[slot]}", check)


def history_repair(owner, slot):
    def check(before, after):
        assert counts_every_certificate(after)

    return Job("history repair", check)


def object_write(owner, slot):
    Path("note").write_text(owner.new_secret)

    def check(before, after):
        assert after.objects[0x5FC301] == tlv.encode(0x53, owner.new_secret.encode())

    return Job("object write 5FC301 note", check)


def object_delete(owner, slot):
    """One of the two that can keep the administration key."""
    tag = 0x5FFF00 if slot == "9A" else 0x5FC109

    def check(before, after):
        assert tag not in after.objects

    return Job(f"object delete {tag:X}", check)


def key_delete(owner, slot):
    def check(before, after):
        assert not key_in(after, slot)

    return Job(f"key delete {slot}", check)


def key_move(owner, slot):
    target = SLOTS[SLOTS.index(slot) - 1]

    def check(before, after):
        assert key_in(after, target) == (key_in(before, slot) or key_in(before, target))
        assert not key_in(after, slot)
        assert slot[0] == target[0] == "9" or counts_every_certificate(after)

    return Job(f"key move {slot} {target}", check)


def cert_generate(owner, slot):
    def check(before, after):
        assert shows(after, slot) and owner.new_secret.encode() in cards.certificate_of(after, slot)

    return Job(f"cert generate {slot} --subject CN={owner.new_secret}", check)


def pin_change(owner, slot):
    return Job("pin change", _has_secret(0x80, owner.new_secret))


def pin_unblock(owner, slot):
    return Job("pin unblock", _has_secret(0x80, owner.new_secret))


def puk_change(owner, slot):
    return Job("pin change-puk", _has_secret(0x81, owner.new_secret))


def admin_key_to_a_file(owner, slot):
    name = Path(f"admin-{owner.new_secret}")

    def check(before, after):
        assert after.admin_key.hex() == name.read_text().strip()

    return Job(f"token admin-key --generate -o {name}", check)


def admin_key_behind_the_pin(owner, slot):
    def check(before, after):
        assert stored_key(after) == after.admin_key != before.admin_key

    return Job("token admin-key --protect", check)


def token_retries(owner, slot):
    def check(before, after):
        assert [(each.value, each.limit) for each in after.secrets.values()] == [
            (b"123456", 5),
            (b"12345678", 4),
        ]

    return Job("token retries 5 4", check)


def token_reset(owner, slot):
    def check(before, after):
        assert not after.keys and after.secrets[0x80].tries == 3

    return Job("token reset", check)


def token_init(owner, slot):
    def check(before, after):
        usable = (after.secrets[each] for each in (0x80, 0x81) if before.secrets[each].tries)
        assert {each.value.decode() for each in usable} == {owner.new_secret}
        assert stored_key(after) == after.admin_key and shows(after, "9A")
        x509.load_der_x509_certificate(cards.certificate_of(after, "9A"))

    return Job("token init --pin-file pin --puk-file puk", check)


def C_GenerateKeyPair(owner, slot):
    def action(session):
        public, private = template(EC_PARAMS=P256, ID=_IDS[slot]), template(ID=_IDS[slot])
        made = [ctypes.c_ulong() for _ in range(2)]
        session.GenerateKeyPair(mechanism("EC_KEY_PAIR_GEN"), *public, *private, *made)

    return Job(action, _has_new_key(slot))


def C_CreateObject(owner, slot):
    secret = owner.new_key.key.private_numbers().private_value.to_bytes(32)
    values = {"KEY_TYPE": ck.CKK_EC, "EC_PARAMS": P256, "VALUE": secret, "ID": _IDS[slot]}

    def action(session):
        session.make("CreateObject", CLASS=ck.CKO_PRIVATE_KEY, TOKEN=True, **values)

    return Job(action, _has_key(slot, owner.new_key))


def C_DestroyObject(owner, slot):
    destroyed = []

    def action(session):
        for each in session.find(CLASS=ck.CKO_PRIVATE_KEY, ID=_IDS[slot]):
            owner.meanwhile()
            session.DestroyObject(each)
            destroyed.append(each)

    def check(before, after):
        assert not (destroyed and key_in(after, slot))

    return Job(action, check)


def C_SetPIN(owner, slot):
    def action(session):
        old, new = owner.pin.encode(), owner.new_secret.encode()
        session.SetPIN(old, len(old), new, len(new))

    return Job(action, _has_secret(0x80, owner.new_secret), needs_officer=False)


JOBS = (
    *(key_generate, key_import, cert_import, cert_delete, history_add, history_rotate),
    *(history_rotate, history_rotate),  # it has the most ways to end
    *(history_repair, object_write, pin_change, pin_unblock, puk_change, admin_key_to_a_file),
    *(admin_key_behind_the_pin, token_retries, token_reset, token_init),
    *(object_delete, key_delete, key_move, cert_generate),
    *(C_GenerateKeyPair, C_CreateObject, C_DestroyObject, C_SetPIN),
)


def meddle(how, slot, *states):
    """What another tool does. It generates its keys on the token."""
    key, reference = SoftwareKey.generate("P-256"), int(slot, 16)
    der = authority.der(authority.Authority().certify(key.public_key, "Other"))
    for state in states:
        state.keys[reference] = StoredKey(key.pkcs8, generated=True)
        if how == "fills":
            cards.put_certificate(state, slot, der)
        if how == "empties":
            del state.keys[reference]
            state.objects.pop(cards.tag_of(slot), None)
