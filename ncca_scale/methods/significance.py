"""The noise floor: the top singular value when the pairing is shuffled. No new search is needed."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.routes import Routes
from ncca_scale.methods.spectrum import ROUGH, leading, scaled
from ncca_scale.runtime.job import Job

_SHUFFLES = 10
_DEVIATIONS = 4
_WIDTH = 8
# A shuffled fit stops early, and so understates its value by up to about this share.
_SLACK = 0.02
_EFFORT = replace(ROUGH, balance_tolerance=5e-3, balance_steps=40)


def significance(
    job: Job, name: str, a: BlockCSR, b: BlockCSR, balance: bool, values: np.ndarray, seed: int
) -> dict[str, Any]:
    trials = [
        partial(_top_value, name=f"{name}/{trial}", a=a, b=b, balance=balance, seed=seed + trial)
        for trial in range(_SHUFFLES)
    ]
    tops = np.array(job.solo(trials) if len(a.rows) == 1 else [trial(job) for trial in trials])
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


def _top_value(job: Job, name: str, a: BlockCSR, b: BlockCSR, balance: bool, seed: int) -> float:
    def solve() -> float:
        routes = replace(b.routes, folder=job.folder(f"{name}/routes"))
        job.map(partial(_reroute, b.routes, routes, seed), b.rows.blocks)
        s = scaled(job, name, a, replace(b, routes=routes), balance, _EFFORT)
        return float(leading(job, name, s, 1, _WIDTH, _EFFORT, seed).values[0])

    value = float(job.once(name, solve))
    storage.remove(job.folder(name))
    return value


def _reroute(old: Routes, new: Routes, seed: int, index: int) -> None:
    new.write(index, shuffled(old.references(index), old.owners.n_rows, seed))
