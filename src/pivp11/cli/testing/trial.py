"""The steps of the self-test, through the built library and python-pkcs11.

The engine runs in this process, so the test can also watch its APDUs and ask what it has learned.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pkcs11
from pkcs11 import Attribute, KeyType, ObjectClass
from pkcs11.attributes import AttributeMapper, handle_ulong

import pivp11
from pivp11.card.credential import Credential, PinRule, TouchRule
from pivp11.cli.common.login import pin_tries
from pivp11.cli.common.output import say
from pivp11.cli.testing import key_checks
from pivp11.cryptoki import library, results
from pivp11.errors import CardRemoved, Error, KeyMismatch, sentence
from pivp11.iso7816.apdu import Ins, Status
from pivp11.iso7816.connection import Connection
from pivp11.keys.private import Usage
from pivp11.piv.standard import slots
from pivp11.readers import Insertion, Readers
from pivp11.report import naming
from pivp11.report.document import FAILED, PASSED, SKIPPED, WRONG_RESULT, Exchange, Report, Step
from pivp11.report.questions import Questions
from pivp11.report.tap import Seen, Tap
from pivp11.system.settings import Settings
from pivp11.token.link import Link
from pivp11.token.token import Token

ON_PAD = pkcs11.PROTECTED_AUTH
_KEY_VALUES = (Attribute.EC_POINT, Attribute.MODULUS)
AskPin = Callable[[Token], Any]  # the PIN, ON_PAD, or None


@dataclass
class Row:
    step: Step
    apdus: int = 0
    note: str = ""  # for the card's holder alone


class _Ended(Exception):
    def __init__(self, result: str, detail: str) -> None:
        self.result, self.detail = result, detail


class _TappedReaders(Readers):
    def __init__(self, settings: Settings, tap: Tap) -> None:
        super().__init__(settings)
        self._tap = tap

    def connect(self, reader: str, insertion: Insertion | None) -> Connection:
        return self._tap.on(super().connect(reader, insertion))


def _mapper() -> AttributeMapper:
    """python-pkcs11 has no name for X25519's type of key, and would refuse the object."""
    made = AttributeMapper()
    made.register_handler(Attribute.KEY_TYPE, *handle_ulong)
    return made


def _refusal(seen: list[Seen]) -> str:
    absent = Status.NOT_FOUND, Status.UNKNOWN_REFERENCE
    refused = [each for each in seen if not each.is_taken and each.status not in absent]
    telling = [each for each in refused if each.command.ins != Ins.VERIFY] or refused
    return "".join(f"; {naming.ask_of(e.command)} got {e.status:04X}" for e in telling[-1:])


class Trial:
    def __init__(self, reader: str, settings: Settings, is_reported: bool) -> None:
        self.rows: list[Row] = []
        self.report = Report("", pivp11.__version__)
        self._reader, self._settings, self._tap = reader, settings, Tap()
        self._questions = Questions(self.report, self._tap) if is_reported else None
        self._session: Any = None
        self._token: Token
        self._no_login = ""  # why not

    @contextmanager
    def _step(self, name: str, key: Credential | None = None) -> Iterator[Row]:
        row, start, started = Row(Step(name, PASSED)), len(self._tap.seen), time.monotonic()
        step, results.last_error = row.step, None
        try:
            yield row
        except _Ended as ending:
            step.result, step.detail = ending.result, ending.detail
        except (pkcs11.PKCS11Error, Error) as problem:
            kind, row.note = results.last_error or (type(problem), str(problem))
            step.result, step.detail = FAILED, kind.__name__ + _refusal(self._tap.seen[start:])
            if kind is KeyMismatch:
                step.detail = WRONG_RESULT
            elif isinstance(problem, Error):
                row.note = sentence(problem)
        step.ms, row.apdus = round(1000 * (time.monotonic() - started)), len(self._tap.seen) - start
        if key and key.public_key:
            learned = self._token.key_use.as_learned(key)
            step.key, step.algorithm = key.slot.name, key.public_key.algorithm
            step.pin, step.touch = learned.pin.value, key.touch.value
        self.rows.append(row)

    @contextmanager
    def _as_another_program(self) -> Iterator[Link]:
        with closing(_TappedReaders(self._settings, self._tap)) as readers:
            link = Link(
                readers.connect(self._reader, readers.poll().get(self._reader)), self._settings
            )
            try:
                yield link
            finally:
                link.drop()

    @contextmanager
    def _library(self) -> Iterator[Any]:
        """A new start of it, and the card's slot."""
        module: Any = pkcs11.lib(pivp11.module_path())
        try:
            engine = library.current()
            engine.settings = self._settings
            engine.readers = _TappedReaders(self._settings, self._tap)
            offered = module.get_slots()
            place = next((each for each in engine.slots if each.reader == self._reader), None)
            if place is None:
                raise CardRemoved
            self._place = place
            yield next(each for each in offered if each.slot_id == place.id)
        finally:
            self._session = None
            module.finalize()

    def _open(self, slot: Any) -> None:
        self._face = slot.get_token()
        self._session, self._token = (
            self._face.open(attribute_mapper=_mapper()),
            self._place.card().token,
        )

    def _listing(self) -> list[tuple[int, bytes, bytes]]:
        shown = []
        for each in list(self._session.get_objects()):
            if each.object_class == ObjectClass.CERTIFICATE:
                shown.append((each.object_class, each[Attribute.ID], each[Attribute.VALUE]))
            elif each.object_class == ObjectClass.PUBLIC_KEY:
                shown.append(
                    (each.object_class, each.id, each[_KEY_VALUES[each.key_type == KeyType.RSA]])
                )
        return shown

    def _list(self) -> list[tuple[int, bytes, bytes]] | None:
        shown = None
        with self._step("list") as row:
            shown, problems = self._listing(), self._token.problems
            keys = sum(each[0] == ObjectClass.PUBLIC_KEY for each in shown)
            row.step.detail = f"{keys} keys, {len(shown) - keys} certificates"
            if problems:
                row.note = " ".join(f"{name}: {words}." for name, words in problems.items())
                raise _Ended(FAILED, f"{row.step.detail}; trouble with {', '.join(problems)}")
        return shown

    def _refuse_login(self) -> None:
        if remedy := self._token.login.pin.remedy:
            raise _Ended(SKIPPED, f"no PIN is taken here; {remedy}")
        tries = pin_tries(self._token)
        if tries in (0, 1):
            raise _Ended(SKIPPED, "one try is left" if tries else "the PIN is blocked")

    def _log_in(self, ask_pin: AskPin) -> None:
        with self._step("login"):
            self._refuse_login()
        if self.rows[-1].step.result == PASSED:  # the time at a prompt is not the card's
            self.rows.pop()
            pin = ask_pin(self._token)
            with self._step("login"):
                if pin is None:
                    raise _Ended(SKIPPED, "no PIN was given")
                self._refuse_login()  # another program may have used up tries meanwhile
                self._session = self._face.open(user_pin=pin, attribute_mapper=_mapper())
        self._no_login = "" if self.rows[-1].step.result == PASSED else "it needs the PIN"

    def _use(self, key: Credential, usage: Usage) -> None:
        if key.touch is not TouchRule.NEVER:
            say(f"Key {key.slot.name} needs a touch: touch the token when it blinks.", err=True)
        wanted = {Attribute.CLASS: ObjectClass.PRIVATE_KEY, Attribute.ID: key.slot.id}
        found = list(self._session.get_objects(wanted))
        if not found or key.public_key is None:
            raise _Ended(FAILED, "the key is not shown")
        if not key_checks.CHECKS[usage](found[0], key.public_key):
            raise _Ended(FAILED, WRONG_RESULT)

    def _uses(self, key: Credential) -> list[Usage]:
        """Where nothing states them, a standard card may allow only those of the key's slot."""
        piv, usage = self._token.piv, key.usage
        is_stated = key.certificate and key.certificate.key_usage
        if piv and not piv.version and key.slot in slots.ALL and not is_stated:
            usage = usage & slots.federal_role(key.slot) or usage
        return list(usage)[: 1 if key.touch is not TouchRule.NEVER else None]

    def _use_keys(self) -> list[tuple[Credential, Usage]]:
        """Returns each use that worked."""
        token, worked = self._token, []
        keys = [each for each in token.credentials() if each.public_key]
        if any(each.any_policy for each in keys):
            say("This token cannot say which keys need a touch: touch it if it blinks.", err=True)
        for key in keys:
            for usage in self._uses(key):
                start = len(self._tap.seen)
                with self._step(str(usage.name).lower(), key):
                    if self._no_login and key.pin is not PinRule.NEVER:
                        raise _Ended(SKIPPED, self._no_login)
                    if key.pin is PinRule.ALWAYS and token.login.kept_pin is None:
                        raise _Ended(SKIPPED, "it would need the PIN again")
                    try:
                        self._use(key, usage)
                    except pkcs11.UserNotLoggedIn:  # an old token's key, with a rule of its own
                        if not self._no_login:
                            raise
                        raise _Ended(SKIPPED, self._no_login) from None
                    worked.append((key, usage))
                self._note_use(self._tap.seen[start:], usage)
        return worked

    def _note_use(self, seen: list[Seen], usage: Usage) -> None:
        """The card's last word on a key, which the questions could not have without using it."""
        uses = [n for n, each in enumerate(seen) if each.command.ins in naming.KEY_USES]
        if self._questions and uses:
            last, ms = seen[uses[-1]], round(1000 * sum(seen[n].seconds for n in uses))
            status, ask = Status.OK if last.is_taken else last.status, naming.ask_of(last.command)
            ask += naming.DERIVE * (usage is Usage.DERIVE)
            self._questions.add(
                Exchange(ask, f"{status:04X}", last.place, not self._no_login, ms=ms)
            )

    def _restore(self, worked: list[tuple[Credential, Usage]]) -> None:
        login = self._token.login
        learned = self._token.key_use.as_learned
        fitting = [each for each in worked if learned(each[0]).pin is PinRule.ONCE]
        with self._step("restore") as row:
            if self._no_login or login.kept_pin is None or not fitting:
                raise _Ended(SKIPPED, self._no_login or "it needs a kept PIN, and a key that works")
            if self._place.readers.virtual_card:  # where each connection has a card of its own
                self._token.link.run(self._token.link.connection.reset)
            else:
                with self._as_another_program() as link:
                    link.run(link.reset_card)
            self._use(*min(fitting, key=lambda each: each[0].touch is not TouchRule.NEVER))
            row.step.detail = "a key works after a reset"

    def _ask_after_pin(self, questions: Questions) -> None:
        token = self._token

        def ask(side: Any) -> None:
            token.login.check_tries(side)
            token.login.restore(side)
            questions.after_pin(token.link.channel, side is token.piv)

        for side in token.link.applications:
            token.on(side, partial(ask, side))

    def _try_card(self, slot: Any, ask_pin: AskPin) -> list[tuple[int, bytes, bytes]] | None:
        """Returns what the card lists, if it does."""
        with self._step("identify") as row:
            self._open(slot)
            piv = self._token.piv
            row.step.detail = self._token.main.data_model
            row.step.detail += f", {piv.kind.name}" if piv and piv.kind.name != "PIV card" else ""
        shown = self._list() if self._session else None
        if shown is None:
            return None
        self._log_in(ask_pin)
        self._restore(self._use_keys())
        self.report.secure_channel = any(each.is_secured for each in self._tap.seen)
        if self._questions and self._token.login.kept_pin and not self.report.secure_channel:
            with self._step("questions"):
                self._ask_after_pin(self._questions)
        return shown

    def run(self, ask_pin: AskPin) -> None:
        if questions := self._questions:
            with self._as_another_program() as link:
                link.run(link.reset_card)  # another program's login would change the answers
                link.run(partial(questions.before_pin, link.channel))
        with self._library() as slot:
            shown = self._try_card(slot, ask_pin)
        if shown is not None:
            first = sum(row.apdus for row in self.rows[:2])
            with self._step("cache") as row, self._library() as slot:
                self._open(slot)
                if not self._token.main.card_id:
                    raise _Ended(SKIPPED, "the card has no number to know it by")
                if self._listing() != shown:
                    raise _Ended(FAILED, "a second start lists something else")
                row.step.detail = "a second start lists the same"
                row.note = f"The first took {first} APDUs."
        long = [each for each in self._tap.seen if each.is_extended]
        if long:
            refused = long[0].status in (Status.WRONG_LENGTH, Status.LOST)
            self.report.extended = "refused" if refused else "taken"
