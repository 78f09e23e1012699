"""The tally of a run. Its size follows the failures and the keys, and not the mail."""

from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any

from pivp11.mail.outcome import Outcome

Record = dict[str, Any]


def record(outcome: Outcome, file: str, number: int | None) -> Record:
    """One message's result, as the report and the journal keep it."""
    place = {"file": file, "message": number, "subject": outcome.subject}
    failures = [
        place | asdict(each) | {"partly_opened": outcome.changed} for each in outcome.failures
    ]
    return {"keys": outcome.keys, "failures": failures}


@dataclass
class Report:
    opened: int = 0
    plain: int = 0
    failed: int = 0
    keys: Counter[str] = field(default_factory=Counter)
    failures: list[dict[str, Any]] = field(default_factory=list)

    def add(self, result: Record) -> None:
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
