"""From the views to one candidate: a search on a sample, then its finalists on all the rows."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ncca_scale import settings, storage
from ncca_scale.errors import InputError
from ncca_scale.fitting.description import FitSpec, Views
from ncca_scale.fitting.spaces import linear_variates, usual_rank
from ncca_scale.folds import Fold, Split, of_sample
from ncca_scale.linalg.sampling import row_hashes
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job, current_job
from ncca_scale.tuning import search, steps
from ncca_scale.tuning.families import FAMILIES, LINEAR, NETWORK, PLAIN, family
from ncca_scale.tuning.tuner import Candidate, Result, Tuner
from ncca_scale.validation.held_out import SCORED_ROWS, record, whole
from ncca_scale.views import View, take_rows
from ncca_scale.views.batching import step_rows
from ncca_scale.views.staging import staged_view, write_pieces

_SAMPLE_ROWS = 28_000
_FOLD_SHARE = 0.2
_ENOUGH_ROWS = 2500  # With fewer, there are more folds.
_MOST_FOLDS = 5
_ENOUGH_UNITS = 20
_DEPTHS = (40, 160, 320)
_FINALIST, _HOPELESS = 0.97, 0.92  # Shares of the best score.
# Many rows without groups often hide copies of one source, such as augmented images. A smoother
# that leans on a row's nearest few would do well on held-out copies, and badly on new sources.
_POSSIBLE_COPIES = 10
_FEWEST_NEIGHBORS = 10
_NETWORK_ROWS = 5000  # Fewer are too few to train one.


@dataclass
class Selection:
    """Chooses among ``listed`` changes to the estimator ``base``, or searches if there are none.

    It is a `fitting.run.Tuning`. Afterwards it holds what it found.
    """

    base: Any
    listed: Sequence[Candidate]
    effort: float
    best: Result = field(init=False)
    results: list[tuple[Result, int]] = field(init=False, default_factory=list)
    """Each with its number of training rows."""

    def __call__(self, job: Job, views: Views, split: Split) -> tuple[FitSpec, dict[str, Any]]:
        scored = min(SCORED_ROWS, int(_FOLD_SHARE * split.n_rows))
        if scored < 2 or split.n_rows - scored <= self.base.n_components:
            raise InputError(
                f"{split.n_rows} sample(s) are too few to hold some out and fit "
                f"{self.base.n_components} components on the rest. Use NCCA, or ask for fewer "
                "components."
            )
        with job.stage("tune"), job.trial("tuning") as inner:
            notes = self._choose(inner, views, split, job.workspace)
        storage.remove(inner.workspace)
        return copy.copy(self.base).set_params(**self.best.candidate)._describe(), notes

    def _choose(self, job: Job, views: Views, split: Split, shared: str) -> dict[str, Any]:
        large = split.n_rows > 1.25 * (size := int(_SAMPLE_ROWS * max(self.effort, 0.1)))
        share, reserved = split.share_for(SCORED_ROWS), None
        if large and self.base.check and split.n_units >= _ENOUGH_UNITS:
            reserved = split.folds([share], SCORED_ROWS)[0]
        first = reserved.last if reserved else 0
        count = 1 if large else min(_MOST_FOLDS, round(self.effort * _ENOUGH_ROWS / split.n_rows))
        count = max(count, 3 if split.n_units < _ENOUGH_UNITS else 1)
        folds = split.folds([_FOLD_SHARE] * count, SCORED_ROWS, first)
        last_fold = folds[:1] if large else folds
        if large and split.kind != "groups":  # Groups differ, and a few would decide by chance.
            last_fold = split.folds([share], SCORED_ROWS, first)
        if not (folds and last_fold):
            raise InputError("No rows can be held out. Give more groups, or more even ones.")
        if self.listed:
            depth = max(np.max(c.get("n_neighbors", self.base.n_neighbors)) for c in self.listed)
            tuner = Tuner(job, views, self.base, last_fold, [int(depth)], reserved, shared)
            finalists = [tuner.best_of(self.listed)]
        elif large:
            numbers = _drawn(split, size, reserved)
            sample = {
                name: _staged(job, str(at), view, numbers)
                for at, (name, view) in enumerate(views.items())
            }
            folds = [of_sample(fold, numbers, split.n_rows) for fold in folds]
            small = Tuner(job.at(job.folder("sample")), sample, self.base, folds, _DEPTHS)
            found = search.search(small, 700, self.effort, is_sample=True)
            self._note(small)
            skipped = _POSSIBLE_COPIES * (split.kind == "rows")
            tuner = Tuner(job, views, self.base, last_fold, (), reserved, shared, skipped)
            finalists = self._on_all_rows(small, tuner, found)
        else:
            tuner = Tuner(job, views, self.base, folds, _DEPTHS, None, shared)
            rank = min(usual_rank(tuner.n_training), max(400, tuner.n_training // 20))
            found = search.search(tuner, rank, self.effort)
            finalists = [*found, *self._at_full_rank(tuner, found)]
            if tuner.n_training >= _NETWORK_ROWS and self._wants_network(tuner, found):
                finalists.append(network := tuner.best_of(search.network_maps(found[0])))
                if tuner.score(network) > _FINALIST * max(map(tuner.score, finalists)):
                    start = search.among(tuner, network)
                    finalists.append(steps.climb(tuner, start, partial(steps.new_row_steps, tuner)))
        self._note(tuner)
        return self._decide(tuner, finalists, split.kind)

    def _rank(self, tuner: Tuner) -> int:
        return max(self.base.n_components, round(usual_rank(tuner.n_training) * self.effort**0.5))

    def _at_full_rank(self, tuner: Tuner, found: Sequence[Candidate]) -> list[Candidate]:
        floor, rank = _FINALIST * max(map(tuner.score, found)), self._rank(tuner)
        close = [c for c in found if c.get("space") == "kernel" and tuner.score(c) > floor]
        larger = [each | {"space_rank": rank} for each in close if each["space_rank"] < rank]
        return [tuner.best_of([each]) for each in larger]

    def _on_all_rows(
        self, small: Tuner, tuner: Tuner, found: Sequence[Candidate]
    ) -> list[Candidate]:
        """More rows may want another ridge, more neighbours or dimensions, and a network."""
        top, shrink = max(map(small.score, found)), small.n_training / tuner.n_training
        ranked = sorted(found, key=small.score, reverse=True)
        close = [each for each in ranked if small.score(each) >= _FINALIST * top]
        with_graphs = [each for each in close if each["blend"] != 1]
        # A second graph is worth its time only if the sample could not tell the two apart.
        with_graphs = [
            c for c in with_graphs if not steps.clearly_better(small, with_graphs[0], c, 2)
        ]
        spaces = {each.get("space") for each in with_graphs}
        linear, kernel = found[:2]

        def on_all(each: Candidate) -> Candidate:
            # More rows want a smaller ridge, but new groups may want as much as ever, or more.
            factors = (shrink, 1, 3) if each["space"] == "linear" else (shrink, shrink**0.5, 1)
            return tuner.best_of(steps.ridged(self._enlarged(tuner, each), *factors))

        def linear_maps() -> list[Candidate]:
            best = on_all(linear)
            with_network = self._wants_network(small, found)
            return [best, *([tuner.best_of(search.network_maps(best))] if with_network else [])]

        def kernel_maps() -> list[Candidate]:
            return [on_all(kernel)] if kernel in close or "kernel" in spaces else []

        maps = [c for each in current_job().together(linear_maps, kernel_maps) for c in each]
        ridges = {
            c["space"]: _only_space(c)
            for c in maps
            if c["space"] != "cca" and not c.get("space_hidden")
        }
        starts = [each | ridges.get(each.get("space"), {}) for each in with_graphs]
        if (best := max(maps, key=tuner.score)).get("space_hidden"):
            # The variates that are best alone are the best to search among.
            starts = [
                search.among(tuner, best),
                *(c for c in starts if family(c) == PLAIN),
            ]
        floor = _HOPELESS * tuner.score(best)
        refined = [self._refined(tuner, each, floor) for each in starts]
        if (
            refined
            and self.effort >= 1
            and tuner.score(best := max(refined, key=tuner.score)) > floor
        ):
            refined.append(best := steps.view_by_view(tuner, best))
            if not best.get("space_hidden"):
                blends = steps.blends([best | {"blend_hidden": search.HIDDEN_UNITS}])[1:]
                if (curved := tuner.best_of([best, *blends])) != best:
                    refined.append(steps.view_by_view(tuner, curved))
        return [*maps, *refined]

    def _wants_network(self, tuner: Tuner, found: Sequence[Candidate]) -> bool:
        """Networks gain from many rows, but not where plain neighbours are far ahead of any map."""
        ahead = max(map(tuner.score, found))
        return self.effort >= 1 and max(map(tuner.score, found[:2])) > _HOPELESS * ahead

    def _refined(self, tuner: Tuner, start: Candidate, floor: float) -> Candidate:
        start = start | {"n_neighbors": max(start["n_neighbors"], _FEWEST_NEIGHBORS)}
        best = tuner.best_of(steps.blends([start]))
        if tuner.score(best) < floor:
            return best
        if self.effort >= 1:
            best = tuner.best_of([best, *steps.blends(steps.for_more_rows(tuner, best))])
        return steps.climb(tuner, best, partial(steps.new_row_steps, tuner))

    def _enlarged(self, tuner: Tuner, candidate: Candidate) -> Candidate:
        """Give a kernel as many landmarks as fit."""
        if candidate["space"] != "kernel":
            return candidate
        rank = self._rank(tuner)
        while rank > candidate["space_rank"] and not tuner.fits(candidate | {"space_rank": rank}):
            rank = max(candidate["space_rank"], int(0.85 * rank))
        return candidate | {"space_rank": rank}

    def _note(self, tuner: Tuner) -> None:
        found = tuner.results
        if not self.listed:  # Threads found them in no fixed order.
            found.sort(
                key=lambda r: (
                    FAMILIES.index(family(r.candidate)),
                    -r.score,
                    repr(r.candidate),
                )
            )
        self.results += [(each, tuner.n_training) for each in found]

    def _decide(self, tuner: Tuner, finalists: Sequence[Candidate], kind: str) -> dict[str, Any]:
        best = max(finalists, key=tuner.score)
        if tuner.result(best).agreement is None:
            raise tuner.refusal or InputError(
                "None of the settings can be fitted. Ask for fewer components, or widen the grid."
            )
        # The best of many is ahead partly by luck, so a simpler map wins unless clearly beaten.
        for kind_of_map, each in product((NETWORK, LINEAR), finalists):
            if family(each) == kind_of_map and not steps.clearly_better(tuner, best, each, 1.5):
                best = each
        self.best, winner = tuner.result(best), family(best)
        families: dict[str, float] = {}
        for result in sorted(tuner.results, key=lambda result: result.score):
            families[family(result.candidate)] = result.score
        others = [score for name, score in families.items() if name != winner]
        smooth = "a network" if best.get("blend_hidden") else "a linear map"
        tuning = {
            "winner": winner + (f", blended with {smooth}" if 0 < best.get("blend", 0) < 1 else ""),
            "margin": self.best.score - max(others) if others else None,
            "families": dict(
                sorted((families | {winner: self.best.score}).items(), key=lambda f: -f[1])
            ),
            "split": kind,
            "results": [
                {"params": settings.to_json(each.candidate), "score": each.score, "n_rows": n_rows}
                for each, n_rows in self.results
            ],
            "stages": current_job().stages,
        }
        if not len(self.best.reserved) or len(self.best.reserved[0]) < 8:
            return {"tuning": tuning}
        fit = tuner.training_fit(best)
        rows = [whole(each)[~tuner.is_scored] for each in fit.unpaired.values()]
        linear = [map_(each) for map_, each in zip(linear_variates(fit), rows, strict=True)]
        return {"tuning": tuning, "held_out": record(self.best.reserved, linear, fit.n_rows, kind)}


def _only_space(candidate: Candidate) -> Candidate:
    return {name: candidate[name] for name in ("space_rank", "space_ridge") if name in candidate}


def _drawn(split: Split, size: int, reserved: Fold | None) -> np.ndarray:
    """Return the ascending numbers of about ``size`` random rows."""
    share, parts = size / split.n_rows / (1 - (reserved.share if reserved else 0)), []
    for span in Partition.of_size(split.n_rows, 2**20):
        rows = np.arange(*span)
        rows = rows[row_hashes(rows, 2**32) < share]
        parts.append(rows[reserved.kept(rows)] if reserved else rows)
    return np.concatenate(parts)


def _staged(job: Job, name: str, view: View, numbers: np.ndarray) -> View:
    """Copy the sample's rows, which are strewn over the whole input, and will be read often."""
    folder, parts = (
        job.folder(f"sample/{name}"),
        np.array_split(numbers, 2 * job.runner.resources.slots),
    )
    pieces = job.map(partial(_copy, view, folder), enumerate(parts))
    design = view.confounds and _staged(job, f"{name}-confounds", view.confounds, numbers)
    return staged_view(view.name, folder, pieces, columns=view.columns, confounds=design)


def _copy(view: View, folder: str, part: tuple[int, np.ndarray]) -> list[Any]:
    step = step_rows(view.n_columns, view.density)
    runs = np.split(part[1], range(step, len(part[1]), step))
    return write_pieces(folder, part[0], ((take_rows(view, run), None) for run in runs))
