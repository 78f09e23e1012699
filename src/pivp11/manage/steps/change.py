"""One change to the chosen card: its plan, the consent to that, and the write.

A job gives `run` its plan: a function that reads the card, says what it needs and what would be
lost, and returns the write. The plan is made twice. The first time it may ask the user. The second
time is in the write's own transaction, where a loss that was not agreed to stops it.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from pivp11 import containers
from pivp11.card.credential import KeySlot, PinRule
from pivp11.containers import KEY_HISTORY, Container, security_object
from pivp11.errors import Error, Malformed, NoPlace, Overtaken, Prohibited, ReaderError, Unsupported
from pivp11.iso7816 import tlv
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.manage.steps import key_history, slot_evidence
from pivp11.manage.steps.key_trials import Unlock
from pivp11.manage.steps.slot_evidence import Occupancy
from pivp11.manage.steps.write_record import Record
from pivp11.manage.steps.writer import Mends, Writer
from pivp11.piv.admin import write_commands
from pivp11.piv.application import PivApplication
from pivp11.piv.identity import EXTENSIONS
from pivp11.piv.standard import slots
from pivp11.piv.tokens import yubikey
from pivp11.token.token import Token

T = TypeVar("T")
Plan = Callable[[], Callable[[], T]]


def _no_choice(question: str, options: list[str]) -> str:
    raise Prohibited(question)


@dataclass
class _Needs:
    """What one making of the plan has found."""

    losses: dict[Hashable, str] = field(default_factory=dict)
    certificates: dict[KeySlot, bytes | None] = field(default_factory=dict)
    shown: dict[KeySlot, bool] = field(default_factory=dict)  # retired slots, afterwards
    containers: list[Container] = field(default_factory=list)
    examined: dict[KeySlot, Occupancy] = field(default_factory=dict)
    rights: bool = False
    pin: bool = False


@dataclass
class Change:
    token: Token
    record: Record
    confirm: Callable[[str], None]  # told what would be lost; raises unless that is allowed
    find_admin_key: Callable[["Change"], bytes]
    ask_pin: Unlock | None = None  # None where no PIN can be had
    may_break_signature: bool = False
    ask_choice: Callable[[str, list[str]], str] = _no_choice  # where no rule can choose

    def __post_init__(self) -> None:
        self.token.look_again()
        self._needs, self._chosen = _Needs(), dict[str, str]()
        self._agreed: set[Hashable] | None = None
        self._mends: Mends = {}

    @property
    def piv(self) -> PivApplication:
        return self.token.require_piv()

    @cached_property
    def writer(self) -> Writer:
        return Writer(self.token, self.record, self._mends)

    @property
    def may_ask(self) -> bool:
        """Nobody is asked anything while we hold the card."""
        return self._agreed is None

    @property
    def unlock(self) -> Unlock | None:
        return self.ask_pin and (self.ask_pin if self.may_ask else lambda: None)

    def on(self, action: Callable[[], T]) -> T:
        return self.token.on(self.token.main, action)

    def choose(self, question: str, options: list[str]) -> str:
        if question not in self._chosen:
            if not self.may_ask:
                raise Overtaken
            self._chosen[question] = self.ask_choice(question, options)
        return self._chosen[question]

    def examine(self, slot: KeySlot) -> Occupancy:
        if slot not in self._needs.examined:
            self._needs.examined[slot] = slot_evidence.examine(self.token, slot, self.unlock)
        return self._needs.examined[slot]

    def stored_certificate(self, slot: KeySlot) -> Certificate | None:
        """Even one that is hidden: a placeholder, or another key's."""
        return self.on(lambda: self.writer.certificate(slot))

    def require_extension(self, what: str) -> None:
        if self.piv.version is None:
            self.token.problems.require_read(EXTENSIONS)
            raise Unsupported(f"This card cannot {what}, which is a YubiKey extension.")

    def require_move(self, what: str, instead: str = "") -> None:
        if self.piv.version is None:
            self.token.problems.require_read(EXTENSIONS)
        if not self.on(self.piv.extensions.can_move):
            step = f"; {instead}" if instead else ""
            raise Unsupported(f"This card cannot {what}, as a YubiKey 5.7 can{step}.")

    def _require_key(self, algorithm: str, policy: bytes) -> None:
        kind, asked = self.piv.kind, tlv.fields(policy)
        if kind.algorithms and algorithm not in kind.algorithms:
            raise Unsupported(
                f"This {kind.name} has no {algorithm} keys; choose {', '.join(kind.algorithms)}."
            )
        if policy:
            self.require_extension("set a PIN or touch policy")
        touch = yubikey.TOUCH_RULES.get(int.from_bytes(asked.get(yubikey.TOUCH_POLICY, b"")))
        pin = int.from_bytes(asked.get(yubikey.PIN_POLICY, b""))
        if (
            (policy and not kind.has_policies)
            or (touch and touch not in kind.touch_rules)
            or (yubikey.PIN_RULES.get(pin) is PinRule.NEVER and not kind.has_keys_without_pin)
        ):
            raise Unsupported(f"This {kind.name} cannot keep that policy; leave it out.")
        if pin in yubikey.FINGER_RULES and not self.on(self.piv.extensions.has_sensor):
            raise Unsupported("This token has no fingerprint sensor; choose another PIN policy.")

    def require_slot(self, slot: KeySlot) -> None:
        kind = self.piv.kind
        if slot in slots.RETIRED[kind.retired_slots :]:
            count = f"only {kind.retired_slots}" if kind.retired_slots else "no"
            raise NoPlace(f"This {kind.name} has {count} retired slots.")

    def require_import(self, key: SoftwareKey, policy: bytes = b"") -> None:
        self.require_extension("import a key")
        if not self.piv.kind.imports_keys:
            raise Unsupported(f"A key cannot be imported into a {self.piv.kind.name}; generate it.")
        write_commands.check_importable(key)
        self._require_key(key.public_key.algorithm, policy)

    def require_generate(self, algorithm: str, policy: bytes = b"") -> None:
        self._require_key(algorithm, policy)
        if not algorithm.startswith("RSA"):
            return
        if self.piv.kind.makes_weak_rsa:
            raise Unsupported(
                "This firmware makes weak RSA keys (ROCA); choose P-256, or import one."
            )
        if self.piv.version is None and EXTENSIONS in self.token.problems:
            self.loses("The card did not give its version, and some make weak RSA keys.")

    def loses(self, words: str, *evidence: Hashable) -> None:
        """Consent holds only while the words and the evidence stay the same."""
        self._needs.losses[words, *evidence] = words

    def needs_pin(self) -> None:
        """It is asked for after the consent."""
        self._needs.pin = True

    def will_write(self, *written: Container) -> None:
        """As the administrator."""
        self._needs.rights = True
        self._needs.containers += written

    def will_put_certificate(self, slot: KeySlot, der: bytes | None, is_shown: bool = True) -> None:
        """`der` is None if it is not known yet, or if the slot is to have none."""
        self.require_slot(slot)
        self.will_write(slots.CERTIFICATES[slot])
        self._needs.certificates[slot] = der
        if slot in slots.RETIRED:
            self._needs.shown[slot] = is_shown

    def run(self, plan: Plan[T]) -> T:
        """The write may be run again within its transaction. After a reset it is planned anew."""
        done: list[T] = []
        planned: dict[int, Callable[[], T]] = {}
        self._agreed, self.record.is_complete = None, False  # a job may need several runs

        def write() -> None:
            now = self.token.link.transactions
            if not done:
                planned[now] = planned.get(now) or self._plan_again(plan)
                if self._needs.rights:
                    self.writer.authorise()
                result = planned[now]()
                self._recount()
                done.append(result)
                self.record.is_complete = True
            self._let_go()

        try:
            self._plan(plan)
            self._consent()
            self.on(write)
        except BaseException as problem:
            if not done:
                self._mend()
            self._let_go()
            if not (done and isinstance(problem, Error)):
                raise
        finally:
            self._mends.clear()
        return done[0]

    def _plan(self, plan: Plan[T]) -> Callable[[], T]:
        self.token.doubt()
        self._needs = needs = _Needs()
        write = plan()
        if needs.shown and key_history.differs(
            self.token, key_history.true_history(self.token, needs.shown)
        ):
            needs.containers.append(KEY_HISTORY)
        if needs.containers and not self.may_break_signature:
            self._check_unsigned(needs.containers)
        return write

    def _check_unsigned(self, written: list[Container]) -> None:
        content = self.token.read(containers.SECURITY_OBJECT)
        with suppress(Malformed):  # it is broken already
            mapped = set(security_object.parse_mapping(content).values()) if content else set()
            if covered := [each for each in written if each.id in mapped]:
                raise Prohibited(
                    f"The issuer's Security Object covers the {covered[0].label}, and this would "
                    "break it; ask the issuer, or add --break-security-object."
                )

    def _consent(self) -> None:
        needs = self._needs
        if needs.losses:
            self.confirm(" ".join(filter(None, needs.losses.values())))
        if needs.pin and self.ask_pin:
            self.ask_pin()
        if needs.rights and self.writer.admin_key is None:
            self.writer.admin_key = self.find_admin_key(self)
        self._agreed = set(needs.losses)

    def _plan_again(self, plan: Plan[T]) -> Callable[[], T]:
        write, needs = self._plan(plan), self._needs
        lacks_key = needs.rights and self.writer.admin_key is None
        if lacks_key or not set(needs.losses) <= (self._agreed or set()):
            raise Overtaken
        for slot, der in needs.certificates.items():
            self.writer.keep_certificate(slot, unless=der)
        return write

    def _recount(self) -> None:
        if self._needs.shown:
            self.writer.put_history(key_history.true_history(self.token))

    def _mend(self) -> None:
        """If the card lets us: undoes what makes no sense alone, and settles what is in doubt."""

        def recount() -> None:
            is_stale = key_history.differs(self.token, key_history.true_history(self.token))
            if self.record and is_stale:
                self.writer.authorise()
                self._recount()

        if not (self._mends or (self.record and self._needs.shown)):
            return
        self.token.doubt()
        mends = list(reversed(self._mends.values()))
        if self._needs.shown:
            mends.append(recount)
        for mend in mends:
            try:
                self.on(mend)
            except ReaderError:
                return
            except (Error, OSError):
                continue

    def _let_go(self) -> None:
        """On a card that stays powered, any program could use the rights that we leave."""
        with suppress(Error):
            if self.record and self._needs.certificates:
                self.on(self.piv.find_holder)
        with suppress(Error):
            self.token.login.end_rights()
