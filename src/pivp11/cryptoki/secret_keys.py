"""Session keys that come from a key on the card: by unwrapping, and by ECDH."""

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki import session_objects
from pivp11.cryptoki.attributes import Attributes, number
from pivp11.cryptoki.mechanisms import KDFS, Scheme
from pivp11.cryptoki.objects import Object
from pivp11.cryptoki.operations import MAX_INPUT, Request, encryption_padding
from pivp11.cryptoki.results import recoded, require
from pivp11.cryptoki.session_objects import FIXED_SIZES
from pivp11.errors import BadInput, BadLength, BadPadding
from pivp11.keys import operations


def _sizes(template: Attributes) -> tuple[int, ...]:
    """The sizes that the template allows; none if it leaves that open."""
    fixed = FIXED_SIZES.get(number(template, ck.CKA_KEY_TYPE, ck.CKK_GENERIC_SECRET), ())
    wanted = number(template, ck.CKA_VALUE_LEN, 0)
    require(wanted <= MAX_INPUT and (wanted in (0, *fixed) or not fixed), ck.CKR_KEY_SIZE_RANGE)
    sizes = (wanted,) if wanted else fixed
    session_objects.secret_key(template, bytes(sizes[0] if sizes else 1))  # before the card is used
    return sizes


def unwrap(asked: Request, wrapped: bytes, template: Attributes) -> Object:
    sizes, padding = _sizes(template), encryption_padding(asked)
    with recoded({BadLength: ck.CKR_WRAPPED_KEY_LEN_RANGE, BadPadding: ck.CKR_WRAPPED_KEY_INVALID}):
        value = operations.decrypt(asked.private_key(), wrapped, padding)
        if asked.mechanism.scheme is Scheme.RAW and sizes:
            value = value[-sizes[-1] :]
        if sizes and len(value) not in sizes:
            raise BadPadding  # any other answer would tell that the padding was good
    return session_objects.secret_key(template, value)


def derive(asked: Request, template: Attributes) -> Object:
    parameters, key = asked.parameters, asked.public_key
    kdf = KDFS.get(parameters.kdf)
    plain = parameters.kdf == ck.CKD_NULL and not parameters.data
    require(kdf or plain, ck.CKR_MECHANISM_PARAM_INVALID)
    size = (_sizes(template) or [kdf.size if kdf else key.size])[-1]
    require(kdf or size <= key.size, ck.CKR_KEY_SIZE_RANGE)
    point = session_objects.bare_point(parameters.point, key.size)
    with recoded({BadInput: ck.CKR_MECHANISM_PARAM_INVALID}):
        secret = operations.agree(asked.private_key(), point)
    # PKCS#11 shortens a bare secret from its leading end.
    value = kdf.x963_kdf(secret, parameters.data, size) if kdf else secret[-size:]
    return session_objects.secret_key(template, value)
