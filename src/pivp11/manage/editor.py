"""Writing to a card: authorised, checked against its Security Object, and read back."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from pivp11 import containers
from pivp11.card.cache import CardCache
from pivp11.card.credential import KeySlot
from pivp11.containers import KEY_HISTORY, Container, security_object, stored_certificate
from pivp11.errors import CardFull, Malformed, NoPlace, Prohibited, Unsupported
from pivp11.manage.possession import Unlock
from pivp11.piv import history, offcard, placeholder, slots
from pivp11.piv.administration import Administration
from pivp11.piv.history import KeyHistory
from pivp11.piv.identity import EXTENSIONS
from pivp11.piv.management import Management
from pivp11.token.survey import key_history, on_card_slots
from pivp11.token.token import Token

T = TypeVar("T")
LOST_MAIL = "Mail encrypted to it could never be read again."
NO_HISTORY = "This card has no place for Key History, so other software may not see the key."
_CERTIFICATE_ROOM = 2048  # a little over SP 800-73-4's least capacity
_ROCA_FIRMWARE = (4, 2, 0), (4, 3, 4)


def administration_of(token: Token) -> Administration:
    piv = token.require_piv()
    return Administration(piv.edge, piv.extensions, token.login.admin_key_is_shown)


def _no_choice(question: str, options: list[str]) -> str:
    raise Prohibited(question)


@dataclass
class Editor:
    token: Token
    admin_key: Callable[[], bytes]
    confirm: Callable[[str], None]  # told what would be lost; raises unless that is allowed
    unlock: Unlock | None = None  # None where no PIN can be had
    may_break_signature: bool = False
    choose: Callable[[str, list[str]], str] = _no_choice  # where no rule can
    notes: list[str] = field(default_factory=list)  # for the user, when all is done

    def __post_init__(self) -> None:
        self.token.look_again()
        self.piv = self.token.require_piv()
        self.card = Management(self.piv.edge)
        self.administration = administration_of(self.token)

    def require_extension(self, what: str) -> None:
        if self.piv.version is None:
            self.token.problems.require_read(EXTENSIONS)
            raise Unsupported(
                f"This card cannot {what}, which is a YubiKey extension; nothing was changed."
            )

    def require_move(self, what: str, instead: str = "nothing was changed") -> None:
        if self.piv.version is None:
            self.token.problems.require_read(EXTENSIONS)
        if not self.token.on(self.piv, self.piv.extensions.can_move):
            raise Unsupported(f"This card cannot {what}, as a YubiKey 5.7 can; {instead}.")

    def check_can_generate(self, algorithm: str) -> None:
        if not algorithm.startswith("RSA"):
            return
        if _ROCA_FIRMWARE[0] <= (self.piv.version or ()) <= _ROCA_FIRMWARE[1]:
            raise Unsupported(
                "This firmware makes weak RSA keys (ROCA); choose P-256, or import one."
            )
        if self.piv.version is None and EXTENSIONS in self.token.problems:
            self.confirm("The card did not give its version, and some make weak RSA keys.")

    def history_after(
        self, filled: Iterable[KeySlot] = (), emptied: Iterable[KeySlot] = ()
    ) -> KeyHistory | None:
        """The Key History that will be true after these changes; None if it needs no writing."""
        present = on_card_slots(self.token.credentials(slots.RETIRED))
        known, problems = key_history(self.token), self.token.problems
        others = (slot.problem for slot in slots.RETIRED if slot not in (*filled, *emptied))
        problems.require_read(KEY_HISTORY.label, *others)
        true = history.counted({*present, *filled} - set(emptied), known)
        damaged = known is None and KEY_HISTORY.label in problems
        return true if damaged or true != (known or KeyHistory(0, 0)) else None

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
        self,
        changed: Iterable[KeySlot],
        true: KeyHistory | None,
        steps: Callable[[], T],
        check: Callable[[], None] = lambda: None,
    ) -> T:
        """In one transaction: the check, the steps as administrator, and then Key History.

        After a reset or a passing fault, all of it runs again.
        """
        touched = list(changed)
        certificates = map(slots.CERTIFICATES.__getitem__, touched)
        self.check_unsigned([*certificates, *([KEY_HISTORY] if true else [])])
        key = self.admin_key()

        def action() -> T:
            check()
            self.administration.authenticate(key)
            try:
                result = steps()
                if true:
                    self.put_history(true)
            finally:
                for slot in touched:
                    self.token.reload(slot)
                self.token.reload_history()
            return result

        result = self.token.on(self.piv, action)
        self.token.on(self.piv, self.piv.find_holder)
        return result

    def forget_objects(self) -> None:
        """After a write to an object that is no certificate."""
        self.token.reload_history()
        self.piv.data.forget()

    def forget_cache(self) -> None:
        """What is remembered of the card as a whole, such as its CCC and its PUK's count."""
        CardCache(self.piv.card_id, self.token.settings).clear()

    def put_history(self, true: KeyHistory) -> None:
        """A step."""
        try:
            self.card.put(KEY_HISTORY.tag, history.encode(true))
        except NoPlace:  # CanoKey
            if true.url or true.off_card:
                raise
            if NO_HISTORY not in self.notes:
                self.notes.append(NO_HISTORY)

    def put_certificate(self, slot: KeySlot, der: bytes | None) -> None:
        """A step. None deletes. The certificate that was there is kept on this machine."""
        self.token.reload(slot)
        old = None
        with suppress(Malformed):
            old = self.piv.certificates.get(slot)
        if old and old.der == der:
            return
        if old and not placeholder.is_placeholder(old):
            offcard.keep_replaced(old)
        tag = slots.CERTIFICATES[slot].tag
        content = stored_certificate.encode(der) if der else b""
        try:
            if der and not old and self.piv.identity.properties.label.startswith(b"OpenFIPS201"):
                # On a chip that frees no memory, an object never outgrows its first content.
                with suppress(CardFull):
                    self.card.put(tag, content.ljust(_CERTIFICATE_ROOM, b"\0"))
            self.card.put(tag, content)
        except CardFull:  # a YubiKey holds 3,052 bytes in one object
            if der is None:
                raise
            self.card.put(tag, stored_certificate.encode(der, compressed=True))
        finally:
            self.token.reload(slot)
