"""Ridge CCA between two feature maps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ncca_scale.fitting.checks import check_dimensions
from ncca_scale.fitting.description import Fit, Learned, Method
from ncca_scale.fitting.feature_cca import Sums, as_learned
from ncca_scale.linalg.sampling import sample_of
from ncca_scale.methods.kernel_cca import task_bytes
from ncca_scale.runtime.plan import BATCH_BYTES
from ncca_scale.runtime.problem import Problem
from ncca_scale.stages.features import Features, Fourier, Identity, Nystrom


@dataclass(frozen=True)
class KernelMethod(Method):
    """Each view's features are of kind "linear", "nkcca" or "fkcca"."""

    kinds: Sequence[str]
    ranks: Sequence[int]
    bandwidths: Sequence[float]
    ridges: Sequence[float]

    def needs(self, problem: Problem) -> Problem:
        dims = [view.dims for view in problem.views]
        sizes = [(d, self._width(at, d, problem.n_rows)) for at, d in enumerate(dims)]
        return replace(problem, extra=(("features", task_bytes(sizes) + 2 * BATCH_BYTES),))

    def learn(self, fit: Fit) -> Learned:
        for at, (name, view) in enumerate(fit.views.items()):
            check_dimensions(fit.n_components, self._width(at, view.dims, fit.n_rows), name)
        with fit.job.stage("features"):
            size = max(self.ranks) if "nkcca" in self.kinds else 1
            sample = sample_of(fit.job, fit.rows, size, fit.seed)
        maps = [self._features(at, rows, fit.seed) for at, rows in enumerate(sample)]
        return feature_cca(fit, maps, self.ridges)

    def _width(self, at: int, dims: int, n_rows: int) -> int:
        rank = self.ranks[at]
        return {"linear": dims, "nkcca": min(rank, n_rows), "fkcca": rank}[self.kinds[at]]

    def _features(self, at: int, sample: np.ndarray, seed: int) -> Features:
        rank, bandwidth, dims = self.ranks[at], self.bandwidths[at], sample.shape[1]
        if self.kinds[at] == "nkcca":
            return Nystrom.at(sample[:rank], bandwidth)
        if self.kinds[at] == "fkcca":
            return Fourier.drawn((dims, rank), bandwidth, (seed, at))
        return Identity(dims)


def feature_cca(fit: Fit, maps: Sequence[Features], ridges: Sequence[float]) -> Learned:
    with fit.job.stage("features"):
        sums = Sums.gathered(fit.job, fit.rows, maps)
    with fit.job.stage("solve"):
        return as_learned(fit, *sums.solved(fit.job, ridges, fit.n_components))
