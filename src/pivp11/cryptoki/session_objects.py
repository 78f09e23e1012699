"""Objects that live in the host's memory for the length of a session."""

from pivp11.cryptoki import attributes, mechanisms
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.attributes import Attributes, Values, flag, number, required
from pivp11.cryptoki.objects import Object
from pivp11.cryptoki.return_codes import Refused, recoded, require
from pivp11.errors import Malformed, Unsupported
from pivp11.keys.certificates import certificate
from pivp11.keys.private import CAPABILITIES
from pivp11.keys.public import KeyKind, PublicKey, curve_key, parse_curve, rsa_key

_DERIVED = (ck.CKA_LOCAL, ck.CKA_ALWAYS_SENSITIVE, ck.CKA_NEVER_EXTRACTABLE, ck.CKA_UNIQUE_ID)
_EDITABLE = (ck.CKA_LABEL, ck.CKA_ID, ck.CKA_APPLICATION, ck.CKA_OBJECT_ID, ck.CKA_SUBJECT)
_ONE_WAY = {ck.CKA_SENSITIVE: True, ck.CKA_EXTRACTABLE: False}
_CHOSEN_ON_COPY = (ck.CKA_TOKEN, ck.CKA_PRIVATE, ck.CKA_MODIFIABLE, ck.CKA_DESTROYABLE)
VALUE_CODES = {Malformed: ck.CKR_ATTRIBUTE_VALUE_INVALID, Unsupported: ck.CKR_CURVE_NOT_SUPPORTED}


def curve_in(template: Attributes) -> KeyKind:
    parameters = required(template, ck.CKA_EC_PARAMS)
    return parse_curve(attributes.CURVES_BY_NAME.get(parameters, parameters))


def bare_point(point: bytes, size: int) -> bytes:
    """Programs send a point raw or as a DER octet string. Its length tells which."""
    wrapped = len(point) - 2 in (size, 1 + size, 1 + 2 * size) and point[1] == len(point) - 2
    return point[2:] if wrapped and point[0] == 0x04 else point


def _public_key_in(template: Attributes) -> PublicKey:
    if number(template, ck.CKA_KEY_TYPE) == ck.CKK_RSA:
        return rsa_key(
            required(template, ck.CKA_MODULUS), required(template, ck.CKA_PUBLIC_EXPONENT)
        )
    kind = curve_in(template)
    size = 48 if kind is KeyKind.P384 else 32
    return curve_key(kind, bare_point(required(template, ck.CKA_EC_POINT), size))


def create(template: Attributes) -> Object:
    object_class, key = number(template, ck.CKA_CLASS), None
    values: Values
    with recoded(VALUE_CODES):
        if object_class == ck.CKO_DATA:
            values = dict.fromkeys((ck.CKA_APPLICATION, ck.CKA_OBJECT_ID, ck.CKA_VALUE), b"")
        elif object_class == ck.CKO_CERTIFICATE:
            values = attributes.certificate(certificate.parse(required(template, ck.CKA_VALUE)))
        elif object_class == ck.CKO_PUBLIC_KEY:
            key = _public_key_in(template)
            usage = CAPABILITIES[key.kind]
            values = attributes.public_key(key, usage, mechanisms.allowed(key.kind, usage))
        elif object_class == ck.CKO_SECRET_KEY:
            key_type, value = number(template, ck.CKA_KEY_TYPE), required(template, ck.CKA_VALUE)
            sizes = mechanisms.SECRET_SIZES.get(key_type, [len(value)])
            require(len(value) in sizes, ck.CKR_ATTRIBUTE_VALUE_INVALID)
            values = attributes.secret_key(key_type, value, mechanisms.allowed_for_secret(key_type))
            # Whoever can wrap a key can read it, so a sensitive one must ask for that.
            values = {**values, ck.CKA_EXTRACTABLE: not flag(template, ck.CKA_SENSITIVE)}
        else:
            raise Refused(ck.CKR_ATTRIBUTE_VALUE_INVALID)
    in_session = dict.fromkeys((ck.CKA_MODIFIABLE, ck.CKA_COPYABLE, ck.CKA_DESTROYABLE), True)
    values = {**attributes.storage(object_class), **values, **in_session, ck.CKA_TOKEN: False}
    for kind, value in template.items():
        require(kind not in _DERIVED, ck.CKR_ATTRIBUTE_READ_ONLY)
        is_vendors = kind >= 0x80000000
        require(kind in values or is_vendors, ck.CKR_ATTRIBUTE_TYPE_INVALID)
        if isinstance(values.get(kind), bool):
            require(len(value) == 1, ck.CKR_ATTRIBUTE_VALUE_INVALID)
    return _sealed(Object(attributes.encode(values) | template, public_key=key))


def _sealed(made: Object) -> Object:
    require(not made.flag(ck.CKA_TOKEN), ck.CKR_TEMPLATE_INCONSISTENT)
    hidden = made.flag(ck.CKA_SENSITIVE) or not made.flag(ck.CKA_EXTRACTABLE)
    if made.object_class == ck.CKO_SECRET_KEY and hidden:
        made.secret = (ck.CKA_VALUE,)
    return made


def secret_key(template: Attributes, value: bytes) -> Object:
    """A key that was generated, unwrapped or derived."""
    require(ck.CKA_VALUE not in template, ck.CKR_TEMPLATE_INCONSISTENT)
    defaults = {ck.CKA_CLASS: ck.CKO_SECRET_KEY, ck.CKA_KEY_TYPE: ck.CKK_GENERIC_SECRET}
    template = attributes.encode(defaults) | template
    require(number(template, ck.CKA_CLASS) == ck.CKO_SECRET_KEY, ck.CKR_TEMPLATE_INCONSISTENT)
    return create(template | attributes.encode({ck.CKA_VALUE: value, ck.CKA_VALUE_LEN: len(value)}))


def _check_changes(target: Object, changes: Attributes, also: tuple[int, ...] = ()) -> None:
    is_data = target.object_class == ck.CKO_DATA
    for kind in changes:
        require(kind in target.attributes, ck.CKR_ATTRIBUTE_TYPE_INVALID)
        allowed = kind in _EDITABLE + also or (is_data and kind == ck.CKA_VALUE)
        require(allowed or _ONE_WAY.get(kind) == flag(changes, kind), ck.CKR_ATTRIBUTE_READ_ONLY)


def modify(target: Object, changes: Attributes) -> None:
    require(target.flag(ck.CKA_MODIFIABLE), ck.CKR_ACTION_PROHIBITED)
    _check_changes(target, changes)
    target.attributes.update(changes)
    _sealed(target)


def copy(source: Object, changes: Attributes) -> Object:
    require(source.flag(ck.CKA_COPYABLE), ck.CKR_ACTION_PROHIBITED)
    _check_changes(source, changes, _CHOSEN_ON_COPY)
    same = source.on_request, source.secret, source.credential, source.public_key
    return _sealed(Object(source.attributes | changes, *same))
