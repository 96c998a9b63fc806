"""Around the mathematics of CCA and PLCCA: their needs and their checks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ncca_scale.fitting import checks
from ncca_scale.fitting.description import Fit, Learned, Method
from ncca_scale.fitting.graphs import Neighborhoods, smoothed
from ncca_scale.methods.cca import ridge_cca
from ncca_scale.methods.plcca import SMALLEST_VALUE, plcca
from ncca_scale.neighbors.affinity import affinity
from ncca_scale.reduce.moments import moments
from ncca_scale.runtime.problem import Problem
from ncca_scale.stages.features import Linear


@dataclass(frozen=True)
class CCAMethod(Method):
    ridges: Sequence[float]

    def learn(self, fit: Fit) -> Learned:
        rank, dims = fit.n_components, [view.dims for view in fit.views.values()]
        for name, view in fit.views.items():
            checks.check_dimensions(rank, view.dims, name)
        if fit.wide:
            if not any(self.ridges):
                fit.job.warn(
                    "The views are too wide to keep whole, so CCA took a ridge of "
                    f"{' and '.join(f'{ridge:.3g}' for ridge in fit.wide.ridges)}. Set ridge, or "
                    "let NCCACV choose it."
                )
            weights = np.eye(len(fit.wide.values))[:, :rank] * np.sqrt(len(fit.wide.values))
            return Learned(fit.wide.values[:rank], {v: (Linear(weights),) for v in fit.views})
        if sum(dims) >= fit.n_rows and not any(self.ridges):
            fit.job.warn(
                "The views have as many dimensions as rows, so correlations of 1 arise by chance. "
                "Set a ridge, or keep fewer dimensions (pca)."
            )
        with fit.job.stage("svd"):
            values, maps = ridge_cca(
                moments(fit.job, *fit.rows).covariance, dims, self.ridges, rank
            )
        stages = {view: (Linear(w),) for view, w in zip(fit.views, maps, strict=True)}
        return Learned(values.clip(max=1), stages)


@dataclass(frozen=True)
class PLCCAMethod(Method):
    neighborhoods: Neighborhoods
    linear: str
    ridge: float

    def needs(self, problem: Problem) -> Problem:
        return self.neighborhoods.needs(problem)

    def learn(self, fit: Fit) -> Learned:
        linear, [smooth] = fit.views[self.linear], fit.views.keys() - {self.linear}
        checks.check_dimensions(fit.n_components, linear.dims, self.linear)
        [graph], [kernel] = self.neighborhoods.graphs(fit), self.neighborhoods.kernels(fit.n_rows)
        weights, rank = affinity(graph, kernel), fit.n_components
        with fit.job.stage("svd"):
            values, w, g = plcca(linear.rows, weights, rank, self.ridge, fit.plan.panel_width)
        checks.check_rank(fit.job, values > SMALLEST_VALUE)
        learned = smoothed(values, {smooth: g})
        return replace(learned, stages={**learned.stages, self.linear: (Linear(w),)})
