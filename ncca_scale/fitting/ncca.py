"""Around NCCA's mathematics: the search space, the retry for outliers, the blend, the checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.embedding.mapper import Linear, blended
from ncca_scale.fitting import checks
from ncca_scale.fitting.description import Fit, Learned
from ncca_scale.fitting.graphs import Neighborhoods, smoothed, smoothed_without
from ncca_scale.fitting.networks import smooth_maps, training_bytes
from ncca_scale.fitting.significance import floor_by_refitting, floor_on_graphs
from ncca_scale.fitting.spaces import Placed, Space
from ncca_scale.fitting.spread import most_spare, widely_spread
from ncca_scale.linalg.panel import rowwise
from ncca_scale.methods.coupling import AT_SCALE, ROUGH, THOROUGH, Effort
from ncca_scale.methods.ncca import Settings, ncca
from ncca_scale.neighbors.graph import Graph
from ncca_scale.neighbors.masking import masked
from ncca_scale.runtime.plan import BATCH_BYTES, Problem
from ncca_scale.views.selection import Keep

_NEARLY_APART = 0.9


@dataclass(frozen=True)
class NCCAMethod:
    """``blend`` is the share of a smooth map of the space: linear, or with ``hidden`` units.

    A ``rough`` fit is only for scoring: it stops early, and checks nothing.
    """

    neighborhoods: Neighborhoods
    space: Space
    balance: bool = True
    assemble: bool = False
    keep_operator: bool = False
    significance: bool = False
    blend: float = 0.0
    skip_localised: bool = False
    hidden: int = 0
    rough: bool = False
    solver: Callable[[Sequence[Graph], Settings, Effort, int], Any] = ncca

    def for_scoring(self) -> "NCCAMethod":
        return replace(self, assemble=False, keep_operator=False, significance=False, rough=True)

    def in_place(self) -> "NCCAMethod":
        """Return the method for rows that are in its space already."""
        return replace(self, space=Space("pca", ()))

    def needs(self, problem: Problem) -> Problem:
        problem = self.space.needs(problem)
        if self.space.alone:
            return problem
        if self.blend:
            widths = max(v.dims for v in problem.views), len(problem.views) * problem.n_components
            held = 2 * BATCH_BYTES + (
                self.hidden and training_bytes(self.hidden, problem.n_rows, widths)
            )
            problem = replace(problem, extra=(*problem.extra, ("blend", held)))
        spare = most_spare(problem.n_components) * self.skip_localised
        return replace(self.neighborhoods.needs(problem), assembled=self.assemble, spare=spare)

    def solve(self, graphs: Sequence[Graph], settings: Settings, effort: Effort, seed: int) -> Any:
        def of_rank(rank: int) -> Any:
            return self.solver(graphs, replace(settings, n_components=rank), effort, seed)

        if not self.skip_localised:
            return of_rank(settings.n_components)
        n_rows = min(graph.pages.partition.n_rows for graph in graphs)
        return widely_spread(of_rank, settings.n_components, n_rows)

    def settings(self, fit: Fit) -> Settings:
        kernels = self.neighborhoods.kernels(fit.n_rows)
        return Settings(fit.n_components, kernels, self.balance, self.assemble)

    def learn(self, fit: Fit) -> Learned:
        placed = self.space.place(fit)
        learned = placed.as_map() if self.space.alone else self._by_neighbors(placed)
        if self.significance and not self._shuffles_graphs:
            learned.info.update(floor_by_refitting(self.for_scoring(), fit, learned.values))
        return learned

    @property
    def _shuffles_graphs(self) -> bool:
        return self.space.kind == "pca" and self.solver is ncca

    def _by_neighbors(self, placed: Placed) -> Learned:
        fit, graphs = placed.fit, self.neighborhoods.graphs(placed.fit)
        effort = ROUGH if self.rough else AT_SCALE if fit.plan.is_large else THOROUGH
        settings = self.settings(fit)
        found, without = self._solved(fit, graphs, settings, effort)

        # Under a fixed bandwidth an outlier weights only itself. A pair that does so in both views
        # is nearly a graph component of its own, and takes a singular value near 1.
        kernels = settings.kernels
        supports, handful = _supports(found), checks.handful(kernels, fit.n_rows)
        collapsed = (supports < handful) & (found.spectrum.values > _NEARLY_APART)
        if collapsed.any() and self.balance and any(k.bandwidth != "adaptive" for k in kernels):
            fit.job.warn(
                f"{collapsed.sum()} of the components were localised on outlying rows, so the fit "
                "was repeated with each row's bandwidth at least half the distance to its last "
                "neighbour."
            )
            floored = tuple(replace(kernel, floored=True) for kernel in kernels)
            settings = replace(settings, kernels=floored)
            found, without = self._solved(fit, graphs, settings, effort)
            supports = _supports(found)

        values = found.spectrum.values
        learned = smoothed(values, dict(zip(fit.views, found.extensions, strict=True)))
        learned.arrays.update(placed.arrays)
        if self.blend:
            self._blend(placed, learned)
        if self.rough:
            return learned
        learned.info.update(checks.check_connected(found.extensions) | checks.check_solution(found))
        checks.check_spread(supports < handful / 2)
        if self.significance and self._shuffles_graphs:
            learned.info.update(floor_on_graphs(found.s, values, fit.seed))
        if self.keep_operator and found.s.formed:
            learned.arrays.update(found.s.formed.arrays)
        return replace(learned, without=without)

    def _solved(
        self, fit: Fit, graphs: Sequence[Graph], settings: Settings, effort: Effort
    ) -> tuple[Any, Learned | None]:
        """Each solve has stretches of a single task, which the other one fills."""
        solve = partial(self.solve, graphs, settings, effort, fit.seed)
        if fit.held_out is None or self.rough or self.space.kind != "pca" or self.blend:
            return solve(), None
        again = partial(self._without, fit, graphs, settings, fit.held_out)
        found, without = fit.job.together(solve, partial(fit.job.aside, "self-check", again))
        return found, without

    def _blend(self, placed: Placed, learned: Learned) -> None:
        fit = placed.fit
        pairs = [*zip(fit.rows, learned.embeddings.values(), strict=True)]
        maps = smooth_maps(pairs, self.hidden, fit.seed, self.neighborhoods.aligned)
        for view, smooth in zip(fit.views, maps, strict=True):
            if isinstance(smooth, Linear):
                learned.arrays[f"{view}/weights"] = smooth.weights
            else:
                learned.arrays.update({f"{view}/blend/{k}": a for k, a in smooth.arrays.items()})
            parts = learned.embeddings[view], rowwise(smooth, placed.all_rows(view))
            with fit.job.stage("blend"):
                learned.embeddings[view] = rowwise(blended, *parts, self.blend).stored()

    def _without(
        self, fit: Fit, graphs: Sequence[Graph], settings: Settings, gone: Keep
    ) -> Learned:
        """Solve again from a random start: the first solution would carry those pairs' mark."""
        left = fit.job.overlap(partial(masked, gone=gone), graphs)
        found = self.solve(left, replace(settings, assemble=False), ROUGH, fit.seed)
        extensions = dict(zip(fit.views, found.extensions, strict=True))
        return smoothed_without(found.spectrum.values, extensions, gone)


def _supports(found: Any) -> np.ndarray:
    return checks.supports([each.embedding for each in found.extensions])
