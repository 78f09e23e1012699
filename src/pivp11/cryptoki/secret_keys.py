"""Making session keys, by generating, unwrapping and ECDH, and wrapping them."""

import os
from typing import TYPE_CHECKING

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki import session_objects
from pivp11.cryptoki.attributes import Attributes, encode, number
from pivp11.cryptoki.mechanisms import KDFS, SECRET_SIZES, Mechanism, Scheme
from pivp11.cryptoki.objects import Object
from pivp11.cryptoki.operations import MAX_INPUT, Request, encryption_padding
from pivp11.cryptoki.return_codes import recoded, require
from pivp11.errors import BadInput, BadLength, BadPadding
from pivp11.keys.operations import crypto

if TYPE_CHECKING:
    from pivp11.cryptoki.ciphers import CipherOperation

_USUAL_SIZE = 32
_UNPADDED = (Scheme.ECB, Scheme.CBC)


def _sizes(template: Attributes) -> tuple[int, ...]:
    """The sizes that the template allows; none if it leaves that open."""
    fixed = SECRET_SIZES.get(number(template, ck.CKA_KEY_TYPE, ck.CKK_GENERIC_SECRET), ())
    wanted = number(template, ck.CKA_VALUE_LEN, 0)
    require(wanted <= MAX_INPUT and (wanted in (0, *fixed) or not fixed), ck.CKR_KEY_SIZE_RANGE)
    sizes = (wanted,) if wanted else fixed
    session_objects.secret_key(template, bytes(sizes[0] if sizes else 1))  # before the card is used
    return sizes


def generate(code: int, mechanism: Mechanism, template: Attributes) -> Object:
    (key_type,) = mechanism.key_types
    template = encode({ck.CKA_KEY_TYPE: key_type}) | template
    require(number(template, ck.CKA_KEY_TYPE) == key_type, ck.CKR_TEMPLATE_INCONSISTENT)
    sizes = _sizes(template)
    require(len(sizes) == 1, ck.CKR_TEMPLATE_INCOMPLETE)
    value = os.urandom(sizes[0])
    if key_type == ck.CKK_DES3:  # FIPS 46-3 gives each byte odd parity
        value = bytes(byte ^ (~byte.bit_count() & 1) for byte in value)
    made = session_objects.secret_key(template, value)
    made.attributes.update(encode({ck.CKA_LOCAL: True, ck.CKA_KEY_GEN_MECHANISM: code}))
    return _never_seen(made)


def _never_seen(made: Object) -> Object:
    origin = {
        ck.CKA_ALWAYS_SENSITIVE: made.flag(ck.CKA_SENSITIVE),
        ck.CKA_NEVER_EXTRACTABLE: not made.flag(ck.CKA_EXTRACTABLE),
    }
    made.attributes.update(encode(origin))
    return made


def value_to_wrap(key: Object) -> bytes:
    require(key.object_class != ck.CKO_PUBLIC_KEY, ck.CKR_KEY_NOT_WRAPPABLE)
    require(key.flag(ck.CKA_EXTRACTABLE), ck.CKR_KEY_UNEXTRACTABLE)
    # Only an officer may call a key trusted, and ours makes no session keys.
    require(not key.flag(ck.CKA_WRAP_WITH_TRUSTED), ck.CKR_KEY_NOT_WRAPPABLE)
    return key.attributes[ck.CKA_VALUE]


def wrap(cipher: "CipherOperation", value: bytes) -> bytes:
    filler = -len(value) % cipher.block if cipher.scheme in _UNPADDED else 0
    return cipher.finish(value + bytes(filler))


def unwrap(cipher: "CipherOperation", wrapped: bytes, template: Attributes) -> Object:
    sizes, value = _sizes(template), cipher.finish(wrapped)
    if cipher.scheme in _UNPADDED and len(sizes) == 1 and len(value) < sizes[0] + cipher.block:
        value = value[: sizes[0]]
    require(not sizes or len(value) in sizes, ck.CKR_WRAPPED_KEY_INVALID)
    return session_objects.secret_key(template, value)


def unwrap_on_card(asked: Request, wrapped: bytes, template: Attributes) -> tuple[Object, int]:
    """A key and 1, or a stand-in and 0. The same steps are taken for both."""
    sizes, padding = _sizes(template), encryption_padding(asked)
    # A wrong size must look like bad padding, or it would tell that the padding was good.
    fitting = [int(not sizes or size in sizes) for size in range(asked.public_key.size + 1)]
    with recoded({BadLength: ck.CKR_WRAPPED_KEY_LEN_RANGE, BadPadding: ck.CKR_WRAPPED_KEY_INVALID}):
        opened = crypto.decrypt_evenly(asked.private_key(), wrapped, padding)
    usual = sizes[-1] if sizes else _USUAL_SIZE
    require(usual <= len(opened.buffer) or not sizes, ck.CKR_WRAPPED_KEY_INVALID)
    if asked.mechanism.scheme is Scheme.RAW and sizes:
        return session_objects.secret_key(template, opened.buffer[-usual:]), 1
    good = opened.good & fitting[opened.size]
    return session_objects.secret_key(template, opened.buffer[: (usual, opened.size)[good]]), good


def derive(asked: Request, template: Attributes) -> Object:
    parameters, key = asked.parameters, asked.public_key
    kdf = KDFS.get(parameters.kdf)
    plain = parameters.kdf == ck.CKD_NULL and not parameters.data
    require(kdf or plain, ck.CKR_MECHANISM_PARAM_INVALID)
    size = (_sizes(template) or [kdf.size if kdf else key.size])[-1]
    require(kdf or size <= key.size, ck.CKR_KEY_SIZE_RANGE)
    point = session_objects.bare_point(parameters.point, key.size)
    with recoded({BadInput: ck.CKR_MECHANISM_PARAM_INVALID}):
        secret = crypto.agree(asked.private_key(), point)
    # PKCS#11 shortens a bare secret from its leading end.
    value = kdf.x963_kdf(secret, parameters.data, size) if kdf else secret[-size:]
    made = session_objects.secret_key(template, value)
    was_imported = asked.credential is not None and asked.credential.generated is False
    return made if was_imported else _never_seen(made)
