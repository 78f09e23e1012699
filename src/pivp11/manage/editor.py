"""Writing to a card: authorised, checked against its Security Object, and never cached stale."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from pivp11.errors import Malformed, Prohibited, Unsupported
from pivp11.iso7816 import tlv
from pivp11.keys.public import PublicKey
from pivp11.manage.possession import Unlock, holds
from pivp11.model import containers, security_object
from pivp11.model.containers import Container
from pivp11.model.credential import Credential, KeySlot
from pivp11.model.stored_certificate import CERTIFICATE_TAG, INFO_TAG
from pivp11.piv import history, offcard, placeholder, slots
from pivp11.piv.history import KeyHistory
from pivp11.piv.management import Management
from pivp11.token.survey import key_history, on_card_slots
from pivp11.token.token import Token

T = TypeVar("T")
LOST_MAIL = "Mail encrypted to it could never be read again."
_ROCA_FIRMWARE = (4, 2, 0), (4, 3, 4)
_MOVE_FIRMWARE = (5, 7, 0)


def management_of(token: Token) -> Management:
    piv = token.require_piv()
    return Management(piv.edge, piv.extensions)


@dataclass
class Editor:
    token: Token
    admin_key: Callable[[], bytes]
    confirm: Callable[[str], None]  # told what would be lost; raises unless that is allowed
    unlock: Unlock | None = None  # None where no PIN can be had
    may_break_signature: bool = False

    def __post_init__(self) -> None:
        self.piv, self.card = self.token.require_piv(), management_of(self.token)

    def require_extension(self, what: str) -> None:
        if self.piv.version is None:
            raise Unsupported(
                f"This card cannot {what}, which is a YubiKey extension; nothing was changed."
            )

    @property
    def can_move(self) -> bool:
        self.token.credential(slots.KEY_MANAGEMENT)  # which settles `lists_keys`
        return self.piv.extensions.lists_keys and (self.piv.version or ()) >= _MOVE_FIRMWARE

    def require_move(self, what: str, instead: str = "nothing was changed") -> None:
        if not self.can_move:
            raise Unsupported(f"This card cannot {what}, which takes a YubiKey 5.7; {instead}.")

    def check_can_generate(self, algorithm: str) -> None:
        weak = _ROCA_FIRMWARE[0] <= (self.piv.version or ()) <= _ROCA_FIRMWARE[1]
        if weak and algorithm.startswith("RSA"):
            raise Unsupported(
                "This firmware makes weak RSA keys (ROCA); choose P-256, or import one."
            )

    def occupant(self, slot: KeySlot) -> str | None:
        """The slot's key, in words; None only if there is surely none."""
        found, known = self.token.credential(slot), key_history(self.token)
        if found and found.public_key:
            details = describe_certificate(found)
            return f"the {found.public_key.algorithm} key in slot {slot.name}{details}"
        problem = self.token.problems.get(f"Key {slot.name}")
        if self.piv.extensions.lists_keys:
            describe = partial(self.piv.extensions.describe, slots.reference(slot))
            listed = self.token.on(self.piv, describe)  # of a kind that we cannot use
            return f"the key in slot {slot.name}" if listed else None
        if found or problem or (known and slot in known.off_card_slots):
            return f"the key in slot {slot.name}"
        hidden = self._may_hold_key(slot)
        return f"a key with no certificate that slot {slot.name} may hold" if hidden else None

    def _may_hold_key(self, slot: KeySlot) -> bool:
        if self.unlock:
            self.unlock()  # some cards ask for the PIN before they say that a slot is empty
        return self.token.on(self.piv, lambda: self.card.may_hold_key(slot))

    def confirm_key_is(self, slot: KeySlot, key: PublicKey) -> None:
        """Before writing over a key that is safe elsewhere. Its certificate may be stale."""
        if self.piv.extensions.lists_keys:
            return
        proved = self.unlock and holds(self.token, slot, key, self.unlock)
        if not proved and self._may_hold_key(slot):
            self.confirm(
                f"This destroys the key in slot {slot.name}, which may not be its certificate's."
            )

    def history_after(
        self, filled: Iterable[KeySlot] = (), emptied: Iterable[KeySlot] = ()
    ) -> KeyHistory | None:
        """The Key History that will be true after these changes; None if it needs no writing."""
        known = key_history(self.token)
        after = {*on_card_slots(self.token.credentials(slots.RETIRED)), *filled} - set(emptied)
        true = history.counted(after, known)
        unreadable = known is None and containers.KEY_HISTORY.label in self.token.problems
        return true if unreadable or true != (known or KeyHistory(0, 0)) else None

    def check_unsigned(self, changed: Iterable[Container]) -> None:
        content = None if self.may_break_signature else self.token.read(containers.SECURITY_OBJECT)
        try:
            mapped = set(security_object.parse_mapping(content).values()) if content else set()
        except Malformed:
            return  # it is broken already
        for container in changed:
            if container.id in mapped:
                raise Prohibited(
                    f"The issuer's Security Object covers the {container.label}, and this would "
                    "break it; ask the issuer, or add --break-security-object."
                )

    def write(
        self, changed: Iterable[KeySlot], true: KeyHistory | None, steps: Callable[[], T]
    ) -> T:
        """Runs the steps as administrator in one transaction, and then writes Key History."""
        touched = list(changed)
        self.check_unsigned(
            [
                *map(slots.CERTIFICATES.__getitem__, touched),
                *([containers.KEY_HISTORY] if true else []),
            ]
        )
        key = self.admin_key()

        def action() -> T:
            self.card.authenticate(key)
            try:
                result = steps()
                if true:
                    self.card.put(containers.KEY_HISTORY.tag, history.encode(true))
            finally:
                for slot in touched:
                    self.token.reload(slot)
                self.token.reload_history()
            self.piv.find_holder()
            return result

        return self.token.on(self.piv, action)

    def put_certificate(self, slot: KeySlot, der: bytes | None) -> None:
        """A step. None deletes. The certificate that was there is kept on this machine."""
        self.token.reload(slot)
        old = None
        with suppress(Malformed):
            old = self.piv.certificates.get(slot)
        if old and old.der != der and not placeholder.is_placeholder(old):
            offcard.keep_replaced(old)
        content = (
            b""
            if der is None
            else tlv.encode(CERTIFICATE_TAG, der) + tlv.encode(INFO_TAG, b"\0") + tlv.encode(0xFE)
        )
        self.card.put(slots.CERTIFICATES[slot].tag, content)


def describe_certificate(credential: Credential) -> str:
    found = credential.certificate
    return f" ({found.common_name}, {found.not_before} to {found.not_after})" if found else ""
