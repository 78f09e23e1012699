"""Random sequences of PKCS#11 calls, against a model of sessions, login and operations."""

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    Bundle,
    RuleBasedStateMachine,
    invariant,
    rule,
    run_state_machine_as_test,
)

from pivp11.cryptoki import constants as ck
from pivp11.virtual import state as card_state
from support import cards
from support.p11 import Failure, Module, mechanism
from support.tools import PIN


def outcome(call, *arguments):
    try:
        call(*arguments)
    except Failure as failure:
        return failure.code
    return "OK"


class Calls(RuleBasedStateMachine):
    sessions = Bundle("sessions")

    def __init__(self, state):
        super().__init__()
        card_state.save(state, "card.json")
        self.module = Module().start()
        first = self.module.open(login=True)
        self.keys = {key_id: first.one(key_id) for key_id in ("01", "02", "04")}
        first.CloseSession()
        self.signing = {}  # for each open session, None or [key, has consent]
        self.searching = set()
        self.logged_in = self.login_unused = False
        self.tries, self.rejected = 3, False

    def expect(self, session, expected, call, *arguments):
        expected = expected if session in self.signing else "SESSION_HANDLE_INVALID"
        assert outcome(call, *arguments) == expected
        return expected

    def log_out(self):
        self.logged_in = self.login_unused = False
        for operation in filter(None, self.signing.values()):
            operation[1] = False

    @rule(target=sessions, writable=st.booleans())
    def open(self, writable):
        session = self.module.open(writable=writable)
        self.signing[session] = None
        return session

    @rule(session=sessions)
    def close(self, session):
        if self.expect(session, "OK", session.CloseSession) == "OK":
            del self.signing[session]
            if not self.signing:
                self.log_out()

    @rule(session=sessions, pin=st.sampled_from([PIN, PIN, "654321", "1"]))
    def login(self, session, pin):
        expected = (
            "USER_ALREADY_LOGGED_IN" if self.logged_in else "OK" if pin == PIN else "PIN_INCORRECT"
        )
        result = self.expect(session, expected, session.login, pin)
        if result == "OK":
            self.logged_in = self.login_unused = True
            self.tries = 3
        elif result == "PIN_INCORRECT" and len(pin) == 6 and not self.rejected:
            self.tries, self.rejected = self.tries - 1, True

    @rule(session=sessions)
    def logout(self, session):
        if (
            self.expect(session, "OK" if self.logged_in else "USER_NOT_LOGGED_IN", session.Logout)
            == "OK"
        ):
            self.log_out()

    @rule(session=sessions, key_id=st.sampled_from(["01", "02", "04"]))
    def start_signing(self, session, key_id):
        active = self.signing.get(session)
        if active and active[0] != "02":
            expected = "OPERATION_ACTIVE"
        else:
            expected = "OK" if self.logged_in or key_id == "04" else "USER_NOT_LOGGED_IN"
        result = self.expect(
            session, expected, session.SignInit, mechanism("ECDSA"), self.keys[key_id]
        )
        if result in ("OK", "USER_NOT_LOGGED_IN"):
            self.signing[session] = [key_id, False] if result == "OK" else None

    @rule(session=sessions)
    def consent(self, session):
        active = self.signing.get(session)
        expected = (
            "OPERATION_NOT_INITIALIZED"
            if not active
            else "OK"
            if self.logged_in
            else "USER_NOT_LOGGED_IN"
        )
        if self.expect(session, expected, session.consent) == "OK":
            active[1], self.tries = True, 3

    @rule(session=sessions)
    def sign(self, session):
        key_id, consent = self.signing.get(session) or (None, False)
        allowed = {
            "01": self.logged_in,
            "02": self.logged_in and (consent or self.login_unused),
            "04": True,
        }
        expected = (
            "OPERATION_NOT_INITIALIZED"
            if key_id is None
            else "OK"
            if allowed[key_id]
            else "USER_NOT_LOGGED_IN"
        )
        if self.expect(session, expected, session.output, "Sign", bytes(32), 32) == "OK":
            self.login_unused &= key_id != "02"
        if session in self.signing:
            self.signing[session] = None

    @rule(session=sessions)
    def start_search(self, session):
        expected = "OPERATION_ACTIVE" if session in self.searching else "OK"
        self.expect(session, expected, session.FindObjectsInit, None, 0)
        self.searching.add(session)

    @rule(session=sessions)
    def end_search(self, session):
        expected = "OK" if session in self.searching else "OPERATION_NOT_INITIALIZED"
        self.expect(session, expected, session.FindObjectsFinal)
        self.searching.discard(session)

    @invariant()
    def agrees(self):
        for session in self.signing:
            assert session.logged_in == self.logged_in
            if session not in self.searching:
                assert len(session.find(CLASS=ck.CKO_PRIVATE_KEY)) == (4 if self.logged_in else 1)
        assert card_state.load("card.json").secrets[0x80].tries == self.tries
        assert self.module.token().counts[1] == len(self.signing)


def test_call_sequences(embed, p11):
    state = embed(cards.issue(algorithm="P-256"))
    chosen = settings(
        derandomize=True,
        database=None,
        deadline=None,
        max_examples=100,
        phases=[Phase.generate],
        stateful_step_count=40,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(lambda: Calls(state), settings=chosen)
