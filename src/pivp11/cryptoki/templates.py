"""What a caller may say of an object, by the tables of PKCS#11 3.0, section 4.

Every template that makes, copies or changes an object is checked here.
"""

import re
from enum import Enum, auto

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.attributes import FALSE, RSA_SECRETS, TRUE, Attributes, flag, number, numbers
from pivp11.cryptoki.return_codes import require


class Rule(Enum):
    """The numbers are those of the standard's footnotes."""

    FACT = auto()  # it follows from the key or the value, and a template may only repeat it
    OURS = auto()  # no template may have it (2, 4, 6)
    AT_FIRST = auto()  # chosen when the object is made
    IN_A_COPY = auto()  # then, or when it is copied
    ANY_TIME = auto()  # (8)
    ONLY_TO_TRUE = auto()  # (11)
    ONLY_TO_FALSE = auto()  # (12)
    NEVER_TRUE = auto()  # only an officer could (10), and a card has no place for it
    EMPTY = auto()  # a template within a template, which we would not enforce
    IGNORED = auto()  # as the standard asks of a library that lacks it


def _rules(**kinds: tuple[int, ...]) -> dict[int, Rule]:
    return {kind: Rule[name] for name, each in kinds.items() for kind in each}


_STORAGE = _rules(
    FACT=(ck.CKA_CLASS,),
    OURS=(ck.CKA_UNIQUE_ID,),
    IN_A_COPY=(ck.CKA_TOKEN, ck.CKA_PRIVATE, ck.CKA_MODIFIABLE, ck.CKA_DESTROYABLE),
    ANY_TIME=(ck.CKA_LABEL,),
    ONLY_TO_FALSE=(ck.CKA_COPYABLE,),
)
_KEY = _STORAGE | _rules(
    FACT=(ck.CKA_KEY_TYPE,),
    OURS=(ck.CKA_LOCAL, ck.CKA_KEY_GEN_MECHANISM),
    AT_FIRST=(ck.CKA_ALLOWED_MECHANISMS,),
    ANY_TIME=(ck.CKA_ID, ck.CKA_START_DATE, ck.CKA_END_DATE, ck.CKA_DERIVE),
)
_OF_A_PAIR = _rules(
    FACT=(
        *(ck.CKA_MODULUS, ck.CKA_MODULUS_BITS, ck.CKA_PUBLIC_EXPONENT),
        *(ck.CKA_EC_PARAMS, ck.CKA_EC_POINT, ck.CKA_PUBLIC_KEY_INFO),
    ),
    ANY_TIME=(ck.CKA_SUBJECT,),
)
_OF_A_SECRET = _rules(
    FACT=(ck.CKA_VALUE,),
    OURS=(ck.CKA_ALWAYS_SENSITIVE, ck.CKA_NEVER_EXTRACTABLE),
    ANY_TIME=(ck.CKA_DECRYPT, ck.CKA_SIGN, ck.CKA_UNWRAP),
    ONLY_TO_TRUE=(ck.CKA_SENSITIVE, ck.CKA_WRAP_WITH_TRUSTED),
    ONLY_TO_FALSE=(ck.CKA_EXTRACTABLE,),
    EMPTY=(ck.CKA_UNWRAP_TEMPLATE, ck.CKA_DERIVE_TEMPLATE),
)
_OF_AN_ENCRYPTER = _rules(
    ANY_TIME=(ck.CKA_ENCRYPT, ck.CKA_VERIFY, ck.CKA_WRAP),
    NEVER_TRUE=(ck.CKA_TRUSTED,),
    EMPTY=(ck.CKA_WRAP_TEMPLATE,),
)
_DATA = _rules(ANY_TIME=(ck.CKA_APPLICATION, ck.CKA_OBJECT_ID, ck.CKA_VALUE))
_CERTIFICATE = _rules(
    FACT=(ck.CKA_CERTIFICATE_TYPE, ck.CKA_VALUE, ck.CKA_SUBJECT, ck.CKA_CHECK_VALUE),
    AT_FIRST=(
        *(ck.CKA_CERTIFICATE_CATEGORY, ck.CKA_START_DATE, ck.CKA_END_DATE, ck.CKA_PUBLIC_KEY_INFO),
        *(ck.CKA_HASH_OF_SUBJECT_PUBLIC_KEY, ck.CKA_HASH_OF_ISSUER_PUBLIC_KEY),
        *(ck.CKA_NAME_HASH_ALGORITHM, ck.CKA_URL, ck.CKA_JAVA_MIDP_SECURITY_DOMAIN),
    ),
    ANY_TIME=(ck.CKA_ID, ck.CKA_ISSUER, ck.CKA_SERIAL_NUMBER),
    NEVER_TRUE=(ck.CKA_TRUSTED,),
)
_PUBLIC = _rules(ANY_TIME=(ck.CKA_VERIFY_RECOVER,))
_PRIVATE = _rules(
    FACT=RSA_SECRETS, AT_FIRST=(ck.CKA_ALWAYS_AUTHENTICATE,), ANY_TIME=(ck.CKA_SIGN_RECOVER,)
)
_SECRET = _rules(FACT=(ck.CKA_VALUE_LEN,), IGNORED=(ck.CKA_CHECK_VALUE,))
RULES = {
    ck.CKO_DATA: _STORAGE | _DATA,
    ck.CKO_CERTIFICATE: _STORAGE | _CERTIFICATE,
    ck.CKO_PUBLIC_KEY: _KEY | _OF_A_PAIR | _OF_AN_ENCRYPTER | _PUBLIC,
    ck.CKO_PRIVATE_KEY: _KEY | _OF_A_PAIR | _OF_A_SECRET | _PRIVATE,
    ck.CKO_SECRET_KEY: _KEY | _OF_A_SECRET | _OF_AN_ENCRYPTER | _SECRET,
}

_FLAGS = {
    *(ck.CKA_TOKEN, ck.CKA_PRIVATE, ck.CKA_MODIFIABLE, ck.CKA_COPYABLE, ck.CKA_DESTROYABLE),
    *(ck.CKA_ENCRYPT, ck.CKA_DECRYPT, ck.CKA_WRAP, ck.CKA_UNWRAP, ck.CKA_DERIVE),
    *(ck.CKA_SIGN, ck.CKA_SIGN_RECOVER, ck.CKA_VERIFY, ck.CKA_VERIFY_RECOVER),
    *(ck.CKA_SENSITIVE, ck.CKA_EXTRACTABLE, ck.CKA_TRUSTED, ck.CKA_WRAP_WITH_TRUSTED),
    ck.CKA_ALWAYS_AUTHENTICATE,
}
_NUMBERS = {
    *(ck.CKA_CLASS, ck.CKA_KEY_TYPE, ck.CKA_CERTIFICATE_TYPE),
    *(ck.CKA_MODULUS_BITS, ck.CKA_VALUE_LEN, ck.CKA_NAME_HASH_ALGORITHM),
}
_FROM_0_TO_3 = ck.CKA_CERTIFICATE_CATEGORY, ck.CKA_JAVA_MIDP_SECURITY_DOMAIN
# Programs of before version 2.20 spell an empty date with zeros or spaces.
_DATE = re.compile(rb"\d{4}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])|[0 \0]{8}|")
_BIG_INTEGERS = ck.CKA_MODULUS, ck.CKA_PUBLIC_EXPONENT
_MAY_BE_LEFT_EMPTY = ck.CKA_PUBLIC_KEY_INFO, ck.CKA_CHECK_VALUE
_FIRST_OF_VENDORS = 0x80000000


def _well_formed(template: Attributes, kind: int) -> bytes:
    """The value as it is stored."""
    value, is_valid = template[kind], True
    if kind in _FLAGS:
        value, is_valid = TRUE if any(value) else FALSE, len(value) == 1
    elif kind in _NUMBERS:
        number(template, kind)
    elif kind in _FROM_0_TO_3:
        is_valid = number(template, kind) <= 3
    elif kind in (ck.CKA_START_DATE, ck.CKA_END_DATE):
        is_valid = _DATE.fullmatch(value) is not None
    elif kind == ck.CKA_ALLOWED_MECHANISMS:
        numbers(template, kind)
    require(is_valid, ck.CKR_ATTRIBUTE_VALUE_INVALID)
    return value


def _rule(kind: int, object_class: int) -> Rule:
    rule = Rule.AT_FIRST if kind >= _FIRST_OF_VENDORS else RULES[object_class].get(kind)
    require(rule, ck.CKR_ATTRIBUTE_TYPE_INVALID)
    assert rule is not None
    return rule


def _check_fact(kind: int, value: bytes, fact: bytes | None) -> None:
    if kind in _BIG_INTEGERS and fact is not None:
        value, fact = value.lstrip(b"\0"), fact.lstrip(b"\0")
    is_checksum = kind in _MAY_BE_LEFT_EMPTY and fact is not None
    code = ck.CKR_ATTRIBUTE_VALUE_INVALID if is_checksum else ck.CKR_TEMPLATE_INCONSISTENT
    require(value == fact or (kind in _MAY_BE_LEFT_EMPTY and not value), code)


def for_new(template: Attributes, facts: Attributes, fixed: Attributes) -> Attributes:
    """The caller's choices for an object of which `facts` are known, its class among them.

    `fixed` is what could be chosen elsewhere, and cannot be where this object will be kept.
    """
    chosen = {}
    for kind in template:
        rule, value = _rule(kind, number(facts, ck.CKA_CLASS)), _well_formed(template, kind)
        is_officers = rule is Rule.NEVER_TRUE and value == TRUE
        require(rule is not Rule.OURS and not is_officers, ck.CKR_ATTRIBUTE_READ_ONLY)
        require(rule is not Rule.EMPTY or not value, ck.CKR_TEMPLATE_INCONSISTENT)
        require(value == fixed.get(kind, value), ck.CKR_TEMPLATE_INCONSISTENT)
        if rule is Rule.FACT:
            _check_fact(kind, value, facts.get(kind))
        elif rule is not Rule.IGNORED:
            chosen[kind] = value
    return chosen


def for_change(template: Attributes, now: Attributes, is_copy: bool) -> Attributes:
    """The changes to an object in a session. None is compared with a fact, which may be secret."""
    changes = {}
    for kind in template:
        rule, value = _rule(kind, number(now, ck.CKA_CLASS)), _well_formed(template, kind)
        is_allowed = {
            Rule.ANY_TIME: True,
            Rule.IN_A_COPY: is_copy,
            Rule.ONLY_TO_TRUE: value == TRUE or not flag(now, kind),
            Rule.ONLY_TO_FALSE: value == FALSE or flag(now, kind),
            Rule.NEVER_TRUE: value == FALSE,
        }
        require(is_allowed.get(rule), ck.CKR_ATTRIBUTE_READ_ONLY)
        require(kind != ck.CKA_TOKEN or value == FALSE, ck.CKR_TEMPLATE_INCONSISTENT)
        changes[kind] = value
    return changes
