"""The tally of a run."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from tempfile import SpooledTemporaryFile
from typing import Any

from pivp11.mail.boxes.pieces import Piece
from pivp11.mail.detect.other_encryption import OPENS
from pivp11.mail.opening.outcome import Failure, Outcome

Record = dict[str, Any]
_IN_MEMORY = 1 << 22


def record(outcome: Outcome, piece: Piece, file: str, number: int | None) -> Record:
    """One message's result, as the report and the journal keep it."""
    uncounted = {"keys": [], "failures": [], "counts": False}
    if piece.not_mail:
        item = {"file": file, "class": piece.not_mail[0], "subject": piece.not_mail[1]}
        return uncounted | {"not_mail": item}
    causes = [Failure(piece.fault), *outcome.failures] if piece.fault else outcome.failures
    if not (outcome.is_mail or causes or outcome.keys or outcome.others):
        return uncounted | {"other_file": file, "unwrapped": outcome.unwrapped}
    place = {"file": file, "message": number, "subject": outcome.subject}
    failures = [place | asdict(each) | {"partly_opened": outcome.changed} for each in causes]
    result = {"keys": outcome.keys, "failures": failures, "unwrapped": outcome.unwrapped}
    if outcome.others and not failures:
        opens = " ".join(OPENS[each] for each in outcome.others)
        result["still_encrypted"] = place | {"kinds": outcome.others, "opens_with": opens}
    return result


class Listing:
    """It may name every message of an archive, so a long one is kept on disk."""

    def __init__(self) -> None:
        self._file, self._count = SpooledTemporaryFile(_IN_MEMORY), 0  # noqa: SIM115

    def append(self, value: object) -> None:
        self._file.write(json.dumps(value).encode() + b"\n")
        self._count += 1

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Any]:
        self._file.seek(0)
        try:
            yield from map(json.loads, self._file)
        finally:
            self._file.seek(0, 2)

    def __del__(self) -> None:
        self._file.close()


@dataclass
class Report:
    opened: int = 0
    plain: int = 0
    failed: int = 0
    keys: Counter[str] = field(default_factory=Counter)
    failures: Listing = field(default_factory=Listing)
    unwrapped: int = 0
    not_mail: Listing = field(default_factory=Listing)  # Outlook's items
    still_encrypted: Listing = field(default_factory=Listing)
    other_files: Listing = field(default_factory=Listing)
    no_mail: list[str] = field(default_factory=list)  # inputs

    def add(self, result: Record) -> bool:
        """Whether it counts as a message."""
        self.unwrapped += result.get("unwrapped", False)
        if "not_mail" in result:
            self.not_mail.append(result["not_mail"])
        if "other_file" in result:
            self.other_files.append(result["other_file"])
        if not result.get("counts", True):
            return False
        self.keys.update(set(result["keys"]))
        for failure in result["failures"]:
            self.failures.append(failure)
        if result["failures"]:
            self.failed += 1
        elif "still_encrypted" in result:
            self.still_encrypted.append(result["still_encrypted"])
        elif result["keys"]:
            self.opened += 1
        else:
            self.plain += 1
        return True

    def missing(self) -> list[dict[str, Any]]:
        """The certificates that unopened mail names, the most wanted first."""
        wanted = (each for failure in self.failures for each in failure["wanted"])
        counts = Counter(tuple(each.items()) for each in wanted)
        return [{**dict(name), "messages": count} for name, count in counts.most_common()]
