"""Creating and destroying objects on the card, which is the security officer's work."""

from pivp11.card.credential import KeySlot
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki import session_objects
from pivp11.cryptoki.attributes import Attributes, number, required
from pivp11.cryptoki.mechanisms import Mechanism
from pivp11.cryptoki.objects import Object
from pivp11.cryptoki.results import Refused, recoded, require
from pivp11.cryptoki.session import Session
from pivp11.errors import BadInput, CouldNotTell, LoginRequired, Prohibited
from pivp11.keys import certificate
from pivp11.keys.public import KeyKind
from pivp11.keys.software import SoftwareKey
from pivp11.manage import keys
from pivp11.manage.editor import Editor
from pivp11.piv import slots
from pivp11.token.token import Token

_VALUE_CODES = session_objects.VALUE_CODES | {BadInput: ck.CKR_ATTRIBUTE_VALUE_INVALID}


def permit(token: Token, loss: str) -> None:
    """A module cannot ask, so a setting answers."""
    if not token.settings.allow_overwrite:
        raise Prohibited(f"{loss} The setting allow_overwrite permits it.")


def _editor(session: Session, asked_for: bool = False) -> Editor:
    """`asked_for` says that the call itself names what is to go."""
    token = session.card.token
    require(session.writable, ck.CKR_SESSION_READ_ONLY)

    def confirm(loss: str) -> None:
        if not asked_for:
            permit(token, loss)

    def admin_key() -> bytes:
        key = token.login.admin_key
        if key is None:
            raise LoginRequired("Only the security officer changes the card")
        return bytes(key)

    admin_key()
    return Editor(token, admin_key, confirm)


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
        raise CouldNotTell(f"The change is made, but slot {slot.name} could not be read back.")
    if credential is None:
        session.card.drop(slot)
        return {}
    return {each.object_class: each.handle for each in session.card.objects_of(credential)}


def generate(
    session: Session, mechanism: Mechanism, public: Attributes, private: Attributes
) -> tuple[int, int]:
    editor, slot = _editor(session), _slot_in(public, private)
    if mechanism.kinds == (KeyKind.RSA,):
        algorithm = f"RSA-{number(public, ck.CKA_MODULUS_BITS)}"
        require(algorithm in slots.ALGORITHM_IDS, ck.CKR_KEY_SIZE_RANGE)
        exponent = public.get(ck.CKA_PUBLIC_EXPONENT, b"\1\0\1")
        require(int.from_bytes(exponent) == 65537, ck.CKR_ATTRIBUTE_VALUE_INVALID)
    else:
        with recoded(_VALUE_CODES):
            kind = session_objects.curve_in(private | public)
        require(kind in mechanism.kinds, ck.CKR_TEMPLATE_INCONSISTENT)
        algorithm = kind.value
    keys.generate(editor, slot, algorithm)
    made = _handles(session, slot)
    return made[ck.CKO_PUBLIC_KEY], made[ck.CKO_PRIVATE_KEY]


def _private_key_in(template: Attributes) -> SoftwareKey:
    if number(template, ck.CKA_KEY_TYPE) != ck.CKK_RSA:
        return SoftwareKey.from_secret(
            session_objects.curve_in(template), required(template, ck.CKA_VALUE)
        )
    parts = ck.CKA_PRIME_1, ck.CKA_PRIME_2, ck.CKA_PUBLIC_EXPONENT
    p, q, exponent = (int.from_bytes(required(template, kind)) for kind in parts)
    require(max(p, q, exponent).bit_length() <= 2048, ck.CKR_ATTRIBUTE_VALUE_INVALID)
    return SoftwareKey.from_primes(p, q, exponent)


def create(session: Session, template: Attributes) -> int:
    editor, object_class = _editor(session), number(template, ck.CKA_CLASS)
    require(
        object_class in (ck.CKO_CERTIFICATE, ck.CKO_PRIVATE_KEY), ck.CKR_ATTRIBUTE_VALUE_INVALID
    )
    slot = _slot_in(template)
    if object_class == ck.CKO_PRIVATE_KEY:
        with recoded(_VALUE_CODES):
            key = _private_key_in(template)
        keys.import_key(editor, slot, key, None)
    else:
        with recoded(_VALUE_CODES):
            found = certificate.parse(required(template, ck.CKA_VALUE))
        with recoded({BadInput: ck.CKR_TEMPLATE_INCONSISTENT}):
            keys.import_certificate(editor, slot, [found])
    return _handles(session, slot)[object_class]


def destroy(session: Session, target: Object) -> None:
    assert target.credential is not None
    slot, is_certificate = target.credential.slot, target.object_class == ck.CKO_CERTIFICATE
    editor = _editor(session, asked_for=is_certificate)
    (keys.delete_certificate if is_certificate else keys.delete_key)(editor, slot)
    _handles(session, slot)
