"""How kinds of token differ. These are expectations: where a card can be asked, it decides.

A comment gives the source of each kind's facts, and docs/cards.md says what confirms them.
"""

from pivp11.card.credential import TouchRule
from pivp11.card.pin import SHORTEST
from pivp11.iso7816.apdu import Status
from pivp11.piv.tokens.yubikey import FACTORY_PIN, FACTORY_PUK
from pivp11.system.record import Record, replace

Version = tuple[int, ...]
_TOUCH = tuple(TouchRule)
_NEO_KEYS = ("RSA-1024", "RSA-2048", "P-256")
_KEYS = (*_NEO_KEYS, "P-384")


class Kind(Record):
    name: str
    # Any one of these shows the kind.
    in_atr: bytes = b""  # in lower case
    label: bytes = b""  # the start of tag 50, in the reply to SELECT
    version: Version = ()  # the start of the reply to GET VERSION; for a YubiKey, the first
    # Its words.
    no_key: tuple[int, ...] = ()  # besides the standard's, to the use of an empty slot
    no_slot: tuple[int, ...] = ()  # to GET METADATA, for a slot that it lacks
    wrong_key: tuple[int, ...] = ()  # besides 6982, to a wrong administration key
    knows_imported_keys: bool = True  # in its metadata
    serial_is_bcd: bool = False
    # Its limits.
    algorithms: tuple[str, ...] | None = None  # None leaves it to the token
    retired_slots: int = 20
    has_policies: bool = True
    touch_rules: tuple[TouchRule, ...] = _TOUCH
    has_keys_without_pin: bool = True
    makes_weak_rsa: bool = False
    imports_keys: bool = True
    has_admin_data: bool = True  # object 5FFF00
    counts_retired_keys: bool = False  # it makes up Key History by itself
    objects_never_grow: bool = False
    # Its secrets.
    shortest_pin: int = SHORTEST
    factory_secrets: tuple[bytes, bytes] | None = (FACTORY_PIN, FACTORY_PUK)  # None if unsure
    most_tries: int = 255
    resets_in_one_cipher: bool = False  # with another administration key, it stays blocked
    may_have_sensor: bool = False
    may_be_fips: bool = False  # 140-3: it makes no key while any secret is the factory's


STANDARD = Kind("PIV card")  # SP 800-73-4
_PIVAPPLET = Kind(
    "PivApplet",  # arekinath/PivApplet at 5cb14a9
    label=b"PivApplet",
    no_slot=(Status.WRONG_PARAMETERS,),
    wrong_key=(Status.WRONG_DATA,),
    knows_imported_keys=False,
    touch_rules=(TouchRule.NEVER,),
    most_tries=15,  # more overflow its status word
)
OTHERS = (
    replace(
        _PIVAPPLET,  # whose label it gives
        name="Token2",  # OpenSC's card-piv.c and issue 3545; framefilter/keyroost's issue 125
        in_atr=b"tk\0piv",
        label=b"",
        version=(5, 112),
        serial_is_bcd=True,
        factory_secrets=None,
    ),
    replace(_PIVAPPLET, retired_slots=11, resets_in_one_cipher=True),
    # makinako/OpenFIPS201 1.10.2
    Kind("OpenFIPS201", label=b"OpenFIPS201", objects_never_grow=True),
    Kind(
        "Nitrokey 3",  # Nitrokey/piv-authenticator at e4a0c0c
        in_atr=b"nitrokey",
        label=b"Nitrokey",
        version=(6, 6, 6),
        no_key=(Status.CONDITIONS_NOT_SATISFIED,),
        has_policies=False,  # it ignores them without a word
        imports_keys=False,  # but for RSA into 9A, in a form of its own
        has_admin_data=False,
        counts_retired_keys=True,
    ),
    Kind(
        "CanoKey",  # canokeys/canokey-core at 26dc6e8
        in_atr=b"canokey",
        no_key=(Status.CONDITIONS_NOT_SATISFIED,),
        retired_slots=2,
        has_admin_data=False,
    ),
    Kind("uTrust", in_atr=b"utrust"),  # pcsc-tools' list of ATRs; framefilter/keyroost's pull 104
)
# ykman 5.9, yubico-piv-tool and Yubico's .NET manual
_FOUR = Kind("YubiKey 4", version=(4,), algorithms=_KEYS, touch_rules=_TOUCH[:2])
YUBIKEYS = (
    Kind(
        "YubiKey NEO",
        algorithms=_NEO_KEYS,
        retired_slots=0,
        has_policies=False,  # it ignores them without a word
        shortest_pin=1,
    ),
    _FOUR,
    replace(_FOUR, version=(4, 2), makes_weak_rsa=True),
    replace(_FOUR, version=(4, 3), makes_weak_rsa=True, touch_rules=_TOUCH),
    replace(_FOUR, version=(4, 3, 5), touch_rules=_TOUCH),
    Kind("YubiKey 4 FIPS", version=(4, 4), algorithms=_KEYS[1:], has_keys_without_pin=False),
    Kind("YubiKey 5", version=(5,), algorithms=_KEYS),
    Kind("YubiKey 5", version=(5, 6), algorithms=_KEYS, may_have_sensor=True),
    Kind("YubiKey 5.7", version=(5, 7), may_have_sensor=True, may_be_fips=True),
)


def names_yubikey(atr: bytes) -> bool:
    return b"yubike" in atr.lower()  # an ACR122U spoils the last letter


def recognise(atr: bytes, label: bytes, version: Version | None) -> Kind:
    for kind in OTHERS:
        by_atr = kind.in_atr and kind.in_atr in atr.lower()
        by_version = kind.version and (version or ())[: len(kind.version)] == kind.version
        if by_atr or by_version or (kind.label and label.startswith(kind.label)):
            return kind
    if version is None:
        return STANDARD
    like = next(kind for kind in reversed(YUBIKEYS) if kind.version <= version)
    if names_yubikey(atr):
        return like
    # Others copy Yubico's numbers, and a reader may hide the ATR. So it is left to refuse by itself
    # what that version lacks, but what that version gets wrong in silence carries over.
    return replace(
        like,
        name="token with a YubiKey's extensions",
        algorithms=None,
        retired_slots=STANDARD.retired_slots,
        has_keys_without_pin=True,
    )
