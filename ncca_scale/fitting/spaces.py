"""Where neighbours are sought: among principal components, or among variates of a CCA."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ncca_scale.fitting import checks
from ncca_scale.fitting.description import Fit, Learned, Wide
from ncca_scale.fitting.feature_cca import Sums, as_learned
from ncca_scale.fitting.networks import correlated_features, training_bytes
from ncca_scale.linalg.panel import Derived, Panel, Tall, name_for, rowwise, width
from ncca_scale.linalg.sampling import sample_of
from ncca_scale.methods.cca import emphasis, shared_space
from ncca_scale.methods.kernel_cca import task_bytes
from ncca_scale.methods.metric import MOST_LANDMARKS, refined, unit_metric
from ncca_scale.reduce.moments import moments
from ncca_scale.reduce.projecting import Reduced
from ncca_scale.runtime.plan import BATCH_BYTES
from ncca_scale.runtime.problem import Problem
from ncca_scale.stages.base import NamedArrays, Stage
from ncca_scale.stages.features import Features, Identity, Nystrom, Projection
from ncca_scale.storage.blocks import find_block, open_block, write_block

_SAMPLE_ROWS = 32_000
_SAMPLE_BYTES = 2 * BATCH_BYTES
_ROWS_FOR_A_LANDMARK = 100  # More would sharpen the variates by less than more landmarks would.
_KERNEL_RIDGE_ROWS = 0.03
_NETWORK_ROWS, _NETWORK_RIDGE = 100_000, 1e-4


@dataclass(frozen=True)
class Placed:
    """A fit whose rows are coordinates in a space, and the maps that take reduced rows there.

    Variates have ``values``, and each has ``lengths`` as its spread.
    """

    fit: Fit
    maps: Mapping[str, Projection] = field(default_factory=dict)
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    lengths: np.ndarray = field(default_factory=lambda: np.empty(0))
    localised: np.ndarray = field(default_factory=lambda: np.empty(0, bool))

    def stages(self, view: str) -> tuple[Stage, ...]:
        return (self.maps[view],) if self.maps else ()

    def all_rows(self, view: str) -> Tall:
        """Return the coordinates of the paired rows, followed by those of the unpaired."""
        paired, more = self.fit.views[view].rows, self.fit.unpaired.get(view)
        if more is None:
            return paired
        partition, folder = paired.partition + more.partition, f"{more.folder}/after-paired"
        return Derived(partial(_block_of_either, paired, more), partition, paired.layout, folder)

    def as_map(self) -> Learned:
        """Return the leading variates themselves, with no neighbours."""
        rank = self.fit.n_components
        for name, view in self.fit.views.items():
            checks.check_dimensions(rank, view.dims, name)
        maps = [each.then(self.leading) for each in self.maps.values()]
        learned = as_learned(self.fit, self.values[:rank], maps)
        checks.check_spread(self.fit.job, self.localised[:rank])
        embeddings = {
            name: (self.all_rows(name) @ self.leading).stored(self.fit.job) for name in self.maps
        }
        return replace(learned, embeddings=embeddings)

    @property
    def leading(self) -> np.ndarray:
        """The matrix from coordinates to the first variates, of variance 1."""
        inverse = np.divide(1, self.lengths, out=np.zeros(len(self.lengths)), where=self.values > 0)
        return np.diag(inverse)[:, : self.fit.n_components]


@dataclass(frozen=True)
class Space:
    """NCCA's ``space`` settings. ``alone`` says that the variates will be the embedding."""

    kind: str
    ridges: Sequence[float | None]
    power: float = 0.0
    dims: int | None = None
    rank: int | None = None
    bandwidth: float = 1.0
    rounds: int = 0
    alone: bool = False
    hidden: int = 0

    def kept(self, n_components: int) -> int:
        """Return how many variates to keep. A network's further ones would weaken its first."""
        usual = n_components + max(2, n_components // 4) if self.hidden else 2 * n_components
        return max(self.dims or usual, n_components)

    def count(self, n_components: int) -> int:
        """Return how many variates to find: some may have to be passed over."""
        dims = self.kept(n_components)
        return dims + (2 if self.hidden else 4 + dims // 4)

    def wide(self, n_components: int) -> Wide | None:
        inputs = replace(self, hidden=0, dims=None) if self.hidden else self
        count = max(inputs.count(n_components), self.count(n_components))
        return Wide(self.ridges, count) if self.kind == "linear" else None

    def needs(self, problem: Problem) -> Problem:
        if self.kind == "pca":
            return problem
        count, dims = self.count(problem.n_components), [view.dims for view in problem.views]
        held, rank = 0, self.rank or usual_rank(problem.n_rows)
        if self.kind == "kernel":
            rank = min(max(rank, MOST_LANDMARKS * (self.rounds > 0)), problem.n_rows)
            held = task_bytes([(each, rank) for each in dims]) + 2 * _SAMPLE_BYTES
        elif self.hidden:
            held = training_bytes(self.hidden, problem.n_rows, dims)
        elif self.kind == "cca":
            held = 2 * task_bytes([(each, each) for each in dims])
        if self.kind == "kernel" or self.hidden:
            views = tuple(replace(view, dims=max(view.dims, count)) for view in problem.views)
            problem = replace(problem, views=views)
        return replace(problem, extra=(*problem.extra, ("space", held + 2 * BATCH_BYTES)))

    def place(self, fit: Fit) -> Placed:
        if self.kind == "pca":
            return Placed(fit)
        with fit.job.stage("space"):
            return self._learn(fit)

    def _learn(self, fit: Fit) -> Placed:
        folder = f"{fit.folder}/space-{name_for(self)}"
        chosen = self.alone or self.dims or self.hidden or any(self.ridges) or len(fit.views) > 2
        if self.kind == "cca" and not chosen:
            dims = [view.dims for view in fit.views.values()]
            matrices = shared_space(moments(fit.job, *fit.rows), dims, fit.n_components, self.power)
            maps = [*map(Projection.by, matrices)]
            return Placed(_mapped(fit, maps, folder), dict(zip(fit.views, maps, strict=True)))
        if fit.wide and not self.hidden:
            values = fit.wide.values
            maps = [Projection.by(np.eye(len(values)) * np.sqrt(len(values)))] * len(fit.views)
        else:
            values, maps = self.variates(fit)

        # A few rows that are alike in every view give a variate that tells only them apart.
        found = _mapped(fit, [replace(m, use_float32=self.kind == "kernel") for m in maps], folder)
        localised = checks.supports(fit.job, found.rows) < checks.few_rows(fit.n_rows)
        order = np.argsort(localised | (values == 0), kind="stable")[: self.kept(fit.n_components)]
        lengths = emphasis(values[order].clip(1e-6)) ** (0 if self.alone else self.power)
        lengths /= np.linalg.norm(lengths)
        matrix = np.eye(len(values))[:, order] * lengths
        placed = _mapped(found, [Projection.by(matrix)] * len(maps), folder)
        named = {name: each.then(matrix) for name, each in zip(fit.views, maps, strict=True)}
        return Placed(placed, named, values[order], lengths, localised[order])

    def variates(self, fit: Fit) -> tuple[np.ndarray, list[Projection]]:
        dims, use_float32 = [view.dims for view in fit.views.values()], self.kind == "kernel"
        most, count = fit.n_rows, self.count(fit.n_components)
        maps: Sequence[Features]
        if use_float32:
            rank = self.rank or usual_rank(fit.n_rows)
            most = min(most, _ROWS_FOR_A_LANDMARK * max(rank, 1000))
            maps = self._landmarks(fit, rank)
            ridges = self.absolute_ridges(dims, most)
        elif self.hidden:
            maps = correlated_features(
                fit.job, fit.rows, fit.sampling_weights, self.hidden, count, fit.seed
            )
            most, ridges = min(most, _NETWORK_ROWS), [_NETWORK_RIDGE] * len(maps)
        else:
            maps = [*map(Identity, dims)]
            ridges = self.absolute_ridges(dims, most)
        count = min(count, *(each.widths[-1] for each in maps))
        sums = Sums.gathered(fit.job, fit.rows, maps, most / fit.n_rows, fit.seed + 1, use_float32)
        return sums.solved(fit.job, ridges, count)

    def absolute_ridges(self, dims: Sequence[int], n_rows: int) -> list[float]:
        """Return what is added to the variance of features that have no network in front."""
        if self.kind == "kernel":
            return [ridge or _KERNEL_RIDGE_ROWS / n_rows for ridge in self.ridges]
        return [(r or max(1e-3, d / n_rows)) / d for r, d in zip(self.ridges, dims, strict=True)]

    def _landmarks(self, fit: Fit, rank: int) -> list[Nystrom]:
        size = min(_SAMPLE_ROWS, _SAMPLE_BYTES // (4 * sum(v.dims for v in fit.views.values())))
        sample = stored_sample(fit, max(size, 2 * rank))
        job = fit.job.at(os.path.dirname(sample))
        metrics: NamedArrays = {}
        for done in range(self.rounds + 1):
            step = partial(_next_metrics, sample, 2 * fit.n_components, fit.seed + done)
            [metrics] = job.map_once(f"metrics-{done}", step, [metrics])
        rows = open_block(sample)
        return [Nystrom.at(rows[v][:rank], self.bandwidth, metrics[v]) for v in rows]


def stored_sample(fit: Fit, size: int) -> str:
    """Return a block of paired rows in random order, under each view's position."""
    job = fit.job.at(f"{fit.folder}/sample-{size}")
    if not find_block(url := f"{job.workspace}/rows"):
        rows = sample_of(job, fit.rows, size, fit.seed + 1)
        write_block(url, {str(at): each for at, each in enumerate(rows)})
    return url


def usual_rank(n_rows: int) -> int:
    return min(n_rows, max(600, min(n_rows // 4, 2000)))


def linear_variates(fit: Fit) -> list[Projection]:
    """Return the maps of a ridge CCA of the reduced rows: at most ``n_components`` variates."""
    if fit.wide:
        return [Projection.by(np.eye(len(fit.wide.values))[:, : fit.n_components])] * len(fit.views)
    values, maps = Space("cca", [None] * len(fit.views)).variates(fit)
    return [each.then(np.eye(len(values))[:, : fit.n_components]) for each in maps]


def _mapped(fit: Fit, maps: Sequence[Projection], folder: str) -> Fit:
    by_view = dict(zip(fit.views, maps, strict=True))

    def one(view: str) -> Reduced:
        rows = rowwise(by_view[view], fit.views[view].rows).stored(fit.job)
        return replace(fit.views[view], rows=rows, dims=width(rows))

    views = dict(zip(fit.views, fit.job.concurrently(one, [*fit.views]), strict=True))
    unpaired = {
        view: rowwise(by_view[view], rows).stored(fit.job) for view, rows in fit.unpaired.items()
    }
    return replace(fit.at(folder), views=views, unpaired=unpaired)


def _block_of_either(first: Panel, second: Panel, index: int) -> np.ndarray:
    later = index - len(first.partition)
    return first.block(index) if later < 0 else second.block(later)


def _next_metrics(sample: str, count: int, seed: int, before: NamedArrays) -> NamedArrays:
    views = [*open_block(sample).read_all().values()]
    if before:
        metrics = refined(views, [before[f"{v}"] for v in range(len(views))], count, seed)
    else:
        metrics = [unit_metric(rows, np.eye(rows.shape[1])) for rows in views]
    return {f"{v}": metric for v, metric in enumerate(metrics)}
