"""Alternating conditional expectations: regress on one view, whiten, and turn to the other."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np

from ncca_scale.fitting import checks
from ncca_scale.fitting.description import Fit, Learned, Method
from ncca_scale.fitting.graphs import Neighborhoods, smoothed
from ncca_scale.linalg.panel import Panel, Source, store
from ncca_scale.methods.cca import inverse_root
from ncca_scale.neighbors.affinity import Affinity, affinity
from ncca_scale.neighbors.extension import regression
from ncca_scale.reduce.moments import Moments, moments_of
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.problem import Problem
from ncca_scale.storage.iteration import Iteration
from ncca_scale.views.batching import pieces

_STEP_ROWS = 4096
_NULL_VARIANCE = 1e-10  # Of a regression of scores that have variance 1.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class _Scores:
    """``(source - mean) @ weights``, block by block."""

    source: Source
    mean: np.ndarray
    weights: np.ndarray

    def __call__(self, index: int) -> np.ndarray:
        values = self.source(index)
        return np.asarray(
            (values - self.mean.astype(values.dtype)) @ self.weights.astype(values.dtype)
        )


@dataclass(frozen=True)
class _Result:
    """``tables`` give each view's embedding, when they are averaged over its neighbours."""

    tables: tuple[_Scores, _Scores]
    values: np.ndarray
    changes: list[float]
    converged: bool


@dataclass(frozen=True)
class ACEMethod(Method):
    neighborhoods: Neighborhoods
    tolerance: float
    max_steps: int

    def needs(self, problem: Problem) -> Problem:
        return self.neighborhoods.needs(problem)

    def learn(self, fit: Fit) -> Learned:
        job, kernels = fit.job, self.neighborhoods.kernels(fit.n_rows)
        affinities = list(map(affinity, self.neighborhoods.graphs(fit), kernels))
        with job.stage("alternate"):
            noise = partial(_noise, affinities[1], fit.n_components, fit.seed)
            iterate = partial(
                _alternate,
                job.folder("ace/steps"),
                affinities,
                noise,
                self.tolerance,
                self.max_steps,
            )
            found = job.iterate(len(fit.plan.partition), iterate)
        with job.stage("project"):
            extensions = [
                regression(weights, store(job, job.folder(f"ace/{at}"), scores, fit.plan.partition))
                for at, (weights, scores) in enumerate(zip(affinities, found.tables, strict=True))
            ]
        learned = smoothed(found.values, dict(zip(fit.views, extensions, strict=True)))
        steps = {"residual": found.changes[-1], "residuals": found.changes}
        learned.info.update(
            checks.check_connected(job, extensions), converged=found.converged, **steps
        )
        supports = checks.supports(job, [each.embedding for each in extensions])
        checks.check_spread(job, supports < checks.handful(kernels, fit.n_rows) / 2)
        checks.check_rank(job, found.values > _ROUNDING)
        if not found.converged:
            job.warn(
                f"ACE did not converge: its scores still turn by {found.changes[-1]:.1e} a step "
                f"after {self.max_steps} steps. Raise max_iter or n_neighbors, or ask for fewer "
                "components."
            )
        return learned


def _alternate(
    root: str,
    affinities: Sequence[Affinity],
    start: Source,
    tolerance: float,
    max_steps: int,
    job: Job,
) -> _Result:
    iteration, partition = Iteration(root), affinities[1].matrix.rows
    g: Source = start
    changes: list[float] = []
    if (saved := iteration.load()) is not None:
        g = _Scores(
            Panel(str(saved["folder"][0]), partition).block, saved["mean"], saved["weights"]
        )
        changes = saved["changes"].tolist()
    while True:
        f, _, _ = _expect(job, iteration, affinities[0], g, [])
        new, folder, (with_f, with_old) = _expect(job, iteration, affinities[1], f, [f, g])
        u, values, vt = np.linalg.svd(with_f)
        # The sine of the largest angle between the old scores' span and the new ones'.
        cosines = np.linalg.svd(with_old, compute_uv=False)[values > _ROUNDING]
        changes.append(float(np.sqrt(1 - cosines.min(initial=1) ** 2)))
        converged = _remaining(changes) <= tolerance
        if converged or len(changes) >= max_steps:
            tables = _Scores(g, f.mean, f.weights @ vt.T), _Scores(f, new.mean, new.weights @ u)
            return _Result(tables, values.clip(max=1), changes, converged)
        g = new
        state = {"folder": [folder], "mean": g.mean, "weights": g.weights, "changes": changes}
        iteration.save({name: np.asarray(value) for name, value in state.items()}, [folder])


def _remaining(changes: list[float]) -> float:
    """Sum the steps still to come. Among crowded values each is small, but they are many."""
    if changes[-1] <= _ROUNDING:
        return 0.0
    if len(changes) < 3 or changes[-1] >= changes[-2]:
        return np.inf
    return changes[-1] / (1 - changes[-1] / changes[-2])


def _expect(
    job: Job, iteration: Iteration, weights: Affinity, scores: Source, others: Sequence[Source]
) -> tuple[_Scores, str, list[np.ndarray]]:
    """Return the whitened regression of ``scores``, its folder, and its covariances with others."""
    blocks = weights.matrix.rows.blocks
    inbox, outbox, folder = (iteration.folder() for _ in range(3))
    out = Panel(folder, weights.matrix.rows)
    job.map(partial(_send, weights, scores, inbox), blocks)
    job.map(partial(_regress, weights, inbox, outbox), blocks)
    moments = job.map_reduce(partial(_collect, weights, outbox, out, others), blocks, add)
    width = len(moments.mean) // (1 + len(others))
    own, *crossed = np.hsplit(moments.covariance[:width], 1 + len(others))
    whiten = inverse_root(own, _NULL_VARIANCE)
    # The others are whitened here too, since the first step's scores are raw noise.
    spans = [slice(width * n, width * (n + 1)) for n in range(1, 1 + len(others))]
    roots = [inverse_root(moments.covariance[span, span], _NULL_VARIANCE) for span in spans]
    correlations = [whiten @ cross @ root for cross, root in zip(crossed, roots, strict=True)]
    return _Scores(out.block, moments.mean[:width], whiten), folder, correlations


def _noise(weights: Affinity, width: int, seed: int, index: int) -> np.ndarray:
    shape = weights.matrix.rows.size(index), width
    return np.random.default_rng([seed, index]).standard_normal(shape).astype(weights.matrix.dtype)


def _send(weights: Affinity, scores: Source, outbox: str, index: int) -> None:
    weights.matrix.routes.distribute(index, scores(index), outbox)


def _regress(weights: Affinity, inbox: str, outbox: str, index: int) -> None:
    weights.order.block(index).push(weights.matrix.block(index).pull(inbox), outbox)


def _collect(
    weights: Affinity, inbox: str, out: Panel, others: Sequence[Source], index: int
) -> Moments:
    values = weights.order.routes.collect(index, inbox)
    out.write(index, values)
    return moments_of(pieces(np.hstack([values, *(other(index) for other in others)]), _STEP_ROWS))
