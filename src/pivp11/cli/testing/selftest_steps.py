"""The steps of the self-test."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import pkcs11
from pkcs11 import Attribute, KeyType, ObjectClass

import pivp11
from pivp11.card.application import Application
from pivp11.card.credential import Credential, PinRule, TouchRule
from pivp11.cli.common.output import say
from pivp11.cli.testing import key_checks
from pivp11.cli.testing.selftest_rig import Bench, Ended, Row
from pivp11.iso7816.apdu import Status
from pivp11.keys.private import Usage
from pivp11.piv.standard import slots
from pivp11.piv.tokens.kinds import STANDARD
from pivp11.report.questions import Questions
from pivp11.report.report_file import FAILED, PASSED, SKIPPED, WRONG_RESULT, Report
from pivp11.token.token import Token

ON_PAD = pkcs11.PROTECTED_AUTH
AskPin = Callable[[Token], Any]  # the PIN, ON_PAD, or None
Listing = list[tuple[int, bytes, bytes]]
Use = tuple[Credential, Usage]


def _bytes_read(rows: list[Row]) -> int:
    return sum(each.size for row in rows for each in row.seen)


class Trial:
    def __init__(self, bench: Bench, is_reported: bool) -> None:
        self.report, self._bench = Report("", pivp11.__version__), bench
        self._questions = Questions(self.report, bench.tap) if is_reported else None
        self._no_login = ""  # why not

    @property
    def _token(self) -> Token:
        return self._bench.token

    def _identify(self) -> Row:
        with self._bench.step("identify") as row:
            self._bench.start()
            piv = self._token.piv
            kind = f", {piv.kind.name}" if piv and piv.kind != STANDARD else ""
            row.step.detail = self._token.main.data_model + kind
        return row

    def _listing(self) -> Listing:
        shown = []
        for each in list(self._bench.session.get_objects()):
            if each.object_class == ObjectClass.CERTIFICATE:
                shown.append((each.object_class, each[Attribute.ID], each[Attribute.VALUE]))
            elif each.object_class == ObjectClass.PUBLIC_KEY:
                value = Attribute.MODULUS if each.key_type == KeyType.RSA else Attribute.EC_POINT
                shown.append((each.object_class, each.id, each[value]))
        return shown

    def _list(self) -> Listing | None:
        shown = None
        with self._bench.step("list") as row:
            shown, problems = self._listing(), self._token.problems
            keys = sum(each[0] == ObjectClass.PUBLIC_KEY for each in shown)
            row.step.detail = f"{keys} keys, {len(shown) - keys} certificates"
            if problems:
                row.note = " ".join(f"{name}: {words}." for name, words in problems.items())
                raise Ended(FAILED, f"{row.step.detail}; trouble with {', '.join(problems)}")
        return shown

    def _refuse_login(self) -> None:
        if remedy := self._token.login.pin.remedy:
            raise Ended(SKIPPED, f"no PIN is taken here; {remedy}")
        tries = self._token.login.tries_left()
        if tries in (0, 1):
            raise Ended(SKIPPED, "one try is left" if tries else "the PIN is blocked")

    def _log_in(self, ask_pin: AskPin) -> None:
        with self._bench.step("login", is_quiet=True) as row:
            self._refuse_login()
        if row.step.result == PASSED:  # the time at a prompt is not the card's
            pin = ask_pin(self._token)
            with self._bench.step("login") as row:
                if pin is None:
                    raise Ended(SKIPPED, "no PIN was given")
                self._refuse_login()  # another program may have used up tries meanwhile
                self._bench.open_session(pin)
        self._no_login = "" if row.step.result == PASSED else "it needs the PIN"
        if self._questions and row.step.result == FAILED:
            self._questions.note_login(row.seen)

    def _use(self, key: Credential, usage: Usage) -> None:
        if self._no_login and key.pin is not PinRule.NEVER:
            raise Ended(SKIPPED, self._no_login)
        if key.pin is PinRule.ALWAYS and self._token.login.kept_pin is None:
            raise Ended(SKIPPED, "it would need the PIN again")
        if key.touch is not TouchRule.NEVER:
            say(f"Key {key.slot.name} needs a touch: touch the token when it blinks.", err=True)
        wanted = {Attribute.CLASS: ObjectClass.PRIVATE_KEY, Attribute.ID: key.slot.id}
        found = list(self._bench.session.get_objects(wanted))
        if not found or key.public_key is None:
            raise Ended(FAILED, "the key is not shown")
        try:
            if not key_checks.CHECKS[usage](found[0], key.public_key):
                raise Ended(FAILED, WRONG_RESULT)
        except pkcs11.UserNotLoggedIn:  # an old token's key may have a rule of its own
            if self._no_login:
                raise Ended(SKIPPED, self._no_login) from None
            raise

    def _uses(self, key: Credential) -> list[Usage]:
        """Where nothing states them, a standard card may allow only those of the key's slot."""
        piv, usage = self._token.piv, key.usage
        is_stated = key.certificate and key.certificate.key_usage
        if piv and not piv.version and key.slot in slots.ALL and not is_stated:
            usage = usage & slots.federal_role(key.slot) or usage
        return list(usage) if key.touch is TouchRule.NEVER else list(usage)[:1]

    def _use_keys(self) -> list[Use]:
        """Returns each use that worked."""
        keys, worked = list[Credential](), []
        with self._bench.step("list", is_quiet=True):  # some tokens say more after the PIN
            keys = [each for each in self._token.credentials() if each.public_key]
        if any(each.any_policy for each in keys):
            say("This token cannot say which keys need a touch: touch it if it blinks.", err=True)
        for key, usage in [(each, use) for each in keys for use in self._uses(each)]:
            with self._bench.step(str(usage.name).lower()) as row:
                self._use(key, usage)
                worked.append((key, usage))
            step, learned = row.step, self._token.key_use.as_learned(key)
            step.key = key.slot.name
            step.algorithm = key.public_key.algorithm if key.public_key else ""
            step.pin, step.touch = learned.pin.value, key.touch.value
            if self._questions:
                self._questions.note_use(row.seen, step, not self._no_login)
        return worked

    def _restore(self, worked: list[Use]) -> None:
        login, learned = self._token.login, self._token.key_use.as_learned
        fitting = [each for each in worked if learned(each[0]).pin is PinRule.ONCE]
        with self._bench.step("restore") as row:
            if self._no_login or login.kept_pin is None or not fitting:
                raise Ended(SKIPPED, self._no_login or "it needs a kept PIN, and a key that works")
            proofs = login.proofs
            self._bench.reset_card()
            self._use(*min(fitting, key=lambda each: each[0].touch is not TouchRule.NEVER))
            if login.proofs == proofs:
                raise Ended(SKIPPED, "the key worked after a reset with no PIN")
            row.step.detail = "a key works after a reset"

    def _ask_before_pin(self, questions: Questions) -> None:
        with self._bench.step("questions"), self._bench.as_another_program() as link:
            link.run(link.reset_card)  # another program's login would change the answers
            link.run(partial(questions.before_pin, link.channel))

    def _ask_after_pin(self, questions: Questions) -> None:
        token = self._token

        def ask(side: Application) -> None:
            token.login.check_tries(side)
            token.login.restore(side)
            questions.after_pin(token.link.channel, side is token.piv)

        with self._bench.step("more questions"):
            for side in token.link.applications:
                token.on(side, partial(ask, side))

    def _cache(self, shown: Listing, first: list[Row]) -> None:
        with self._bench.step("cache") as row:
            self._bench.start()
            if self._listing() != shown:
                raise Ended(FAILED, "a second start lists something else")
            row.step.detail = "a second start lists the same, and reads less"
        if row.step.result == PASSED and _bytes_read([row]) >= _bytes_read(first):
            row.step.result, row.step.detail = SKIPPED, "it saves nothing with this card"

    def run(self, ask_pin: AskPin) -> None:
        bench, questions, report = self._bench, self._questions, self.report
        if questions:
            self._ask_before_pin(questions)
        with closing(bench):
            shown = self._list() if self._identify().step.result == PASSED else None
            first = bench.rows[-2:]
            if shown is not None:
                self._log_in(ask_pin)
                self._restore(self._use_keys())
            report.secure_channel = any(each.is_secured for each in bench.tap.seen)
            if shown is not None:
                if questions and self._token.login.kept_pin and not report.secure_channel:
                    self._ask_after_pin(questions)
                bench.close()
                self._cache(shown, first)
        if extended := [each for each in bench.tap.seen if each.is_extended]:
            is_refused = extended[0].status in (Status.WRONG_LENGTH, Status.LOST)
            report.extended = "refused" if is_refused else "taken"
        report.steps = [row.step for row in bench.rows]
