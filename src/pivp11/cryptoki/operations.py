"""Operations in progress. Each is made from a mechanism and a key, and owns its state."""

from collections.abc import Callable

from pivp11.card.credential import Credential, PinRule
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.mechanisms import HASHES, MASKS, Mechanism, Parameters, Scheme
from pivp11.cryptoki.objects import Object, spends_login
from pivp11.cryptoki.open_token import Card
from pivp11.cryptoki.return_codes import Refused, recoded, require
from pivp11.errors import BadLength, BadPadding, LoginRequired
from pivp11.keys.digests import Digest
from pivp11.keys.operations import crypto, padding
from pivp11.keys.private import PrivateKey, Usage
from pivp11.keys.public import PublicKey
from pivp11.system.record import Record
from pivp11.token.pin_memory import KeptPin
from pivp11.token.token import Token

MAX_INPUT = 1 << 16  # of an operation that must hold its input whole
Output = bytes | memoryview
_OPENING = {
    ck.CKF_DECRYPT: Usage.DECRYPT,
    ck.CKF_UNWRAP: Usage.DECRYPT,
    ck.CKF_DERIVE: Usage.DERIVE,
}
_NEEDS = {
    ck.CKF_SIGN: (ck.CKO_PRIVATE_KEY, ck.CKA_SIGN),
    ck.CKF_DECRYPT: (ck.CKO_PRIVATE_KEY, ck.CKA_DECRYPT),
    ck.CKF_UNWRAP: (ck.CKO_PRIVATE_KEY, ck.CKA_UNWRAP),
    ck.CKF_DERIVE: (ck.CKO_PRIVATE_KEY, ck.CKA_DERIVE),
    ck.CKF_VERIFY: (ck.CKO_PUBLIC_KEY, ck.CKA_VERIFY),
    ck.CKF_VERIFY_RECOVER: (ck.CKO_PUBLIC_KEY, ck.CKA_VERIFY_RECOVER),
    ck.CKF_ENCRYPT: (ck.CKO_PUBLIC_KEY, ck.CKA_ENCRYPT),
    ck.CKF_WRAP: (ck.CKO_PUBLIC_KEY, ck.CKA_WRAP),
}


class Request(Record):
    """A mechanism with a key that has been found fit for it."""

    mechanism: Mechanism
    parameters: Parameters
    token: Token
    public_key: PublicKey
    credential: Credential | None

    def private_key(self, consent: KeptPin | None = None) -> PrivateKey:
        assert self.credential is not None
        return self.token.key(self.credential, consent)

    def was_used(self, consent: KeptPin | None) -> None:
        """A spent login is ended, so that the host sees that it must ask for the PIN again."""
        assert self.credential is not None
        if consent is None and spends_login(self.credential, self.token.settings):
            self.token.login.forget()


def request(
    use: int, mechanism: Mechanism, parameters: Parameters, card: Card, key: Object
) -> Request:
    object_class, permission = _NEEDS[use]
    if key.public_key is None or key.public_key.kind not in mechanism.kinds:
        raise Refused(ck.CKR_KEY_TYPE_INCONSISTENT)
    require(key.object_class == object_class, ck.CKR_KEY_FUNCTION_NOT_PERMITTED)
    credential = key.credential if object_class == ck.CKO_PRIVATE_KEY else None
    permitted = key.flag(permission)
    # Of two slots with one certificate NSS takes the first, which may be 9C, to open mail.
    unfit = credential and (credential.pin is PinRule.ALWAYS or not permitted)
    if unfit and use in _OPENING and (twin := card.twin(key.public_key, _OPENING[use])):
        credential, permitted = twin, True
    require(permitted, ck.CKR_KEY_FUNCTION_NOT_PERMITTED)
    require(key.credential or key.allows(mechanism), ck.CKR_MECHANISM_INVALID)
    return Request(mechanism, parameters, card.token, key.public_key, credential)


class Operation:
    """What every kind has. Sizes are those of the output, given the size of the input."""

    def __init__(self, credential: Credential | None = None, size_is_exact: bool = True) -> None:
        self.credential, self.size_is_exact = credential, size_is_exact
        self.consent: KeptPin | None = None
        self.lacks_consent = False  # it was asked for, and refused
        self.signature = b""  # the one to verify
        self.well_padded = 1  # RSA decryption sets 0, since raising would take longer
        self.held = bytearray()
        self._in_parts: bool | None = None

    def proceed(self, in_parts: bool) -> None:
        """An operation is done in one part or in many, never both."""
        require(self._in_parts in (None, in_parts), ck.CKR_OPERATION_ACTIVE)
        self._in_parts = in_parts

    def update_size(self, size: int) -> int:
        return 0

    def update(self, data: bytes) -> bytes:
        self.proceed(in_parts=True)
        self._absorb(data)
        return b""

    def _absorb(self, data: bytes) -> None:
        require(len(self.held) + len(data) <= MAX_INPUT, ck.CKR_DATA_LEN_RANGE)
        self.held += data

    def final_size(self, size: int) -> int:
        raise NotImplementedError

    def finish(self, last: bytes = b"") -> Output:
        raise NotImplementedError

    def end(self) -> None:
        if self.consent is not None:
            self.consent.wipe()
        self.consent = None


class _OneResult(Operation):
    """An operation that computes once, on its whole input or on the hash of it."""

    def __init__(
        self,
        compute: Callable[[Operation, bytes], Output],
        size: int,
        digest: Digest | None = None,
        credential: Credential | None = None,
        size_is_exact: bool = True,
    ) -> None:
        super().__init__(credential, size_is_exact)
        self._compute, self._size = compute, size
        self._hash = digest.start() if digest else None
        self._result: tuple[bytes, Output] | None = None

    def _absorb(self, data: bytes) -> None:
        if self._hash is None:
            super()._absorb(data)
        else:
            self._hash.update(data)

    def final_size(self, size: int) -> int:
        return self._size

    def finish(self, last: bytes = b"") -> Output:
        """The result. Asked again because a buffer was too small, it spares the card."""
        if self._result is not None and self._result[0] == last:
            return self._result[1]
        if self._result is not None and not self._in_parts:
            self.held.clear()
        if self.lacks_consent:
            raise LoginRequired("The PIN for this use of the key was refused")
        self._absorb(last)
        data = bytes(self.held) if self._hash is None else self._hash.finalize()
        self._result = last, self._compute(self, data)
        return self._result[1]


def _hashes(parameters: Parameters) -> tuple[Digest, Digest]:
    known = parameters.hash in HASHES and parameters.mask in MASKS
    require(known, ck.CKR_MECHANISM_PARAM_INVALID)
    return HASHES[parameters.hash], MASKS[parameters.mask]


def _signature_padding(asked: Request) -> padding.SignaturePadding:
    if asked.mechanism.scheme is not Scheme.PSS:
        return padding.Pkcs1Signing() if asked.mechanism.scheme is Scheme.PKCS1 else crypto.RAW
    pss = padding.Pss(*_hashes(asked.parameters), asked.parameters.salt_size)
    fits = asked.mechanism.digest in (None, pss.digest) and pss.salt_size <= pss.room(
        asked.public_key
    )
    require(fits, ck.CKR_MECHANISM_PARAM_INVALID)
    return pss


def encryption_padding(asked: Request) -> padding.EncryptionPadding:
    if asked.mechanism.scheme is not Scheme.OAEP:
        is_pkcs1 = asked.mechanism.scheme is Scheme.PKCS1
        return padding.Pkcs1Encryption() if is_pkcs1 else crypto.RAW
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
        signature = crypto.sign(key, _signed_value(asked.mechanism, data), pad)
        asked.was_used(operation.consent)
        return signature

    size = asked.public_key.signature_size
    return _OneResult(compute, size, asked.mechanism.digest, asked.credential)


def verify(asked: Request) -> Operation:
    pad, key = _signature_padding(asked), asked.public_key

    def compute(operation: Operation, data: bytes) -> bytes:
        require(len(operation.signature) == key.signature_size, ck.CKR_SIGNATURE_LEN_RANGE)
        crypto.verify(key, _signed_value(asked.mechanism, data), operation.signature, pad)
        return b""

    return _OneResult(compute, 0, asked.mechanism.digest)


def verify_recover(asked: Request) -> Operation:
    pad, key = _signature_padding(asked), asked.public_key

    def compute(_: Operation, signature: bytes) -> bytes:
        assert not isinstance(pad, padding.Pss)
        require(len(signature) == key.size, ck.CKR_SIGNATURE_LEN_RANGE)
        with recoded({BadPadding: ck.CKR_SIGNATURE_INVALID}):
            return pad.decode(crypto.recover(key, signature))

    return _OneResult(compute, key.size, size_is_exact=False)


def encrypt(asked: Request) -> Operation:
    pad, key = encryption_padding(asked), asked.public_key
    return _OneResult(lambda _, data: crypto.encrypt(key, data, pad), key.size)


def decrypt(asked: Request) -> Operation:
    pad = encryption_padding(asked)

    def compute(operation: Operation, data: bytes) -> Output:
        with recoded({BadLength: ck.CKR_ENCRYPTED_DATA_LEN_RANGE}):
            opened = crypto.decrypt_evenly(asked.private_key(operation.consent), data, pad)
        asked.was_used(operation.consent)
        operation.well_padded = opened.good
        return memoryview(opened.buffer)[: opened.size]

    return _OneResult(compute, asked.public_key.size, None, asked.credential, size_is_exact=False)


def digest(mechanism: Mechanism) -> Operation:
    assert mechanism.digest is not None
    return _OneResult(lambda _, data: data, mechanism.digest.size, mechanism.digest)


STARTERS = {
    ck.CKF_SIGN: sign,
    ck.CKF_VERIFY: verify,
    ck.CKF_VERIFY_RECOVER: verify_recover,
    ck.CKF_ENCRYPT: encrypt,
    ck.CKF_DECRYPT: decrypt,
}
