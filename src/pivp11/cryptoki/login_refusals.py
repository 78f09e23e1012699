"""An end to a host's logins with a PIN that can never work.

NSS asks its program for the PIN again for as long as it gets CKR_PIN_INCORRECT, and poppler gives
the same one each time. We do not let that block the card, so nothing else would end it.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.return_codes import Refused, code_for
from pivp11.errors import Error
from pivp11.token.login import Login

MOST = 10  # in a row, which is more than a person types


class Refusals:
    def __init__(self, login: Login) -> None:
        self._login, self._count = login, 0

    @contextmanager
    def counted(self) -> Iterator[None]:
        """Around a login. One that costs a try does not count: the card will end those."""
        count, self._count, tries = self._count + 1, 0, self._login.pin.tries_left
        try:
            yield
        except Error as problem:
            if code_for(problem) == ck.CKR_PIN_INCORRECT and self._login.pin.tries_left == tries:
                if count >= MOST:
                    reason = f"The program has given a wrong PIN {MOST} times in a row."
                    raise Refused(ck.CKR_FUNCTION_FAILED, reason) from None
                self._count = count
            raise
