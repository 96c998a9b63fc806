"""Pairs of views that share nothing, or share something known."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter
from sklearn.datasets import load_breast_cancer, load_digits

_FRESH_ROWS = 4000


@dataclass(frozen=True)
class Draw:
    """``options`` are for `fit`. ``fresh`` are new pairs, where the views share something."""

    x: np.ndarray
    y: np.ndarray
    options: dict[str, Any] = field(default_factory=dict)
    fresh: tuple[np.ndarray, np.ndarray] | None = None


def _each(make: Callable[[int], np.ndarray], widths: tuple[int, int], **options: Any) -> Draw:
    return Draw(make(widths[0]), make(widths[1]), options)


def gaussian(n_rows: int, widths: tuple[int, int], rng: Generator) -> Draw:
    return _each(lambda d: rng.normal(size=(n_rows, d)), widths)


def heavy_tails(rng: Generator) -> Draw:
    return _each(lambda d: rng.standard_t(2, (100, d)), (8, 5))


def counts(rng: Generator) -> Draw:
    def view(d: int) -> np.ndarray:
        return rng.poisson(np.exp(rng.normal(0, 1, d) + rng.normal(0, 0.7, (100, 1))))

    return _each(view, (60, 20))


def series(n_rows: int, weights: list[float], rng: Generator) -> Draw:
    """``weights`` are those of an autoregression."""
    feedback = [1, *(-each for each in weights)]
    return _each(
        lambda d: lfilter([1], feedback, rng.normal(size=(d, 300 + n_rows))).T[300:], (8, 6)
    )


def drifting(group_rows: int | None, rng: Generator) -> Draw:
    """Each instrument wanders, about as widely as its noise."""
    slow = series(1000, [0.95], rng)
    x, y = (0.3 * view + rng.normal(size=view.shape) for view in (slow.x, slow.y))
    return Draw(x, y, {"groups": np.arange(1000) // group_rows} if group_rows else {})


def grouped(sizes: list[int], rng: Generator) -> Draw:
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))

    def view(d: int) -> np.ndarray:
        return np.asarray(
            rng.normal(size=(len(sizes), d))[groups] + rng.normal(size=(len(groups), d))
        )

    return _each(view, (20, 10), groups=groups)


def copies(noise: float, rng: Generator) -> Draw:
    sources = rng.permutation(180) % 60
    return _each(
        lambda d: rng.normal(size=(60, d))[sources] + noise * rng.normal(size=(180, d)), (10, 8)
    )


def confounded(effect: float, widths: tuple[int, int], rng: Generator) -> Draw:
    numbers, sites = rng.normal(size=(100, 6)), rng.integers(8, size=100)
    table = pd.DataFrame(numbers, columns=[*"abcdef"]).assign(site=np.array([*"ABCDEFGH"])[sites])
    design = np.c_[numbers, np.eye(8)[sites]]

    def view(d: int) -> np.ndarray:
        return np.asarray(effect * design @ rng.normal(size=(14, d)) + rng.normal(size=(100, d)))

    return _each(view, widths, confounds=table)


def bent(rng: Generator) -> Draw:
    """An effect of age that levels off, and one of a skewed dose that goes by its logarithm."""
    table = pd.DataFrame({"age": rng.uniform(0, 80, 150), "dose": rng.lognormal(size=150)})
    effects = np.c_[3 * np.exp(-table.age / 10), np.log(table.dose)]
    return _each(
        lambda d: effects @ rng.normal(size=(2, d)) + rng.normal(size=(150, d)),
        (8, 6),
        confounds=table,
    )


def within_subjects(rng: Generator) -> Draw:
    subjects = np.repeat(np.arange(40), 3)
    shifts = 3 * rng.normal(size=(40, 1))[subjects]
    options = {"groups": subjects, "confounds": subjects.astype(str)}
    return _each(lambda d: shifts + rng.normal(size=(120, d)), (6, 5), **options)


@cache
def _real(name: str) -> tuple[np.ndarray, np.ndarray]:
    if name == "tumours":
        return (table := load_breast_cancer().data)[:, :10], table[:, 20:]
    return (images := load_digits().data)[:, :32], images[:, 32:]


def mispaired(name: str, rng: Generator) -> Draw:
    x, y = (view[rng.permutation(len(view))[:120]] for view in _real(name))
    return Draw(x, y)


def shared(n_rows: int, width: int, correlations: list[float], rng: Generator) -> Draw:
    rho = np.pad(correlations, (0, width - len(correlations)))
    x, noise = rng.normal(size=(2, n_rows + _FRESH_ROWS, width))
    y = rho * x + np.sqrt(1 - rho**2) * noise
    return Draw(x[:n_rows], y[:n_rows], fresh=(x[n_rows:], y[n_rows:]))


def curved(rng: Generator) -> Draw:
    z = rng.uniform(-2, 2, (150 + _FRESH_ROWS, 1))
    x, y = (
        np.hstack(v) + rng.normal(0, 0.4, (len(z), 3))
        for v in ((z, z**2, 0 * z), (np.sin(2 * z), abs(z), z / 2))
    )
    return Draw(x[:150], y[:150], fresh=(x[150:], y[150:]))


Design = Callable[[Generator], Draw]
UNRELATED: dict[str, Design] = {
    **{
        f"Gaussian, {n_rows:,} × {widths[0]}": partial(gaussian, n_rows, widths)
        for n_rows, wide in ((25, (200, 100)), (100, (200, 100)), (1000, (120, 60)))
        for widths in ((5, 5), wide)
    },
    "heavy tails": heavy_tails,
    "counts": counts,
    "AR(1) at 0.9, 500 rows": partial(series, 500, [0.9]),
    "rhythms, 400 rows": partial(series, 400, [2 * 0.9 * np.cos(2 * np.pi / 12), -(0.9**2)]),
    "drift under noise, 1,000 rows": partial(drifting, None),
    "the same, across groups of 4": partial(drifting, 4),
    "40 groups of 5": partial(grouped, [5] * 40),
    "30 groups of 1 to 15": partial(grouped, [*range(1, 16)] * 2),
    "exact copies": partial(copies, 0),
    "near copies": partial(copies, 0.1),
    "unrelated confounds": partial(confounded, 0, (150, 100)),
    "confounds that drive both views": partial(confounded, 1, (20, 10)),
    "confounds with curved effects": bent,
    "subjects as confounds": within_subjects,
    "tumours, mispaired": partial(mispaired, "tumours"),
    "digit halves, mispaired": partial(mispaired, "digits"),
}
WEAK = "one component of 0.45, 100 × 5"
TWO = "two of 0.85 and 0.7, 150 × 5"
RELATED: dict[str, Design] = {
    WEAK: partial(shared, 100, 5, [0.45]),
    TWO: partial(shared, 150, 5, [0.85, 0.7]),
    "a curve, 150 × 3": curved,
}
