"""A change to the card through PKCS#11, which can neither ask nor explain."""

from collections.abc import Iterator
from contextlib import contextmanager

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.return_codes import Refused
from pivp11.errors import LoginRequired, Prohibited
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.write_record import Record
from pivp11.system import log
from pivp11.token.token import Token


def officers_key(token: Token) -> bytes:
    key = token.login.admin_key
    if key is None:
        raise LoginRequired("Only the security officer changes the card")
    return bytes(key)


@contextmanager
def changing(token: Token, asked_for: bool = False) -> Iterator[Change]:
    """A setting gives the consent, unless the call itself names what is to go: `asked_for`."""

    def confirm(loss: str) -> None:
        if not (asked_for or token.settings.allow_overwrite):
            raise Prohibited(f"{loss} The setting allow_overwrite permits it.")

    record = Record()
    try:
        yield Change(token, record, confirm, lambda _: officers_key(token))
    except BaseException as problem:
        if record or isinstance(problem, OSError | Prohibited):  # a return code cannot say this
            log.notice(record.tell(problem))
        if isinstance(problem, OSError):
            raise Refused(ck.CKR_FUNCTION_FAILED) from None
        raise
    for note in record.notes:
        log.notice(note)
