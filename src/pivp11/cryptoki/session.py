"""A session: its state, its search, and its operations in progress."""

from typing import TYPE_CHECKING

from pivp11.card.credential import PinRule
from pivp11.card.pin import Pin
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.objects import Object, new_handle
from pivp11.cryptoki.open_token import Card
from pivp11.cryptoki.return_codes import Refused, require

if TYPE_CHECKING:
    from pivp11.cryptoki.operations import Operation


class Session:
    def __init__(self, slot_id: int, card: Card, writable: bool) -> None:
        self.handle = new_handle()
        self.slot_id, self.card, self.writable = slot_id, card, writable
        self.found: list[int] | None = None
        self.unwrapped: Object | None = None  # the latest, real or not: see C_UnwrapKey
        self._operations: dict[int, Operation] = {}  # by the CKF_ flag of their kind
        card.sessions[self.handle] = writable

    @property
    def state(self) -> int:
        if self.card.token.login.is_officer:
            return ck.CKS_RW_SO_FUNCTIONS
        if self.card.token.login.active:
            return ck.CKS_RW_USER_FUNCTIONS if self.writable else ck.CKS_RO_USER_FUNCTIONS
        return ck.CKS_RW_PUBLIC_SESSION if self.writable else ck.CKS_RO_PUBLIC_SESSION

    def has(self, kind: int) -> bool:
        return kind in self._operations

    def make_way_for(self, kind: int) -> None:
        active = self._operations.get(kind)
        # ssh-agent walks away from a PIN-always key when it cannot prompt, and never comes
        # back. PKCS#11 would have the session stay jammed.
        abandoned = active and active.credential and active.credential.pin is PinRule.ALWAYS
        require(active is None or abandoned, ck.CKR_OPERATION_ACTIVE)
        self.end(kind)

    def start(self, kind: int, operation: "Operation") -> None:
        self._operations[kind] = operation

    def operation(self, kind: int) -> "Operation":
        found = self._operations.get(kind)
        if found is None:
            raise Refused(ck.CKR_OPERATION_NOT_INITIALIZED)
        return found

    def end(self, kinds: int) -> None:
        for kind in list(self._operations):
            if kind & kinds and (operation := self._operations.pop(kind, None)):
                operation.end()
        if kinds & ck.CKF_FIND_OBJECTS:
            self.found = None

    def consent(self, pin: Pin | None) -> None:
        """A context-specific login, for the latest operation that uses a key on the card."""
        for operation in reversed(list(self._operations.values())):
            if operation.credential is not None:
                require(self.card.token.login.active, ck.CKR_USER_NOT_LOGGED_IN)
                operation.end()
                # NSS goes on after a refusal, and the user's login must not then stand in.
                rule = self.card.token.key_use.as_learned(operation.credential).pin
                operation.lacks_consent = rule is PinRule.ALWAYS
                operation.consent = self.card.token.consent(operation.credential, pin)
                operation.lacks_consent = False
                return
        raise Refused(ck.CKR_OPERATION_NOT_INITIALIZED)

    def close(self) -> None:
        self.end(~0)
        self.card.sessions.pop(self.handle, None)
        for each in self.card.session_objects():
            if each.session == self.handle:
                self.card.remove(each.handle)
        if not self.card.sessions:
            self.card.log_out()
