"""What became of one message."""

from dataclasses import dataclass, field

from pivp11.mail.buffers import Buffer, Rope


@dataclass(frozen=True, slots=True)
class Failure:
    cause: str
    wanted: list[dict[str, str]] = field(default_factory=list)  # any of these certificates


@dataclass(slots=True)
class Outcome:
    result: Buffer | Rope | None = None  # what to write, unless that is the input itself
    keys: list[str] = field(default_factory=list)  # that opened it, or would
    failures: list[Failure] = field(default_factory=list)
    subject: str = ""
    unwrapped: bool = False
    others: list[str] = field(default_factory=list)  # kinds of encryption that remain in it
    is_mail: bool = False  # it was parsed as a message

    @property
    def changed(self) -> bool:
        return self.result is not None
