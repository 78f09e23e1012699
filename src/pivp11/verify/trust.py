"""What the user trusts, and what they allow the checks to do."""

from dataclasses import dataclass, field
from datetime import UTC, datetime

from pivp11.keys.certificates.certificate import Certificate


@dataclass(frozen=True, slots=True)
class Trust:
    roots: list[Certificate] = field(default_factory=list)
    chain: list[Certificate] = field(default_factory=list)
    crls: list[bytes] = field(default_factory=list)
    at: datetime | None = None
    offline: bool = False
    revocation: bool = True

    @property
    def moment(self) -> datetime:
        return self.at or datetime.now(UTC)
