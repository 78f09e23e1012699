"""What became of one message."""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Failure:
    cause: str
    wanted: list[dict[str, str]] = field(default_factory=list)  # any of these certificates


@dataclass(slots=True)
class Outcome:
    data: bytes  # what to write; the input itself if nothing was opened
    keys: list[str] = field(default_factory=list)  # that opened it, or would
    failures: list[Failure] = field(default_factory=list)
    subject: str = ""
    changed: bool = False
