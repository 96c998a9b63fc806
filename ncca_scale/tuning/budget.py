"""What a search may still try before its time limit, with time left to fit the winner."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from ncca_scale.errors import InputError
from ncca_scale.fitting.description import Views
from ncca_scale.tuning import costs
from ncca_scale.tuning.candidates import Candidate
from ncca_scale.tuning.rungs import Rung

_CAUTION = 1.3
_PRIOR_SECONDS = 1.0
_PASSES = 2  # Over the input, to look for outliers and to keep a sample.


@dataclass
class Budget:
    """Without a ``limit`` in seconds it affords everything, so no result depends on a clock.

    The winner is fitted on ``views``, and ``n_checks`` times more on most of their rows.
    """

    limit: float | None
    started: float
    views: Views
    n_components: int
    n_checks: float
    slots: int
    refused: list[tuple[Candidate, int]] = field(default_factory=list)
    """Each with its rung's rows."""
    leader: Candidate | None = None
    _computed: set[tuple[int, str]] = field(default_factory=set)
    _taken: float = _PRIOR_SECONDS
    _expected: float = _PRIOR_SECONDS

    def check_enough_for(self, simplest: Candidate, rung: Rung) -> None:
        trying = sum(self._uncomputed(simplest, rung).values()) + self._staging(rung)
        least = self._elapsed + trying + self._fitting(simplest)
        if self.limit is not None and least > self.limit:
            raise InputError(
                f"The time limit of {self.limit:g} s is too short to try and fit even the first "
                f"candidate. Allow at least {math.ceil(_CAUTION * least)} s."
            )

    def affords_fitting(self, candidate: Candidate) -> bool:
        return self.limit is None or self._fitting(candidate) / _CAUTION <= self._left

    def affords_rung(self, rung: Rung, leader: Candidate) -> bool:
        """A rung is of use only if the best so far can be tried on it."""
        trying = sum(self._uncomputed(leader, rung).values()) + self._staging(rung)
        if (
            self.limit is None
            or _CAUTION * self._pace * trying + self._fitting(leader) <= self._left
        ):
            return True
        self.refused.append((leader, rung.n_training))
        return False

    @contextmanager
    def spending(self, candidates: Sequence[Candidate], rung: Rung) -> Iterator[list[Candidate]]:
        """Yield those that there is time for, and learn from how long they take."""
        if self.limit is None:
            yield [*candidates]
            return
        afforded, parts = list[Candidate](), dict[tuple[int, str], float]()
        reserve = self._fitting(self.leader) if self.leader else 0
        for each in candidates:
            more, own = parts | self._uncomputed(each, rung), max(reserve, self._fitting(each))
            if self._pace * sum(more.values()) + own <= self._left or not (
                self._computed or afforded
            ):
                afforded.append(each)
                parts, reserve = more, own
            else:
                self.refused.append((each, rung.n_training))
        before = time.monotonic()
        yield afforded
        self._computed |= parts.keys()
        self._taken += time.monotonic() - before
        self._expected += sum(parts.values())

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def _left(self) -> float:
        return (self.limit or math.inf) - self._elapsed

    @property
    def _pace(self) -> float:
        """How much longer things take here than `costs` says."""
        return max(0.7, self._taken / self._expected)

    @property
    def _n_rows(self) -> int:
        return next(iter(self.views.values())).n_rows

    def _costs(self, candidate: Candidate, n_rows: int) -> dict[str, float]:
        cores = min(self.slots, 1 + n_rows / 10_000) ** 0.8
        return costs.costs(candidate, [*self.views.values()], n_rows, self.n_components, cores)

    def _uncomputed(self, candidate: Candidate, rung: Rung) -> dict[tuple[int, str], float]:
        own = self._costs(candidate, rung.n_training).items()
        parts = {(rung.n_training, name): len(rung.folds) * seconds for name, seconds in own}
        return {key: seconds for key, seconds in parts.items() if key not in self._computed}

    def _staging(self, rung: Rung) -> float:
        return 0 if rung.numbers is None else costs.reading([*self.views.values()], self._n_rows)

    def _fitting(self, candidate: Candidate) -> float:
        fitting = (1 + self.n_checks) * sum(self._costs(candidate, self._n_rows).values())
        passes = _PASSES * costs.reading([*self.views.values()], self._n_rows) / self.slots**0.8
        return _CAUTION * self._pace * (fitting + passes)
