"""Operations in progress. Each is made from a mechanism and a key, and owns its state."""

from collections.abc import Callable
from dataclasses import dataclass

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.mechanisms import HASHES, MASKS, Mechanism, Parameters, Scheme
from pivp11.cryptoki.objects import Object
from pivp11.cryptoki.results import Refused, recoded, require
from pivp11.errors import BadLength, BadPadding
from pivp11.keys import operations, padding
from pivp11.keys.digests import Digest
from pivp11.keys.private import PrivateKey
from pivp11.keys.public import PublicKey
from pivp11.model.credential import Credential
from pivp11.token.secret import KeptPin
from pivp11.token.token import Token

MAX_INPUT = 1 << 16  # of an operation that must hold its input whole
_NEEDS = {
    ck.CKF_SIGN: (ck.CKO_PRIVATE_KEY, ck.CKA_SIGN),
    ck.CKF_DECRYPT: (ck.CKO_PRIVATE_KEY, ck.CKA_DECRYPT),
    ck.CKF_UNWRAP: (ck.CKO_PRIVATE_KEY, ck.CKA_UNWRAP),
    ck.CKF_DERIVE: (ck.CKO_PRIVATE_KEY, ck.CKA_DERIVE),
    ck.CKF_VERIFY: (ck.CKO_PUBLIC_KEY, ck.CKA_VERIFY),
    ck.CKF_VERIFY_RECOVER: (ck.CKO_PUBLIC_KEY, ck.CKA_VERIFY_RECOVER),
    ck.CKF_ENCRYPT: (ck.CKO_PUBLIC_KEY, ck.CKA_ENCRYPT),
}


@dataclass(frozen=True, slots=True)
class Request:
    """A mechanism with a key that has been found fit for it."""

    mechanism: Mechanism
    parameters: Parameters
    token: Token
    public_key: PublicKey
    credential: Credential | None

    def private_key(self, consent: KeptPin | None = None) -> PrivateKey:
        assert self.credential is not None
        return self.token.key(self.credential, consent)


def request(
    use: int, mechanism: Mechanism, parameters: Parameters, token: Token, key: Object
) -> Request:
    object_class, permission = _NEEDS[use]
    if key.public_key is None or key.public_key.kind not in mechanism.kinds:
        raise Refused(ck.CKR_KEY_TYPE_INCONSISTENT)
    permitted = key.object_class == object_class and key.flag(permission)
    require(permitted, ck.CKR_KEY_FUNCTION_NOT_PERMITTED)
    credential = key.credential if object_class == ck.CKO_PRIVATE_KEY else None
    return Request(mechanism, parameters, token, key.public_key, credential)


class Operation:
    def __init__(
        self,
        compute: Callable[["Operation", bytes], bytes],
        size: int,
        digest: Digest | None = None,
        credential: Credential | None = None,
        size_is_exact: bool = True,
    ) -> None:
        self.size, self.size_is_exact = size, size_is_exact
        self.credential = credential
        self.consent: KeptPin | None = None
        self.signature = b""  # the one to verify
        self._in_parts: bool | None = None
        self._compute = compute
        self._hash = digest.start() if digest else None
        self._input = bytearray()
        self._result: tuple[bytes, bytes] | None = None

    def proceed(self, in_parts: bool) -> None:
        """An operation is done in one part or in many, never both."""
        require(self._in_parts in (None, in_parts), ck.CKR_OPERATION_ACTIVE)
        self._in_parts = in_parts

    def update(self, data: bytes) -> None:
        self.proceed(in_parts=True)
        self._absorb(data)

    def _absorb(self, data: bytes) -> None:
        if self._hash is not None:
            self._hash.update(data)
        else:
            require(len(self._input) + len(data) <= MAX_INPUT, ck.CKR_DATA_LEN_RANGE)
            self._input += data

    def finish(self, last: bytes = b"") -> bytes:
        """The result. Asked again because a buffer was too small, it spares the card."""
        if self._result is not None and self._result[0] == last:
            return self._result[1]
        if self._result is not None and not self._in_parts:
            self._input.clear()
        self._absorb(last)
        data = bytes(self._input) if self._hash is None else self._hash.finalize()
        self._result = last, self._compute(self, data)
        return self._result[1]

    def end(self) -> None:
        if self.consent is not None:
            self.consent.wipe()
        self.consent = None


def _hashes(parameters: Parameters) -> tuple[Digest, Digest]:
    known = parameters.hash in HASHES and parameters.mask in MASKS
    require(known, ck.CKR_MECHANISM_PARAM_INVALID)
    return HASHES[parameters.hash], MASKS[parameters.mask]


def _signature_padding(asked: Request) -> padding.SignaturePadding:
    if asked.mechanism.scheme is not Scheme.PSS:
        return padding.Pkcs1Signing() if asked.mechanism.scheme is Scheme.PKCS1 else operations.RAW
    pss = padding.Pss(*_hashes(asked.parameters), asked.parameters.salt_size)
    fits = asked.mechanism.digest in (None, pss.digest) and pss.salt_size <= pss.room(
        asked.public_key
    )
    require(fits, ck.CKR_MECHANISM_PARAM_INVALID)
    return pss


def encryption_padding(asked: Request) -> padding.EncryptionPadding:
    if asked.mechanism.scheme is not Scheme.OAEP:
        is_pkcs1 = asked.mechanism.scheme is Scheme.PKCS1
        return padding.Pkcs1Encryption() if is_pkcs1 else operations.RAW
    oaep = padding.Oaep(*_hashes(asked.parameters), asked.parameters.data)
    require(oaep.room(asked.public_key) >= 0, ck.CKR_MECHANISM_PARAM_INVALID)
    return oaep


def _signed_value(mechanism: Mechanism, data: bytes) -> bytes:
    if mechanism.scheme is Scheme.PKCS1 and mechanism.digest:
        return padding.digest_info(mechanism.digest, data)
    return data


def sign(asked: Request) -> Operation:
    pad = _signature_padding(asked)

    def compute(operation: Operation, data: bytes) -> bytes:
        key = asked.private_key(operation.consent)
        return operations.sign(key, _signed_value(asked.mechanism, data), pad)

    size = asked.public_key.signature_size
    return Operation(compute, size, asked.mechanism.digest, asked.credential)


def verify(asked: Request) -> Operation:
    pad, key = _signature_padding(asked), asked.public_key

    def compute(operation: Operation, data: bytes) -> bytes:
        require(len(operation.signature) == key.signature_size, ck.CKR_SIGNATURE_LEN_RANGE)
        operations.verify(key, _signed_value(asked.mechanism, data), operation.signature, pad)
        return b""

    return Operation(compute, 0, asked.mechanism.digest)


def verify_recover(asked: Request) -> Operation:
    pad, key = _signature_padding(asked), asked.public_key

    def compute(_: Operation, signature: bytes) -> bytes:
        assert not isinstance(pad, padding.Pss)
        require(len(signature) == key.size, ck.CKR_SIGNATURE_LEN_RANGE)
        with recoded({BadPadding: ck.CKR_SIGNATURE_INVALID}):
            return pad.decode(operations.recover(key, signature))

    return Operation(compute, key.size, size_is_exact=False)


def encrypt(asked: Request) -> Operation:
    pad, key = encryption_padding(asked), asked.public_key
    return Operation(lambda _, data: operations.encrypt(key, data, pad), key.size)


def decrypt(asked: Request) -> Operation:
    pad = encryption_padding(asked)

    def compute(operation: Operation, data: bytes) -> bytes:
        with recoded({BadLength: ck.CKR_ENCRYPTED_DATA_LEN_RANGE}):
            return operations.decrypt(asked.private_key(operation.consent), data, pad)

    return Operation(compute, asked.public_key.size, None, asked.credential, size_is_exact=False)


def digest(mechanism: Mechanism) -> Operation:
    assert mechanism.digest is not None
    return Operation(lambda _, data: data, mechanism.digest.size, mechanism.digest)


STARTERS = {
    ck.CKF_SIGN: sign,
    ck.CKF_VERIFY: verify,
    ck.CKF_VERIFY_RECOVER: verify_recover,
    ck.CKF_ENCRYPT: encrypt,
    ck.CKF_DECRYPT: decrypt,
}
