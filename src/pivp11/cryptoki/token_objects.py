"""Creating and destroying objects on the card, which is the security officer's work."""

from pivp11.card.credential import KeySlot, PinRule
from pivp11.cryptoki import attributes, session_objects, templates
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.attributes import Attributes, Values, encode, number, required
from pivp11.cryptoki.mechanisms import Mechanism
from pivp11.cryptoki.objects import Object
from pivp11.cryptoki.return_codes import Refused, recoded, require
from pivp11.cryptoki.session import Session
from pivp11.cryptoki.session_objects import as_spelled
from pivp11.cryptoki.token_changes import changing, officers_key
from pivp11.errors import BadInput, CouldNotTell
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.keys.private import Usage
from pivp11.keys.public import KeyKind
from pivp11.manage.keys import certificates, private_keys
from pivp11.piv.standard import slots
from pivp11.token.token import Token

_VALUE_CODES = session_objects.VALUE_CODES | {BadInput: ck.CKR_ATTRIBUTE_VALUE_INVALID}
_F4 = b"\1\0\1"  # the only exponent that cards make


def _token_of(session: Session) -> Token:
    require(session.writable, ck.CKR_SESSION_READ_ONLY)
    officers_key(session.card.token)
    return session.card.token


def _slot_in(*templates: Attributes) -> KeySlot:
    ids = {template[ck.CKA_ID] for template in templates if ck.CKA_ID in template}
    require(ids, ck.CKR_TEMPLATE_INCOMPLETE)
    require(len(ids) == 1, ck.CKR_TEMPLATE_INCONSISTENT)
    for slot in slots.ALL:
        if slot.id in ids:
            return slot
    raise Refused(ck.CKR_ATTRIBUTE_VALUE_INVALID, "CKA_ID names no slot")


def _handles(session: Session, slot: KeySlot) -> dict[int, int]:
    """By class, after a change."""
    credential = session.card.token.credential(slot)
    if slot.problem in session.card.token.problems.unread:
        raise CouldNotTell(f"Slot {slot.name} could not be read afterwards.")
    if credential is None:
        session.card.drop(slot)
        return {}
    return {each.object_class: each.handle for each in session.card.objects_of(credential)}


def _check_private(template: Attributes, slot: KeySlot, facts: Values) -> None:
    """A card keeps no label or flag. We refuse those on which a caller's safety could rest."""
    fixed = {ck.CKA_SENSITIVE: True, ck.CKA_EXTRACTABLE: False}
    if slots.default_pin_rule(slot) is not PinRule.ALWAYS:
        fixed[ck.CKA_ALWAYS_AUTHENTICATE] = False
    templates.for_new(template, encode({**facts, ck.CKA_CLASS: ck.CKO_PRIVATE_KEY}), encode(fixed))


def generate(
    session: Session, mechanism: Mechanism, public: Attributes, private: Attributes
) -> tuple[int, int]:
    token, slot = _token_of(session), _slot_in(public, private)
    facts: Values
    if mechanism.kinds == (KeyKind.RSA,):
        kind, bits = KeyKind.RSA, number(public, ck.CKA_MODULUS_BITS)
        algorithm, facts = f"RSA-{bits}", {ck.CKA_MODULUS_BITS: bits, ck.CKA_PUBLIC_EXPONENT: _F4}
        require(algorithm in slots.ALGORITHM_IDS, ck.CKR_KEY_SIZE_RANGE)
        exponent = public.get(ck.CKA_PUBLIC_EXPONENT, _F4)
        require(exponent.lstrip(b"\0") == _F4, ck.CKR_ATTRIBUTE_VALUE_INVALID)
    else:
        with recoded(_VALUE_CODES):
            kind = session_objects.curve_in(private | public)
        require(kind in mechanism.kinds, ck.CKR_TEMPLATE_INCONSISTENT)
        algorithm, facts = kind.value, as_spelled(private | public, ck.CKA_EC_PARAMS)
    facts = {**facts, ck.CKA_KEY_TYPE: attributes.KEY_TYPES[kind]}
    templates.for_new(public, encode({**facts, ck.CKA_CLASS: ck.CKO_PUBLIC_KEY}), {})
    _check_private(private, slot, facts)
    with changing(token) as change:
        private_keys.generate(change, slot, algorithm)
        made = _handles(session, slot)
    return made[ck.CKO_PUBLIC_KEY], made[ck.CKO_PRIVATE_KEY]


def _private_key_in(template: Attributes, slot: KeySlot) -> SoftwareKey:
    if number(template, ck.CKA_KEY_TYPE) == ck.CKK_RSA:
        parts = ck.CKA_PRIME_1, ck.CKA_PRIME_2, ck.CKA_PUBLIC_EXPONENT
        p, q, exponent = (int.from_bytes(required(template, kind)) for kind in parts)
        require(max(p, q, exponent).bit_length() <= 2048, ck.CKR_ATTRIBUTE_VALUE_INVALID)
        key = SoftwareKey.from_primes(p, q, exponent)
        given = as_spelled(template, *attributes.RSA_SECRETS)
    else:
        kind = session_objects.curve_in(template)
        key = SoftwareKey.from_secret(kind, required(template, ck.CKA_VALUE))
        given = as_spelled(template, ck.CKA_EC_PARAMS, ck.CKA_VALUE)
    _check_private(template, slot, {**attributes.key_pair(key.public_key, Usage(0), ()), **given})
    return key


def create(session: Session, template: Attributes) -> int:
    token, object_class = _token_of(session), number(template, ck.CKA_CLASS)
    require(
        object_class in (ck.CKO_CERTIFICATE, ck.CKO_PRIVATE_KEY), ck.CKR_ATTRIBUTE_VALUE_INVALID
    )
    slot = _slot_in(template)
    with changing(token) as change:
        if object_class == ck.CKO_PRIVATE_KEY:
            with recoded(_VALUE_CODES):
                key = _private_key_in(template, slot)
            private_keys.import_key(change, slot, key, None)
        else:
            found, facts = session_objects.certificate_in(template)
            templates.for_new(template, facts, {})
            with recoded({BadInput: ck.CKR_TEMPLATE_INCONSISTENT}):
                certificates.import_certificate(change, slot, [found])
        return _handles(session, slot)[object_class]


def destroy(session: Session, target: Object) -> None:
    found, is_certificate = target.credential, target.object_class == ck.CKO_CERTIFICATE
    assert found is not None
    with changing(_token_of(session), asked_for=is_certificate) as change:
        if is_certificate:
            certificates.delete_certificate(change, found.slot, found.certificate)
        else:
            private_keys.delete_key(change, found.slot, found.public_key)
        _handles(session, found.slot)
