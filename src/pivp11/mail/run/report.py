"""The tally of a run. Its size follows what it must name, and not the mail."""

from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any

from pivp11.mail.boxes.pieces import Piece
from pivp11.mail.opening.outcome import Failure, Outcome

Record = dict[str, Any]


def record(outcome: Outcome, piece: Piece, file: str, number: int | None) -> Record:
    """One message's result, as the report and the journal keep it."""
    if piece.not_mail:
        item = {"file": file, "class": piece.not_mail[0], "subject": piece.not_mail[1]}
        return {"keys": [], "failures": [], "counts": False, "not_mail": item}
    place = {"file": file, "message": number, "subject": outcome.subject}
    causes = [Failure(piece.fault), *outcome.failures] if piece.fault else outcome.failures
    failures = [place | asdict(each) | {"partly_opened": outcome.changed} for each in causes]
    return {"keys": outcome.keys, "failures": failures, "unwrapped": outcome.unwrapped}


@dataclass
class Report:
    opened: int = 0
    plain: int = 0
    failed: int = 0
    keys: Counter[str] = field(default_factory=Counter)
    failures: list[dict[str, Any]] = field(default_factory=list)
    unwrapped: int = 0
    not_mail: list[dict[str, str]] = field(default_factory=list)

    def add(self, result: Record) -> None:
        if "not_mail" in result:
            self.not_mail.append(result["not_mail"])
        if not result.get("counts", True):
            return
        self.unwrapped += result.get("unwrapped", False)
        self.keys.update(set(result["keys"]))
        self.failures += result["failures"]
        if result["failures"]:
            self.failed += 1
        elif result["keys"]:
            self.opened += 1
        else:
            self.plain += 1

    def missing(self) -> list[dict[str, Any]]:
        """The certificates that unopened mail names, the most wanted first."""
        wanted = (each for failure in self.failures for each in failure["wanted"])
        counts = Counter(tuple(each.items()) for each in wanted)
        return [{**dict(name), "messages": count} for name, count in counts.most_common()]
