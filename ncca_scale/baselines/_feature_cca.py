"""Ridge CCA between two feature maps. Matrices travel as files, and never reach the driver."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import linalg

from ncca_scale import storage
from ncca_scale.baselines._pairs import Pairs
from ncca_scale.fitting.checks import check_rank
from ncca_scale.fitting.description import Fit, Learned
from ncca_scale.methods.features import Features
from ncca_scale.reduce.rows import pieces
from ncca_scale.storage.blocks import Arrays, Block, write_block

_STEP_ROWS = 1024
# Added to the diagonal, as a share of the trace: repeated landmarks make the ridge singular.
_JITTER = 1e-13
_ROUNDING = 1e-15
_SMALLEST_VALUE = 1e-7

FeatureSource = Callable[[], Features]
"""Makes or reads a view's feature map, inside a task."""


def task_bytes(sizes: Sequence[Sequence[int]]) -> int:
    """Return the most that a task holds, given each map's widths from its input to its output."""
    p, q = (widths[-1] for widths in sizes)
    maps = sum(a * b for widths in sizes for a, b in pairwise(widths))
    steps = 2 * _STEP_ROWS * sum(map(max, sizes))
    return 8 * (p**2 + q**2 + p * q + 2 * max(p, q) ** 2 + 2 * maps + steps)


def feature_cca(
    fit: Fit, pairs: Pairs, sources: Sequence[FeatureSource], ridges: Sequence[float]
) -> Learned:
    """Return the leading singular values, and each view's `Projection` arrays."""
    job, n_components = fit.job, fit.n_components
    folder = job.folder("features")
    urls = [f"{folder}/projection-{letter}" for letter in "xy"]

    def solve() -> np.ndarray:
        n_shares = min(pairs.n_buckets, 2 * job.runner.resources.slots)
        name = f"features/{n_shares}"  # A job may resume on a cluster of another size.
        files = [f"{job.folder(name)}/{share}" for share in range(n_shares)]
        shares = [(url, range(i, pairs.n_buckets, n_shares)) for i, url in enumerate(files)]
        with job.stage("features"):
            job.map_once(f"{name}/done", partial(_accumulate, pairs, sources), shares)
        with job.stage("solve"):
            return job.map(partial(_solve, sources, ridges, n_components, urls), [files])[0]

    values = np.array(job.once("features/values", solve))
    for name in filter(str.isdigit, storage.children(folder)):
        storage.remove(f"{folder}/{name}")
    check_rank(values > 0)
    views = {view: Block(url).read_all() for view, url in zip(fit.views, urls, strict=True)}
    return Learned(values, {f"{v}/features/{k}": a for v in views for k, a in views[v].items()})


def _accumulate(pairs: Pairs, sources: Sequence[FeatureSource], share: tuple[str, range]) -> None:
    url, buckets = share
    map_x, map_y = (source() for source in sources)
    p, q = map_x.widths[-1], map_y.widths[-1]
    shapes = {"n": (), "x": (p,), "y": (q,), "xx": (p, p), "yy": (q, q), "xy": (p, q)}
    sums = {name: np.zeros(shape) for name, shape in shapes.items()}
    for index in buckets:
        x, y = pairs.bucket(index)
        for rows_x, rows_y in zip(pieces(x, _STEP_ROWS), pieces(y, _STEP_ROWS), strict=True):
            f, g = map_x(rows_x), map_y(rows_y)
            sums["n"] += len(f)
            sums["x"] += f.sum(axis=0)
            sums["y"] += g.sum(axis=0)
            sums["xx"] += f.T @ f
            sums["yy"] += g.T @ g
            sums["xy"] += f.T @ g
    write_block(url, sums)


def _solve(
    sources: Sequence[FeatureSource],
    ridges: Sequence[float],
    count: int,
    urls: Sequence[str],
    files: Sequence[str],
) -> np.ndarray:
    shares = [Block(url) for url in files]
    maps = [source() for source in sources]
    factors = [_factor(shares, *view) for view in zip("xy", maps, ridges, strict=True)]
    solve = partial(linalg.solve_triangular, lower=True, overwrite_b=True, check_finite=False)

    whitened = solve(factors[0], solve(factors[1], _covariance(shares, "xy").T).T)
    top = len(whitened) - count, len(whitened) - 1
    left = linalg.eigh((whitened @ whitened.T).T, subset_by_index=top, overwrite_a=True)[1]
    # A second, small SVD restores the accuracy that squaring took from the small values.
    right, values, rotation = np.linalg.svd(whitened.T @ left, full_matrices=False)
    vectors = left @ rotation.T, right
    directions = [solve(factor, v, trans="T") for factor, v in zip(factors, vectors, strict=True)]
    del whitened, factors

    variances = [_variances(shares, *view) for view in zip("xy", directions, strict=True)]
    usable = (values > _SMALLEST_VALUE * values[0]) & (np.minimum(*variances) > 0)
    order = np.argsort(~usable, kind="stable")
    for letter, features, weights, variance, url in zip(
        "xy", maps, directions, variances, urls, strict=True
    ):
        scales = np.divide(1, np.sqrt(variance), out=np.zeros(count), where=usable)
        learned: Arrays = {
            "mean": _mean(shares, letter),
            "directions": (weights * scales)[:, order],
        }
        write_block(url, {**features.arrays, **learned})
    return np.asarray((values.clip(max=1) * usable)[order])


def _variances(shares: Sequence[Block], letter: str, directions: np.ndarray) -> np.ndarray:
    """Return the features' variance along each direction, or 0 where it is lost in rounding."""
    covariance = _covariance(shares, 2 * letter)
    variances = np.einsum("ij,ij->j", directions, covariance @ directions)
    size = covariance.trace() + np.square(_mean(shares, letter)).sum()
    return np.where(variances > _ROUNDING * size * np.square(directions).sum(axis=0), variances, 0)


def _factor(shares: Sequence[Block], letter: str, features: Features, ridge: float) -> np.ndarray:
    """Return the lower Cholesky factor of the view's regularised covariance."""
    matrix = features.penalty()
    matrix *= ridge
    matrix += _covariance(shares, 2 * letter)
    size = matrix.trace() + np.square(_mean(shares, letter)).sum()
    matrix[np.diag_indices_from(matrix)] += _JITTER * size + 1e-300
    return np.asarray(linalg.cholesky(matrix.T, lower=True, overwrite_a=True))


def _covariance(shares: Sequence[Block], letters: str) -> np.ndarray:
    matrix = _mean(shares, letters)
    matrix -= np.outer(_mean(shares, letters[0]), _mean(shares, letters[1]))
    return matrix


def _mean(shares: Sequence[Block], name: str) -> np.ndarray:
    total = shares[0][name].copy()
    for share in shares[1:]:
        total += share[name]
    total /= sum(share["n"] for share in shares)
    return total
