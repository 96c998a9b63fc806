"""Ridge CCA between feature maps: tasks gather sums over the rows, and one task solves."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ncca_scale.fitting import checks
from ncca_scale.fitting.description import Fit, Learned
from ncca_scale.linalg.panel import Tall, name_for, width
from ncca_scale.linalg.sampling import sampled
from ncca_scale.methods.kernel_cca import feature_sums, variates
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import BATCH_BYTES
from ncca_scale.stages.base import NamedArrays, Stage
from ncca_scale.stages.features import Features, Projection
from ncca_scale.storage.blocks import Block, open_block, write_block
from ncca_scale.views.batching import pieces

_STEP_ROWS = 2048

Prior = Callable[[Sequence[Block]], tuple[NamedArrays, Sequence[float]]]
"""Given the gathered sums, returns further ones that stand for earlier rows, and the ridges."""


@dataclass(frozen=True)
class Sums:
    """The `feature_sums` of some rows, in one block for each task."""

    folder: str
    n_files: int
    maps: Sequence[Features]
    use_float32: bool

    @classmethod
    def gathered(
        cls,
        job: Job,
        views: Sequence[Tall],
        maps: Sequence[Features],
        share: float = 1.0,
        seed: int = 0,
        use_float32: bool = False,
    ) -> "Sums":
        """Sum over about ``share`` of the rows."""
        blocks = views[0].partition.blocks
        count = min(len(blocks), job.resources.slots)
        job = job.at(f"{job.workspace}/sums-{name_for(maps, count, share)}")
        sums = cls(job.workspace, count, maps, use_float32)
        job.map_once("done", partial(sums._gather, views, share, seed), range(count))
        return sums

    def solved(
        self, job: Job, ridges: Sequence[float], count: int
    ) -> tuple[np.ndarray, list[Projection]]:
        """Return the regularised correlations, and each view's map to its variates."""
        return self.solved_with(job, partial(_no_prior, ridges), count, name_for(ridges))

    def solved_with(
        self, job: Job, prior: Prior, count: int, name: str
    ) -> tuple[np.ndarray, list[Projection]]:
        job = job.at(self.folder)
        [found] = job.map_once(f"solved-{name}-{count}", partial(self._solve, prior), [count])
        return found["values"], [
            Projection(features, found[f"mean-{v}"], found[f"directions-{v}"])
            for v, features in enumerate(self.maps)
        ]

    def _gather(self, views: Sequence[Tall], share: float, seed: int, file: int) -> None:
        def batches() -> Iterator[list[np.ndarray]]:
            step = _STEP_ROWS * max(1, BATCH_BYTES // (4 * _STEP_ROWS * sum(map(width, views))))
            for index in views[0].partition.blocks[file :: self.n_files]:
                for chosen in pieces(sampled(views[0].partition, index, share, seed), step):
                    yield [view.block(index)[chosen] for view in views]

        write_block(f"{self.folder}/{file}", feature_sums(self.maps, batches(), self.use_float32))

    def _solve(self, prior: Prior, count: int) -> NamedArrays:
        files = [open_block(f"{self.folder}/{file}") for file in range(self.n_files)]
        earlier, ridges = prior(files)
        shares = [earlier, *files] if earlier else files
        values, found = variates(shares, self.maps, ridges, count, self.use_float32)
        parts = {
            f"{k}-{v}": getattr(p, k) for v, p in enumerate(found) for k in ("mean", "directions")
        }
        return {"values": values, **parts}


def as_learned(fit: Fit, values: np.ndarray, maps: Sequence[Stage]) -> Learned:
    """Return a model that has one map for each view."""
    checks.check_rank(fit.job, values > 0)
    return Learned(values, {view: (each,) for view, each in zip(fit.views, maps, strict=True)})


def _no_prior(ridges: Sequence[float], _: Sequence[Block]) -> tuple[NamedArrays, Sequence[float]]:
    return {}, ridges
