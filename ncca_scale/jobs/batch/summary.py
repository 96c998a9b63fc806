"""What a run did with each batch, and the exit code that follows."""

import logging
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from ncca_scale import storage
from ncca_scale.errors import NCCAError, StorageError
from ncca_scale.runtime.progress import logger

Status = Literal["published", "waiting", "deferred", "bad", "changed", "drifted"]


class BatchError(NCCAError):
    """Some batches were bad or had changed, and were skipped. The others were published."""

    exit_code = 6


class DriftError(NCCAError):
    """Some batches were unlike the training rows, and were held back."""

    exit_code = 7


class LockedOutError(NCCAError):
    """Another run holds the outbox, and has got nowhere for too long."""

    exit_code = 8


@dataclass(frozen=True)
class Outcome:
    """One batch. It is ``known`` if an earlier run reported the same problem."""

    status: Status
    input: str
    rows: list[int] | None = None
    output: str | None = None
    drift: float | None = None
    reason: str | None = None
    known: bool = False

    @property
    def failed(self) -> bool:
        return self.status not in ("published", "waiting")

    @property
    def label(self) -> str:
        return f"{self.input}[{self.rows[0]}:{self.rows[1]}]" if self.rows else self.input

    def __str__(self) -> str:
        if self.status == "published":
            return f"published {self.label} as {self.output}, drift {self.drift:.3g}"
        return f"{self.status} {self.label}: {self.reason}"


def skipped(name: str, rows: list[int] | None, error: NCCAError) -> Outcome:
    """Return the outcome of a batch that could not be read or written."""
    status: Status = "deferred" if isinstance(error, StorageError) else "bad"
    return Outcome(status, name, rows, reason=storage.redact(str(error)))


@dataclass
class Summary:
    """A run's outcomes. It is ``busy`` if another run held the outbox, so it did nothing."""

    outcomes: list[Outcome] = field(default_factory=list)
    busy: bool = False

    def add(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)
        level = logging.WARNING if outcome.failed else logging.INFO
        logger.log(level, "%s", storage.redact(str(outcome)), extra={"stage": "embed"})

    def having(self, *statuses: Status) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.status in statuses]

    def check(self, ignore_known: bool = False) -> None:
        """Raise if a batch was skipped. A deferred one comes first: a new run may publish it."""
        failed = [o for o in self.outcomes if o.failed and not (ignore_known and o.known)]
        if failed:
            kind: type[NCCAError] = BatchError
            if self.having("deferred"):
                kind = StorageError
            elif all(o.status == "drifted" for o in failed):
                kind = DriftError
            names = ", ".join(f"{o.label} ({o.status})" for o in failed[:5])
            more = f" and {len(failed) - 5:,} more" if len(failed) > 5 else ""
            raise kind(f"Not published: {names}{more}. The log has the cause and the fix of each.")

    def as_json(self) -> dict[str, Any]:
        return {"busy": self.busy, "batches": [asdict(outcome) for outcome in self.outcomes]}

    def __str__(self) -> str:
        if self.busy:
            return "Another run is working on this outbox, so this one did nothing."
        statuses = [outcome.status for outcome in self.outcomes]
        counts = [f"{statuses.count(status):,} {status}" for status in dict.fromkeys(statuses)]
        return f"Batches: {', '.join(counts)}." if counts else "Nothing new."
