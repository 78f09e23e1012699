"""A rotation, decided in full before the card is touched, and kept until it is finished."""

import json
from dataclasses import asdict, dataclass

from pivp11.card.credential import KeySlot
from pivp11.errors import BadInput, Malformed, Unsupported
from pivp11.keys.public import PublicKey, parse_spki
from pivp11.piv.standard.slots import BY_NAME, KEY_MANAGEMENT
from pivp11.system import places
from pivp11.system.places import Place

VERSION = 2  # version 1 lacks `made`
SENT = "sent"
_MAX_FILE = 1 << 20


@dataclass(frozen=True, slots=True)
class Move:
    spki: str  # in hex, as is all that follows
    source: str
    target: str | None  # None destroys the key

    @property
    def parts(self) -> tuple[PublicKey, KeySlot, KeySlot | None]:
        target = BY_NAME[self.target] if self.target else None
        return parse_spki(bytes.fromhex(self.spki)), BY_NAME[self.source], target


@dataclass(frozen=True, slots=True)
class Plan:
    before: list[Move]  # these make room
    slot: str  # where the retiring key goes
    spki: str
    certificate: str
    history: str
    policy: str  # the old key's PIN and touch rules, for the new one
    made: str = ""  # the new key that was generated, or SENT if the card was only asked to

    @property
    def moves(self) -> list[Move]:
        return [*self.before, Move(self.spki, KEY_MANAGEMENT.name, self.slot)]

    @property
    def old(self) -> PublicKey:
        return parse_spki(bytes.fromhex(self.spki))


def _path(card_id: str, version: int) -> Place:
    path = places.data("rotations", f"v{version}", f"{card_id}.json")
    if path is None:
        raise BadInput("There is nowhere to keep the rotation's plan; set HOME or XDG_DATA_HOME.")
    return path


def save(card_id: str, plan: Plan) -> None:
    _path(card_id, VERSION).write(json.dumps(asdict(plan), indent=1).encode())


def load(card_id: str) -> Plan | None:
    for path in (_path(card_id, version) for version in (VERSION, 1)):
        if (data := path.content(_MAX_FILE)) is not None:
            try:
                fields = {"made": SENT} | json.loads(data)
                plan = Plan(**fields | {"before": [Move(**move) for move in fields["before"]]})
                for text in (plan.certificate, plan.history, plan.policy):
                    bytes.fromhex(text)
                for move in plan.moves:
                    _ = move.parts
                return plan
            except (ValueError, TypeError, KeyError, Malformed, Unsupported):
                raise BadInput(
                    f"{path} is damaged; delete it, and see `pivp11 history show`."
                ) from None
    return None


def drop(card_id: str) -> None:
    for path in (_path(card_id, version) for version in (1, VERSION)):
        if path.is_there():
            path.remove()
