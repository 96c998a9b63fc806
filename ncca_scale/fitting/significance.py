"""The noise floor: the top singular value when the pairing is shuffled."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.fitting.description import Fit, Method
from ncca_scale.fitting.reducing import resampled
from ncca_scale.linalg.routes import Routes
from ncca_scale.methods.coupling import ROUGH, Coupling, balanced, truncated_svd
from ncca_scale.runtime.job import current_job, stage
from ncca_scale.views import Rows, View, take_rows

_SHUFFLES = 10
_DEVIATIONS = 4
# A shuffled fit stops early, and so understates its value by up to about this share.
_SLACK = 0.02
_EFFORT = replace(ROUGH, balance_tolerance=5e-3, balance_steps=40)


@stage("significance")
def floor_on_graphs(s: Coupling, values: np.ndarray, seed: int) -> dict[str, Any]:
    """For graphs that have not seen the pairing, which need no new search."""
    job = current_job(f"{s.folder}/shuffled")
    trials = [partial(_top_value, job.workspace, s, seed + trial) for trial in range(_SHUFFLES)]
    return _floor(
        job.as_tasks(trials) if len(s.a.matrix.rows) == 1 else [t() for t in trials], values
    )


@stage("significance")
def floor_by_refitting(method: Method, fit: Fit, values: np.ndarray) -> dict[str, Any]:
    """A learned space finds some agreement in any pairing, so each shuffle learns its own."""
    trials = [partial(_refitted_value, method, fit, fit.seed + t) for t in range(_SHUFFLES)]
    return _floor(
        fit.job.as_tasks(trials) if fit.plan.n_blocks == 1 else [t() for t in trials], values
    )


def _floor(shuffled_values: list[float], values: np.ndarray) -> dict[str, Any]:
    job, tops = current_job(), np.array(shuffled_values)
    floor = (1 + _SLACK) * max(tops.max(), tops.mean() + _DEVIATIONS * tops.std(ddof=1))
    count = int((values > floor).sum())
    if count < len(values):
        job.warn(
            f"Only {count} of {len(values)} components stand above the noise floor of {floor:.3f}. "
            "Keep no more than that, or lower the floor with more neighbours."
        )
    return {"noise_floor": float(floor), "n_significant": count, "shuffled_values": tops.tolist()}


def shuffled(numbers: np.ndarray, n: int, seed: int) -> np.ndarray:
    """Apply a random permutation of ``range(n)`` without holding it: a Feistel network."""
    half = np.uint64(max(1, ((n - 1).bit_length() + 1) // 2))
    mask = (np.uint64(1) << half) - np.uint64(1)
    keys = np.random.default_rng(seed).integers(2**63, size=6, dtype=np.uint64)
    result, outside = numbers.astype(np.uint64), np.arange(len(numbers))
    while len(outside):  # The network permutes a power of 4; walk on until back in range.
        left, right = result[outside] >> half, result[outside] & mask
        for key in keys:
            mixed = (right ^ key) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
            left, right = right, left ^ (mixed >> (np.uint64(64) - half))
        result[outside] = (left << half) | right
        outside = outside[result[outside] >= n]
    return result.astype(np.int64)


def _top_value(folder: str, s: Coupling, seed: int) -> float:
    job, b = current_job(folder), s.b.matrix

    def solve() -> float:
        routes = replace(b.routes, folder=job.folder(f"{seed}/routes"))
        job.map(partial(_reroute, b.routes, routes, seed), b.rows.blocks)
        product = s.a @ replace(s.b, matrix=replace(b, routes=routes)).T
        mixed = balanced(product, _EFFORT if s.rows.balanced else None)
        value = truncated_svd(mixed, 1, _EFFORT, seed).values[0]
        storage.remove(mixed.folder)
        storage.remove(routes.folder)
        return float(value)

    return float(job.once(str(seed), solve))


def _reroute(old: Routes, new: Routes, seed: int, index: int) -> None:
    new.write(index, shuffled(old.references(index), old.owners.n_rows, seed))


def _refitted_value(method: Method, fit: Fit, seed: int) -> float:
    def solve() -> float:
        with fit.job.trial(name := f"shuffled-{seed}") as job:
            value = method.learn(resampled(fit, name, partial(_reordered, seed))).values.max()
        storage.remove(job.workspace)
        return float(value)

    return float(fit.job.once(f"shuffled/{seed}", solve))


def _reordered(seed: int, position: int, view: View) -> View:
    if position == 0:
        return view
    reader = partial(_shuffled_rows, view, seed + _SHUFFLES * position)
    return replace(view, reader=reader, chunk_rows=1, ids=None)


def _shuffled_rows(view: View, seed: int, start: int, stop: int) -> Rows:
    sources = shuffled(np.arange(start, stop), view.n_rows, seed)
    return take_rows(view, np.sort(sources))[np.argsort(np.argsort(sources))]
