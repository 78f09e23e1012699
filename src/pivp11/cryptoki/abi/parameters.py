"""Reads a CK_MECHANISM and its parameter structure."""

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.abi.memory import Pointer, ffi, not_null, read
from pivp11.cryptoki.mechanisms import MECHANISMS, Mechanism, Parameters, Scheme
from pivp11.cryptoki.return_codes import Refused, require

_MAX_DATA = 1 << 20


def _structure(pointer: Pointer, name: str) -> Pointer:
    whole = pointer.pParameter and pointer.ulParameterLen == ffi.sizeof(name)
    require(whole, ck.CKR_MECHANISM_PARAM_INVALID)
    return ffi.cast(f"{name} *", pointer.pParameter)


def _data(pointer: Pointer, size: int) -> bytes:
    require((pointer or not size) and size <= _MAX_DATA, ck.CKR_MECHANISM_PARAM_INVALID)
    return read(pointer, size)


def _parameters(pointer: Pointer, mechanism: Mechanism) -> Parameters:
    scheme = mechanism.scheme
    if scheme is Scheme.PSS:
        pss = _structure(pointer, "CK_RSA_PKCS_PSS_PARAMS")
        return Parameters(pss.hashAlg, pss.mgf, pss.sLen)
    if scheme is Scheme.OAEP:
        oaep = _structure(pointer, "CK_RSA_PKCS_OAEP_PARAMS")
        label = _data(oaep.pSourceData, oaep.ulSourceDataLen)
        named = oaep.source == ck.CKZ_DATA_SPECIFIED or not (oaep.source or label)
        require(named, ck.CKR_MECHANISM_PARAM_INVALID)
        return Parameters(oaep.hashAlg, oaep.mgf, data=label)
    if scheme is Scheme.ECDH:
        ecdh = _structure(pointer, "CK_ECDH1_DERIVE_PARAMS")
        shared = _data(ecdh.pSharedData, ecdh.ulSharedDataLen)
        point = _data(ecdh.pPublicData, ecdh.ulPublicDataLen)
        return Parameters(kdf=ecdh.kdf, data=shared, point=point)
    if scheme is Scheme.GCM:
        is_old = pointer.ulParameterLen == ffi.sizeof("CK_NSS_GCM_PARAMS")
        gcm = _structure(pointer, "CK_NSS_GCM_PARAMS" if is_old else "CK_GCM_PARAMS")
        associated, iv = _data(gcm.pAAD, gcm.ulAADLen), _data(gcm.pIv, gcm.ulIvLen)
        return Parameters(data=associated, iv=iv, tag_bits=gcm.ulTagBits)
    if mechanism.key_types and scheme is not Scheme.GENERATE:
        return Parameters(iv=_data(pointer.pParameter, pointer.ulParameterLen))
    if pointer.pParameter and pointer.ulParameterLen:
        require(scheme is Scheme.EDDSA, ck.CKR_MECHANISM_PARAM_INVALID)
        eddsa = _structure(pointer, "CK_EDDSA_PARAMS")  # cards do pure Ed25519 only
        require(not eddsa.phFlag and not eddsa.ulContextDataLen, ck.CKR_MECHANISM_PARAM_INVALID)
    return Parameters()


def read_mechanism(pointer: Pointer, use: int) -> tuple[Mechanism, Parameters]:
    not_null(pointer)
    mechanism = MECHANISMS.get(pointer.mechanism)
    if mechanism is None or not mechanism.flags & use:
        raise Refused(ck.CKR_MECHANISM_INVALID)
    return mechanism, _parameters(pointer, mechanism)
