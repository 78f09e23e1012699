"""A rotation, decided in full before the card is touched, and kept until it is finished."""

import json
from dataclasses import asdict, dataclass

from pivp11.errors import BadInput
from pivp11.system import places
from pivp11.system.places import Place

VERSION = 1
_MAX_FILE = 1 << 20


@dataclass(frozen=True, slots=True)
class Move:
    spki: str  # in hex, as is all that follows
    source: str
    target: str | None  # None destroys the key


@dataclass(frozen=True, slots=True)
class Plan:
    before: list[Move]  # these make room
    slot: str  # where the retiring key goes
    spki: str
    certificate: str
    history: str
    policy: str  # the old key's PIN and touch rules, for the new one


def _path(card_id: str) -> Place:
    path = places.data("rotations", f"v{VERSION}", f"{card_id}.json")
    if path is None:
        raise BadInput("There is nowhere to keep the rotation's plan; set HOME or XDG_DATA_HOME.")
    return path


def save(card_id: str, plan: Plan) -> None:
    _path(card_id).write(json.dumps(asdict(plan), indent=1).encode())


def load(card_id: str) -> Plan | None:
    path = _path(card_id)
    data = path.content(_MAX_FILE)
    if data is None:
        return None
    try:
        fields = json.loads(data)
        return Plan(**fields | {"before": [Move(**move) for move in fields["before"]]})
    except (ValueError, TypeError, KeyError):
        raise BadInput(f"{path} is damaged; delete it, and see `pivp11 history show`.") from None


def drop(card_id: str) -> None:
    _path(card_id).remove()
