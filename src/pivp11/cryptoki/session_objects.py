"""Objects that live in the host's memory for the length of a session."""

from pivp11.cryptoki import attributes, mechanisms, templates
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.attributes import Attributes, Values, flag, number, required
from pivp11.cryptoki.objects import Object
from pivp11.cryptoki.return_codes import Refused, recoded, require
from pivp11.errors import Malformed, Unsupported
from pivp11.keys.certificates import certificate
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.digests import SHA1
from pivp11.keys.private import CAPABILITIES
from pivp11.keys.public import KeyKind, PublicKey, curve_key, parse_curve, rsa_key

VALUE_CODES = {Malformed: ck.CKR_ATTRIBUTE_VALUE_INVALID, Unsupported: ck.CKR_CURVE_NOT_SUPPORTED}
_IN_A_SESSION = {ck.CKA_TOKEN: attributes.FALSE}
_RSA_PARTS = ck.CKA_MODULUS, ck.CKA_PUBLIC_EXPONENT
_CURVE_PARTS = ck.CKA_EC_PARAMS, ck.CKA_EC_POINT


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


def _secret_in(template: Attributes) -> Values:
    key_type, value = number(template, ck.CKA_KEY_TYPE), required(template, ck.CKA_VALUE)
    is_of_a_pair = key_type < ck.CKK_GENERIC_SECRET or key_type in attributes.KEY_TYPES.values()
    require(not is_of_a_pair, ck.CKR_TEMPLATE_INCONSISTENT)
    sizes = mechanisms.SECRET_SIZES.get(key_type, [len(value)])
    require(len(value) in sizes, ck.CKR_ATTRIBUTE_VALUE_INVALID)
    values = attributes.secret_key(key_type, value, mechanisms.allowed_for_secret(key_type))
    # Whoever can wrap a key can read it, so a sensitive one must ask for that.
    return {**values, ck.CKA_EXTRACTABLE: not flag(template, ck.CKA_SENSITIVE)}


def certificate_in(template: Attributes) -> tuple[Certificate, Attributes]:
    """With all that it shows of itself."""
    with recoded(VALUE_CODES):
        found = certificate.parse(given := required(template, ck.CKA_VALUE))
    values = {
        **attributes.certificate(found),
        ck.CKA_CLASS: ck.CKO_CERTIFICATE,
        ck.CKA_CERTIFICATE_CATEGORY: ck.CK_CERTIFICATE_CATEGORY_UNSPECIFIED,
        ck.CKA_VALUE: given,
        ck.CKA_CHECK_VALUE: SHA1(given)[:3],
    }
    return found, attributes.encode(values)


def as_spelled(template: Attributes, *kinds: int) -> Attributes:
    """Those of the attributes from which a key was read."""
    return {kind: template[kind] for kind in kinds if kind in template}


def create(template: Attributes) -> Object:
    object_class, key = number(template, ck.CKA_CLASS), None
    values: Values
    if object_class == ck.CKO_DATA:
        values = dict.fromkeys((ck.CKA_APPLICATION, ck.CKA_OBJECT_ID, ck.CKA_VALUE), b"")
    elif object_class == ck.CKO_CERTIFICATE:
        values = certificate_in(template)[1]
    elif object_class == ck.CKO_PUBLIC_KEY:
        with recoded(VALUE_CODES):
            key = _public_key_in(template)
        usage = CAPABILITIES[key.kind]
        parts = _RSA_PARTS if key.kind is KeyKind.RSA else _CURVE_PARTS
        values = attributes.public_key(key, usage, mechanisms.allowed(key.kind, usage))
        values = {**values, **as_spelled(template, *parts)}
    elif object_class == ck.CKO_SECRET_KEY:
        values = _secret_in(template)
    else:
        raise Refused(ck.CKR_ATTRIBUTE_VALUE_INVALID)
    free = dict.fromkeys((ck.CKA_MODIFIABLE, ck.CKA_COPYABLE, ck.CKA_DESTROYABLE), True)
    made = attributes.encode({**attributes.storage(object_class), **values, **free}) | _IN_A_SESSION
    return _sealed(Object(made | templates.for_new(template, made, _IN_A_SESSION), public_key=key))


def _sealed(made: Object) -> Object:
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


def modify(target: Object, template: Attributes) -> None:
    require(target.flag(ck.CKA_MODIFIABLE), ck.CKR_ACTION_PROHIBITED)
    target.attributes.update(templates.for_change(template, target.attributes, is_copy=False))
    _sealed(target)


def copy(source: Object, template: Attributes) -> Object:
    require(source.flag(ck.CKA_COPYABLE), ck.CKR_ACTION_PROHIBITED)
    changes = templates.for_change(template, source.attributes, is_copy=True)
    return _sealed(Object(source.attributes | changes, public_key=source.public_key))
