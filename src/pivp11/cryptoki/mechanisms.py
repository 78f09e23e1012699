"""The mechanisms. What we advertise, accept and allow a key all comes from this one table."""

from enum import Enum, auto

from pivp11.cryptoki import constants as ck
from pivp11.keys.digests import SHA1, SHA224, SHA256, SHA384, SHA512, Digest
from pivp11.keys.private import Usage
from pivp11.keys.public import EC_KINDS, RSA_BITS, KeyKind
from pivp11.system.record import Record


class Scheme(Enum):
    RAW = auto()
    PKCS1 = auto()
    PSS = auto()
    OAEP = auto()
    ECDSA = auto()
    EDDSA = auto()
    ECDH = auto()
    DIGEST = auto()
    GENERATE = auto()
    ECB = auto()
    CBC = auto()
    CBC_PAD = auto()
    GCM = auto()
    WRAP = auto()  # RFC 3394
    WRAP_PKCS7 = auto()  # the same, after PKCS#7 padding
    KWP = auto()  # RFC 5649
    WRAP_PAD = auto()  # KWP in PKCS#11 2.40, and WRAP_PKCS7 in 3.0


SECRET_SIZES = {ck.CKK_DES: (8,), ck.CKK_DES2: (16,), ck.CKK_DES3: (24,), ck.CKK_AES: (16, 24, 32)}


class Mechanism(Record):
    scheme: Scheme
    flags: int
    kinds: tuple[KeyKind, ...] = ()
    digest: Digest | None = None
    key_types: tuple[int, ...] = ()  # of session keys

    def info(self) -> tuple[int, int, int]:
        """The smallest and largest key, and the flags."""
        if not self.kinds:
            sizes = [size for each in self.key_types for size in SECRET_SIZES[each]]
            return min(sizes, default=0), max(sizes, default=0), self.flags
        if self.kinds == _RSA:
            return RSA_BITS[0], RSA_BITS[-1], self.flags | ck.CKF_HW
        sizes = [{KeyKind.P256: 256, KeyKind.P384: 384}.get(kind, 255) for kind in self.kinds]
        curves = ck.CKF_EC_F_P | ck.CKF_EC_OID | ck.CKF_EC_UNCOMPRESS
        return min(sizes), max(sizes), self.flags | ck.CKF_HW | curves


class Parameters(Record):
    """A mechanism's parameters, whichever structure they came in."""

    hash: int = 0
    mask: int = 0
    salt_size: int = 0
    kdf: int = 0
    data: bytes = b""  # OAEP's label, ECDH's shared data, or GCM's associated data
    point: bytes = b""
    iv: bytes = b""
    tag_bits: int = 0


_RSA = (KeyKind.RSA,)
_SIGNS = ck.CKF_SIGN | ck.CKF_VERIFY
_ENCRYPTS = ck.CKF_ENCRYPT | ck.CKF_DECRYPT | ck.CKF_WRAP | ck.CKF_UNWRAP
_AES, _DES3 = (ck.CKK_AES,), (ck.CKK_DES3, ck.CKK_DES2)
_FLAGS_OF = {Usage.SIGN: ck.CKF_SIGN, Usage.DECRYPT: ck.CKF_DECRYPT, Usage.DERIVE: ck.CKF_DERIVE}

HASHES = {
    ck.CKM_SHA_1: SHA1,
    ck.CKM_SHA224: SHA224,
    ck.CKM_SHA256: SHA256,
    ck.CKM_SHA384: SHA384,
    ck.CKM_SHA512: SHA512,
}


def _for_each_hash(pattern: str) -> dict[int, Digest]:
    return {getattr(ck, pattern.format(digest.name.upper())): digest for digest in HASHES.values()}


MASKS = _for_each_hash("CKG_MGF1_{}")
KDFS = _for_each_hash("CKD_{}_KDF")

MECHANISMS = {
    ck.CKM_RSA_X_509: Mechanism(Scheme.RAW, _SIGNS | _ENCRYPTS | ck.CKF_VERIFY_RECOVER, _RSA),
    ck.CKM_RSA_PKCS: Mechanism(Scheme.PKCS1, _SIGNS | _ENCRYPTS | ck.CKF_VERIFY_RECOVER, _RSA),
    ck.CKM_RSA_PKCS_OAEP: Mechanism(Scheme.OAEP, _ENCRYPTS, _RSA),
    ck.CKM_RSA_PKCS_PSS: Mechanism(Scheme.PSS, _SIGNS, _RSA),
    ck.CKM_ECDSA: Mechanism(Scheme.ECDSA, _SIGNS, EC_KINDS),
    ck.CKM_EDDSA: Mechanism(Scheme.EDDSA, _SIGNS, (KeyKind.ED25519,)),
    ck.CKM_ECDH1_DERIVE: Mechanism(Scheme.ECDH, ck.CKF_DERIVE, (*EC_KINDS, KeyKind.X25519)),
    ck.CKM_ECDH1_COFACTOR_DERIVE: Mechanism(Scheme.ECDH, ck.CKF_DERIVE, EC_KINDS),  # cofactor 1
    **{
        code: Mechanism(scheme, _SIGNS, kinds, digest)
        for pattern, scheme, kinds in (
            ("CKM_{}_RSA_PKCS", Scheme.PKCS1, _RSA),
            ("CKM_{}_RSA_PKCS_PSS", Scheme.PSS, _RSA),
            ("CKM_ECDSA_{}", Scheme.ECDSA, EC_KINDS),
        )
        for code, digest in _for_each_hash(pattern).items()
    },
    **{
        code: Mechanism(Scheme.GENERATE, ck.CKF_GENERATE_KEY_PAIR, kinds)
        for code, kinds in (
            (ck.CKM_RSA_PKCS_KEY_PAIR_GEN, _RSA),
            (ck.CKM_EC_KEY_PAIR_GEN, EC_KINDS),
            (ck.CKM_EC_EDWARDS_KEY_PAIR_GEN, (KeyKind.ED25519,)),
            (ck.CKM_EC_MONTGOMERY_KEY_PAIR_GEN, (KeyKind.X25519,)),
        )
    },
    **{code: Mechanism(Scheme.DIGEST, ck.CKF_DIGEST, (), each) for code, each in HASHES.items()},
    ck.CKM_AES_KEY_GEN: Mechanism(Scheme.GENERATE, ck.CKF_GENERATE, key_types=_AES),
    ck.CKM_DES3_KEY_GEN: Mechanism(Scheme.GENERATE, ck.CKF_GENERATE, key_types=(ck.CKK_DES3,)),
    **{
        code: Mechanism(scheme, _ENCRYPTS, key_types=key_types)
        for code, scheme, key_types in (
            (ck.CKM_AES_ECB, Scheme.ECB, _AES),
            (ck.CKM_AES_CBC, Scheme.CBC, _AES),
            (ck.CKM_AES_CBC_PAD, Scheme.CBC_PAD, _AES),
            (ck.CKM_AES_GCM, Scheme.GCM, _AES),
            (ck.CKM_AES_KEY_WRAP, Scheme.WRAP, _AES),
            (ck.CKM_AES_KEY_WRAP_PAD, Scheme.WRAP_PAD, _AES),
            (ck.CKM_AES_KEY_WRAP_KWP, Scheme.KWP, _AES),
            (ck.CKM_NSS_AES_KEY_WRAP, Scheme.WRAP, _AES),
            (ck.CKM_NSS_AES_KEY_WRAP_PAD, Scheme.WRAP_PKCS7, _AES),
            (ck.CKM_DES3_ECB, Scheme.ECB, _DES3),
            (ck.CKM_DES3_CBC, Scheme.CBC, _DES3),
            (ck.CKM_DES3_CBC_PAD, Scheme.CBC_PAD, _DES3),
        )
    },
}


def allowed(kind: KeyKind, usage: Usage) -> list[int]:
    flags = sum(_FLAGS_OF[each] for each in usage)
    return [code for code, each in MECHANISMS.items() if kind in each.kinds and each.flags & flags]


def allowed_for_secret(key_type: int) -> list[int]:
    usable = ((code, each) for code, each in MECHANISMS.items() if each.flags & _ENCRYPTS)
    return [code for code, each in usable if key_type in each.key_types]
