"""From errors to PKCS#11 return codes."""

from pivp11 import errors
from pivp11.cryptoki import constants as ck

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


class Refused(errors.Error):
    """A call ends with this code."""

    def __init__(self, code: int, reason: str = "") -> None:
        super().__init__(reason)
        self.code = code


def require(condition: object, code: int) -> None:
    if not condition:
        raise Refused(code)


class recoded:
    """Within this block, these errors have the codes that the function at hand calls for."""

    def __init__(self, codes: dict[type[errors.Error], int]) -> None:
        self._codes = codes

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, problem: BaseException | None, __: object) -> None:
        for kind, code in self._codes.items():
            if isinstance(problem, kind):
                raise Refused(code, str(problem)) from None


_CODES: dict[type, int] = {
    errors.BadInput: ck.CKR_DATA_INVALID,
    errors.BadLength: ck.CKR_DATA_LEN_RANGE,
    errors.BadPadding: ck.CKR_ENCRYPTED_DATA_INVALID,
    errors.BadSignature: ck.CKR_SIGNATURE_INVALID,
    # Not CKR_PIN_LEN_RANGE: C_Login may not return it, and hosts would not ask again.
    errors.BadPinFormat: ck.CKR_PIN_INCORRECT,
    errors.BadNewPin: ck.CKR_PIN_INVALID,
    errors.WrongPin: ck.CKR_PIN_INCORRECT,
    errors.NoMatch: ck.CKR_PIN_INCORRECT,  # even when it is blocked, since the PIN is not
    errors.ChannelRefused: ck.CKR_DEVICE_ERROR,
    errors.PinBlocked: ck.CKR_PIN_LOCKED,
    errors.LoginRequired: ck.CKR_USER_NOT_LOGGED_IN,
    errors.Cancelled: ck.CKR_FUNCTION_CANCELED,
    errors.CardRemoved: ck.CKR_DEVICE_REMOVED,
    errors.NoCard: ck.CKR_TOKEN_NOT_PRESENT,
    errors.UnknownCard: ck.CKR_TOKEN_NOT_RECOGNIZED,
    errors.Unsupported: ck.CKR_FUNCTION_NOT_SUPPORTED,
    errors.Prohibited: ck.CKR_ACTION_PROHIBITED,
    errors.CardFull: ck.CKR_DEVICE_MEMORY,
    errors.ContactRequired: ck.CKR_FUNCTION_FAILED,
    errors.Error: ck.CKR_DEVICE_ERROR,
    MemoryError: ck.CKR_HOST_MEMORY,
}


watch: "Callable[[errors.Error], None] | None" = None  # set by `pivp11 selftest`, as a host


def code_for(problem: BaseException) -> int:
    """Never CKR_OK."""
    if isinstance(problem, Refused):
        return problem.code or ck.CKR_GENERAL_ERROR
    if isinstance(problem, errors.WrongPin) and problem.tries_left == 0:
        return ck.CKR_PIN_LOCKED
    known = (_CODES[kind] for kind in type(problem).__mro__ if kind in _CODES)
    return next(known, ck.CKR_GENERAL_ERROR)


def name_of(code: int) -> str:
    names = (name for name, value in vars(ck).items() if name[:4] == "CKR_" and value == code)
    return next(names, hex(code))
