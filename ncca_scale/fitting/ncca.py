"""Around NCCA's mathematics: the search space, the retry for outliers, the blend, the checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import Any, cast

import numpy as np

from ncca_scale.fitting import checks
from ncca_scale.fitting.description import Fit, Learned, Method
from ncca_scale.fitting.graphs import Neighborhoods, smoothed, smoother_without
from ncca_scale.fitting.networks import smooth_maps, training_bytes
from ncca_scale.fitting.operator import operator_arrays
from ncca_scale.fitting.spaces import Placed, Space
from ncca_scale.fitting.spread import most_spare, widely_spread
from ncca_scale.linalg.panel import rowwise
from ncca_scale.linalg.tolerances import AT_SCALE, ROUGH, THOROUGH, Tolerances
from ncca_scale.methods.ncca import Settings, Solution, ncca
from ncca_scale.neighbors.graph import Graph
from ncca_scale.neighbors.masking import masked
from ncca_scale.runtime.plan import BATCH_BYTES
from ncca_scale.runtime.problem import Problem
from ncca_scale.stages.smoother import Smoother, blended
from ncca_scale.views.selection import Keep

_NEARLY_APART = 0.9


@dataclass(frozen=True)
class NCCAMethod(Method):
    """``blend`` is the share of a smooth map of the space: linear, or with ``hidden`` units.

    A ``rough`` fit is only for scoring: it stops early, and checks nothing.
    """

    neighborhoods: Neighborhoods
    space: Space
    balance: bool = True
    assemble: bool = False
    keep_operator: bool = False
    blend: float = 0.0
    skip_localised: bool = False
    hidden: int = 0
    rough: bool = False
    solver: Callable[[Sequence[Graph], Settings, Tolerances, int], Solution] = ncca

    def for_scoring(self) -> "NCCAMethod":
        return replace(self, assemble=False, keep_operator=False, rough=True)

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

    def solve(
        self, graphs: Sequence[Graph], settings: Settings, tolerances: Tolerances, seed: int
    ) -> Solution:
        def of_rank(rank: int) -> Solution:
            return self.solver(graphs, replace(settings, n_components=rank), tolerances, seed)

        if not self.skip_localised:
            return of_rank(settings.n_components)
        n_rows = min(graph.pages.partition.n_rows for graph in graphs)
        return widely_spread(of_rank, settings.n_components, n_rows)

    def settings(self, fit: Fit) -> Settings:
        kernels = self.neighborhoods.kernels(fit.n_rows)
        return Settings(fit.n_components, kernels, self.balance, self.assemble)

    def learn(self, fit: Fit) -> Learned:
        placed = self.space.place(fit)
        return placed.as_map() if self.space.alone else self._by_neighbors(placed)

    def _by_neighbors(self, placed: Placed) -> Learned:
        fit, graphs = placed.fit, self.neighborhoods.graphs(placed.fit)
        tolerances = ROUGH if self.rough else AT_SCALE if fit.plan.is_large else THOROUGH
        settings = self.settings(fit)
        found, without = self._solved(fit, graphs, settings, tolerances)

        # Under a fixed bandwidth an outlier weights only itself. A pair that does so in both views
        # is nearly a graph component of its own, and takes a singular value near 1.
        kernels = settings.kernels
        supports, handful = _supports(fit, found), checks.handful(kernels, fit.n_rows)
        collapsed = (supports < handful) & (found.spectrum.values > _NEARLY_APART)
        if collapsed.any() and self.balance and any(k.bandwidth != "adaptive" for k in kernels):
            fit.job.warn(
                f"{collapsed.sum()} of the components were localised on outlying rows, so the fit "
                "was repeated with each row's bandwidth at least half the distance to its last "
                "neighbour."
            )
            floored = tuple(replace(kernel, floored=True) for kernel in kernels)
            settings = replace(settings, kernels=floored)
            found, without = self._solved(fit, graphs, settings, tolerances)
            supports = _supports(fit, found)

        learned = smoothed(
            found.spectrum.values, dict(zip(fit.views, found.extensions, strict=True))
        )
        if self.blend:
            with fit.job.stage("blend"):
                learned = self._blended(placed, learned)
        stages = {view: (*placed.stages(view), *own) for view, own in learned.stages.items()}
        learned = replace(learned, stages=stages, without=without)
        if self.rough:
            return learned
        learned.info.update(
            checks.check_connected(fit.job, found.extensions)
            | checks.check_solution(fit.job, found)
        )
        checks.check_spread(fit.job, supports < handful / 2)
        return replace(
            learned,
            arrays=operator_arrays(found.s) if found.s and self.keep_operator else {},
            coupling=found.s if self.space.kind == "pca" else None,
        )

    def _solved(
        self, fit: Fit, graphs: Sequence[Graph], settings: Settings, tolerances: Tolerances
    ) -> tuple[Solution, Learned | None]:
        """Between its rounds each solve leaves the workers idle, and the other one fills that."""
        solve = partial(self.solve, graphs, settings, tolerances, fit.seed)
        if (
            fit.held_out is None
            or self.rough
            or self.space.kind != "pca"
            or self.blend
            or fit.designs
        ):
            return solve(), None
        again = partial(
            self._without,
            fit.on(fit.job.background_trial("self-check")),
            graphs,
            settings,
            fit.held_out,
        )
        steps: list[Callable[[], Any]] = [solve, again]
        found, without = fit.job.concurrently(call, steps)
        return found, without

    def _blended(self, placed: Placed, learned: Learned) -> Learned:
        fit, stages, embeddings = placed.fit, {}, {}
        pairs = [*zip(fit.rows, learned.embeddings.values(), strict=True)]
        maps = smooth_maps(fit.job, pairs, self.hidden, fit.seed, self.neighborhoods.aligned)
        for view, smooth in zip(fit.views, maps, strict=True):
            smoother = cast(Smoother, learned.stages[view][0])
            stages[view] = (replace(smoother, blend=smooth, share=self.blend),)
            parts = learned.embeddings[view], rowwise(smooth, placed.all_rows(view))
            embeddings[view] = rowwise(blended, *parts, self.blend).stored(fit.job)
        return replace(learned, stages=stages, embeddings=embeddings)

    def _without(
        self, fit: Fit, graphs: Sequence[Graph], settings: Settings, gone: Keep
    ) -> Learned:
        """Solve again from a random start: the first solution would carry those pairs' mark."""
        left = fit.job.concurrently(partial(masked, fit.job, gone=gone), graphs)
        found = self.solve(left, replace(settings, assemble=False), ROUGH, fit.seed)
        views = zip(fit.views, found.extensions, strict=True)
        return Learned(found.spectrum.values, {v: (smoother_without(e, gone),) for v, e in views})


def _supports(fit: Fit, found: Solution) -> np.ndarray:
    return checks.supports(fit.job, [each.embedding for each in found.extensions])
