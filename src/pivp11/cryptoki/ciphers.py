"""Encryption with a session key. It all happens in the host, by cryptography."""

from contextlib import suppress
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives import keywrap
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.attributes import number
from pivp11.cryptoki.mechanisms import Mechanism, Parameters, Scheme
from pivp11.cryptoki.objects import Object
from pivp11.cryptoki.operations import MAX_INPUT, Operation
from pivp11.cryptoki.return_codes import Refused, require

_MAX_HELD = 1 << 28  # GCM gives no plaintext until it has seen the tag
_SEMIBLOCK = 8
_PERMISSIONS = {
    ck.CKF_ENCRYPT: ck.CKA_ENCRYPT,
    ck.CKF_DECRYPT: ck.CKA_DECRYPT,
    ck.CKF_WRAP: ck.CKA_WRAP,
    ck.CKF_UNWRAP: ck.CKA_UNWRAP,
}
# cryptography has only each RFC's own initial value, which a host may still spell out.
_WRAP_IV, _KWP_IV = b"\xa6" * 8, b"\xa6\x59\x59\xa6"


def _padded(data: bytes, block: int) -> bytes:
    padder = PKCS7(8 * block).padder()
    return padder.update(data) + padder.finalize()


def _unpadded(data: bytes, block: int) -> bytes:
    unpadder = PKCS7(8 * block).unpadder()
    try:
        return unpadder.update(data) + unpadder.finalize()
    except ValueError:
        raise Refused(ck.CKR_ENCRYPTED_DATA_INVALID) from None


class CipherOperation(Operation):
    """Unless the size is exact, `finish` may come again after a short buffer."""

    def __init__(self, scheme: Scheme, key: Object, given: Parameters, encrypts: bool) -> None:
        super().__init__(size_is_exact=encrypts)
        self.scheme, self.given, self.encrypts = scheme, given, encrypts
        self.key = key.attributes[ck.CKA_VALUE]
        self.is_aes = number(key.attributes, ck.CKA_KEY_TYPE) == ck.CKK_AES
        self.block = 16 if self.is_aes else 8
        self.check_parameters()

    def check_parameters(self) -> None:
        raise NotImplementedError

    def finish(self, last: bytes = b"") -> bytes:
        raise NotImplementedError

    def require_length(self, condition: object) -> None:
        code = ck.CKR_DATA_LEN_RANGE if self.encrypts else ck.CKR_ENCRYPTED_DATA_LEN_RANGE
        require(condition, code)

    def context(self, mode: Any) -> Any:
        # A two-key 3DES key uses its first part again.
        algorithm = algorithms.AES(self.key) if self.is_aes else TripleDES((self.key * 2)[:24])
        cipher = Cipher(algorithm, mode)
        return cipher.encryptor() if self.encrypts else cipher.decryptor()


class _Blocks(CipherOperation):
    """ECB, CBC, and CBC with padding."""

    def check_parameters(self) -> None:
        self._iv = self.given.iv
        needed = 0 if self.scheme is Scheme.ECB else self.block
        require(len(self._iv) == needed, ck.CKR_MECHANISM_PARAM_INVALID)

    def _run(self, data: bytes) -> bytes:
        return bytes(self.context(modes.CBC(self._iv) if self._iv else modes.ECB()).update(data))

    def update_size(self, size: int) -> int:
        may_be_padding = self.scheme is Scheme.CBC_PAD and not self.encrypts
        return max(0, len(self.held) + size - may_be_padding) // self.block * self.block

    def update(self, data: bytes) -> bytes:
        self.proceed(in_parts=True)
        size = self.update_size(len(data))
        self.held += data
        taken, self.held = bytes(self.held[:size]), self.held[size:]
        result = self._run(taken)
        if self._iv and taken:
            self._iv = (result if self.encrypts else taken)[-self.block :]
        return result

    def final_size(self, size: int) -> int:
        size += len(self.held)
        if self.scheme is Scheme.CBC_PAD and self.encrypts:
            return size + self.block - size % self.block
        self.require_length(size % self.block == 0 and (size or self.scheme is not Scheme.CBC_PAD))
        return size

    def finish(self, last: bytes = b"") -> bytes:
        self.final_size(len(last))
        data = bytes(self.held) + last
        if self.scheme is not Scheme.CBC_PAD:
            return self._run(data)
        if self.encrypts:
            return self._run(_padded(data, self.block))
        return _unpadded(self._run(data), self.block)


class _Gcm(CipherOperation):
    def check_parameters(self) -> None:
        self._tag_size, spare = divmod(self.given.tag_bits, 8)
        # The tags of SP 800-38D, section 5.2.1.2, and the IVs that cryptography takes.
        sound = self._tag_size in (4, 8, 12, 13, 14, 15, 16) and 8 <= len(self.given.iv) <= 128
        require(sound and not spare, ck.CKR_MECHANISM_PARAM_INVALID)
        self._stream = self.context(modes.GCM(self.given.iv, min_tag_length=self._tag_size))
        self._stream.authenticate_additional_data(self.given.data)
        self.size_is_exact = True

    def update_size(self, size: int) -> int:
        return size if self.encrypts else 0

    def update(self, data: bytes) -> bytes:
        self.proceed(in_parts=True)
        if self.encrypts:
            return bytes(self._stream.update(data))
        self.require_length(len(self.held) + len(data) <= _MAX_HELD)
        self.held += data
        return b""

    def final_size(self, size: int) -> int:
        size += self._tag_size if self.encrypts else len(self.held) - self._tag_size
        self.require_length(size >= 0)
        return size

    def finish(self, last: bytes = b"") -> bytes:
        size, stream = self.final_size(len(last)), self._stream
        if self.encrypts:
            return bytes(stream.update(last) + stream.finalize() + stream.tag[: self._tag_size])
        data = bytes(self.held) + last
        try:
            return bytes(stream.update(data[:size]) + stream.finalize_with_tag(data[size:]))
        except InvalidTag:
            raise Refused(ck.CKR_ENCRYPTED_DATA_INVALID) from None


class _KeyWrap(CipherOperation):
    def check_parameters(self) -> None:
        usual = _KWP_IV if self.scheme in (Scheme.KWP, Scheme.WRAP_PAD) else _WRAP_IV
        require(self.given.iv in (b"", usual), ck.CKR_MECHANISM_PARAM_INVALID)

    def final_size(self, size: int) -> int:
        size += len(self.held)
        self.require_length(size <= MAX_INPUT + 2 * _SEMIBLOCK * (not self.encrypts))
        least = _SEMIBLOCK if self.scheme in (Scheme.KWP, Scheme.WRAP_PAD) else 2 * _SEMIBLOCK
        if not self.encrypts:
            size -= _SEMIBLOCK
        elif self.scheme is not Scheme.WRAP:
            size += self.scheme is Scheme.WRAP_PKCS7
            size += -size % _SEMIBLOCK
        self.require_length(size >= least and size % _SEMIBLOCK == 0)
        return size + _SEMIBLOCK * self.encrypts

    def finish(self, last: bytes = b"") -> bytes:
        self.final_size(len(last))
        data = bytes(self.held) + last
        return self._wrap(data) if self.encrypts else self._unwrap(data)

    def _wrap(self, data: bytes) -> bytes:
        if self.scheme in (Scheme.KWP, Scheme.WRAP_PAD):
            return keywrap.aes_key_wrap_with_padding(self.key, data)
        padded = self.scheme is Scheme.WRAP_PKCS7
        return keywrap.aes_key_wrap(self.key, _padded(data, _SEMIBLOCK) if padded else data)

    def _unwrap(self, data: bytes) -> bytes:
        # WRAP_PAD takes both forms. Their initial values differ, so at most one fits.
        if self.scheme in (Scheme.KWP, Scheme.WRAP_PAD):
            with suppress(keywrap.InvalidUnwrap):
                return keywrap.aes_key_unwrap_with_padding(self.key, data)
        if self.scheme is not Scheme.KWP:
            with suppress(keywrap.InvalidUnwrap):
                value = keywrap.aes_key_unwrap(self.key, data)
                return value if self.scheme is Scheme.WRAP else _unpadded(value, _SEMIBLOCK)
        raise Refused(ck.CKR_ENCRYPTED_DATA_INVALID)


_KINDS = {Scheme.ECB: _Blocks, Scheme.CBC: _Blocks, Scheme.CBC_PAD: _Blocks, Scheme.GCM: _Gcm}


def start(use: int, mechanism: Mechanism, parameters: Parameters, key: Object) -> CipherOperation:
    is_secret = key.object_class == ck.CKO_SECRET_KEY
    fits = is_secret and number(key.attributes, ck.CKA_KEY_TYPE) in mechanism.key_types
    require(fits, ck.CKR_KEY_TYPE_INCONSISTENT)
    require(key.flag(_PERMISSIONS[use]), ck.CKR_KEY_FUNCTION_NOT_PERMITTED)
    require(key.allows(mechanism), ck.CKR_MECHANISM_INVALID)
    kind = _KINDS.get(mechanism.scheme, _KeyWrap)
    return kind(mechanism.scheme, key, parameters, use in (ck.CKF_ENCRYPT, ck.CKF_WRAP))
