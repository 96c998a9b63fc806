"""The one search: successive halving of the families, each of which climbs on every rung.

Families whose needs are met go side by side, in a wave. Each gets a first look, and only those
that are near the best go on. Waves end together, so no result depends on which thread was first.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from ncca_scale.fitting.spaces import usual_rank
from ncca_scale.folds.split import SCORED_ROWS
from ncca_scale.tuning.candidates import FEATURES, REDUCTION, Candidate, is_map, only
from ncca_scale.tuning.families import (
    FAMILIES,
    KERNEL_MAP,
    LINEAR,
    PLAIN,
    Family,
    for_more_rows,
    simplest,
)
from ncca_scale.tuning.tuner import Tuner

T = TypeVar("T")

_SPACE_MARGIN = 0.1  # What a map may gain, as a share, from networks or from neighbours.
_MOST_STEPS = 16
_LEAST_SPACE_SCALE, _LEAST_NETWORK_SCALE = 0.3, 0.7


@dataclass
class Halving:
    """``scale`` is the root of the effort. ``report`` is told what share of a rung is done."""

    scale: float
    report: Callable[[float], None]
    leaders: dict[str, Candidate] = field(default_factory=dict)
    """Each family's best, from the last rung that it was on. The best of all come first."""
    _last_scores: dict[str, float] = field(default_factory=dict)
    """Their scores on the rung before."""
    _done: dict[str, float] = field(default_factory=dict)

    def run(self, tuner: Tuner, growth: float) -> list[Candidate]:
        """Return the best of each family on a rung of ``growth`` times the last one's rows."""
        pending = [each for each in FAMILIES if self._goes_on(tuner, each)]
        found: dict[str, Candidate] = {}
        self.leaders = {
            name: for_more_rows(
                tuner, each, growth, round(usual_rank(tuner.n_training) * min(1, self.scale))
            )
            for name, each in self.leaders.items()
        }
        if (
            self._last_scores
            and self.leaders.get(LINEAR, {}).get("space") == "cca"
            and not _is_near(self._last_scores[LINEAR], self._last_scores, _SPACE_MARGIN)
        ):
            best = next(iter(self.leaders.values()))  # A pass over the input is saved.
            self.leaders[LINEAR] = simplest(tuner.n_training) | only(best, REDUCTION)
        self._done = {each.name: 0.0 for each in pending}
        while wave := [each for each in pending if self._is_ready(each, pending)]:
            pending = [each for each in pending if each not in wave]
            found |= self._wave(tuner, wave, found)
            ranked = sorted(found, key=lambda name: -tuner.value(found[name]))
            self.leaders = {name: found[name] for name in ranked} | only(
                self.leaders, self.leaders.keys() - found.keys()
            )
        self._last_scores = {name: tuner.value(each) for name, each in found.items()}
        return [*found.values()]

    def _goes_on(self, tuner: Tuner, family: Family) -> bool:
        """The linear map always does, as what the winner has to beat."""
        if family.space and self.scale < _LEAST_SPACE_SCALE:
            return False
        if family.fewest_rows:
            is_large = tuner.rung.is_last and tuner.n_training >= family.fewest_rows
            maps = max(self._last_scores.get(name, -math.inf) for name in (LINEAR, KERNEL_MAP))
            is_near = not self._last_scores or _is_near(maps, self._last_scores, _SPACE_MARGIN)
            return is_large and is_near and self.scale >= _LEAST_NETWORK_SCALE
        if family.name not in self._last_scores:
            return not self._last_scores or (
                family.space not in self._last_scores and bool(family.space)
            )
        users = [family.name, *(each.name for each in FAMILIES if each.space == family.name)]
        best = max(self._last_scores.get(name, -math.inf) for name in users)
        return family.name == LINEAR or _is_near(best, self._last_scores, family.margin)

    def _is_ready(self, family: Family, pending: Sequence[Family]) -> bool:
        names = {each.name for each in pending}
        lacks_maps = not self.leaders and names & {LINEAR, KERNEL_MAP}
        return family.space not in names and not (family.follows_maps and lacks_maps)

    def _wave(
        self, tuner: Tuner, wave: Sequence[Family], found: dict[str, Candidate]
    ) -> dict[str, Candidate]:
        values = {name: tuner.value(each) for name, each in found.items()}
        looks = _each(tuner, partial(self._first_look, tuner, values), wave)
        started = {
            f.name: c for f, c in zip(wave, looks, strict=True) if c and tuner.result(c).agreement
        }
        values |= {name: tuner.value(each) for name, each in started.items()}
        climbing = [
            each
            for each in wave
            if each.name in started
            and (
                not (found or self._last_scores) or _is_near(values[each.name], values, each.margin)
            )
        ]
        if len(rivals := [each for each in climbing if not is_map(started[each.name])]) > 1:
            # Neighbours are slow to try, so one family goes on. Plain ones gain most from rows.
            best = max(rivals, key=lambda each: values[each.name])
            climbing = [
                each
                for each in climbing
                if each is best
                or each not in rivals
                or (each.name == PLAIN and tuner.n_training > SCORED_ROWS)
            ]
        self._advance([each for each in wave if each not in climbing], 1)
        tops = _each(tuner, lambda each: self._climb(tuner, each, started[each.name]), climbing)
        return started | {each.name: top for each, top in zip(climbing, tops, strict=True)}

    def _first_look(self, tuner: Tuner, values: dict[str, float], family: Family) -> Candidate:
        if family.space and not self._is_worth_a_look(family.name, family.space, values):
            return {}
        if family.name not in self._last_scores:
            starts = (
                family.starts(tuner, self.leaders)
                if self.leaders or not family.follows_maps
                else []
            )
        elif "space_ridge" in (own := self.leaders[family.name]) and family.space:
            starts = [
                own | only(self.leaders[family.space], (*REDUCTION, *FEATURES, "space_ridge"))
            ]
        else:
            starts = [own]
        best = tuner.best_of(starts) if starts else {}
        self._noted(tuner, family, best, 0.2)
        return best

    def _is_worth_a_look(self, name: str, space: str, values: dict[str, float]) -> bool:
        """Neighbours are expected to add to a space what they added on the rung before."""
        if space not in values:
            return False
        if name in self._last_scores:
            gain = self._last_scores[name] - self._last_scores[space]
            return _is_near(values[space] + gain, values, 0)
        return space == LINEAR or _is_near(values[space], values, _SPACE_MARGIN)

    def _climb(self, tuner: Tuner, family: Family, best: Candidate) -> Candidate:
        axes = family.later_axes if family.name in self._last_scores else family.axes
        left = math.ceil(_MOST_STEPS * self.scale**1.5)
        for done, axis in enumerate(axes, 1):
            while left and (beside := [*axis.steps(tuner, best)]):
                ahead, left = tuner.best_of([best, *beside]), left - 1
                is_better = tuner.score(ahead).beats(tuner.score(best))
                best = ahead if is_better or not axis.cautious else best
                if not (is_better and axis.repeated):
                    break
            self._noted(tuner, family, best, 0.2 + 0.8 * done / len(axes))
        self._advance([family], 1)
        return best

    def _noted(self, tuner: Tuner, family: Family, best: Candidate, share: float) -> None:
        leader = tuner.budget.leader
        if (
            best
            and tuner.result(best).agreement
            and (not leader or tuner.value(best) > tuner.value(leader))
        ):
            tuner.budget.leader = best
        self._advance([family], share)

    def _advance(self, families: Sequence[Family], share: float) -> None:
        self._done |= {each.name: share for each in families}
        self.report(sum(self._done.values()) / len(self._done))


def _is_near(value: float, values: dict[str, float], margin: float) -> bool:
    top = max(values.values())
    return value >= top - margin * abs(top)


def _each(tuner: Tuner, function: Callable[[Family], T], families: Sequence[Family]) -> list[T]:
    """Under a time limit they take turns, simplest first, so that each step can be timed."""
    if tuner.budget.limit is not None or not families:
        return [*map(function, families)]
    return tuner.fits.job.concurrently(function, families)
