"""The states of a login, and what each event makes of them. docs/security.md draws this table."""

from enum import Enum


class State(Enum):
    OUT = "out"
    PIN = "PIN"
    PIN_SPENT = "PIN, spent"  # a key that wants the PIN each time has used this login
    FINGER = "finger"  # a token's own sensor began it, and we have no PIN
    FINGER_SPENT = "finger, spent"
    OFFICER = "officer"


class Event(Enum):
    PIN_TAKEN = "PIN taken"
    FINGER_MATCHED = "finger matched"
    KEY_PROVED = "administration key proved"
    SPENT = "spent"
    PIN_CHANGED = "PIN changed"
    ENDED = "ended"


# These begin anew, whatever was before, and so keep none of its secrets.
BEGINNINGS = {
    Event.PIN_TAKEN: State.PIN,
    Event.FINGER_MATCHED: State.FINGER,
    Event.KEY_PROVED: State.OFFICER,
    Event.ENDED: State.OUT,
}
_STEPS = {
    (State.PIN, Event.SPENT): State.PIN_SPENT,
    (State.FINGER, Event.SPENT): State.FINGER_SPENT,
    (State.FINGER, Event.PIN_CHANGED): State.PIN,
    (State.FINGER_SPENT, Event.PIN_CHANGED): State.PIN_SPENT,
}


def after(state: State, event: Event) -> State:
    return BEGINNINGS.get(event) or _STEPS.get((state, event), state)
