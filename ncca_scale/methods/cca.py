"""Linear CCA from streamed covariances, and the search space that it can learn for NCCA."""

import uuid
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.linalg.panel import Panel, store, times
from ncca_scale.methods.base import LETTERS, FitContext, Learned
from ncca_scale.reduce.moments import Moments, moments_of, summed
from ncca_scale.reduce.pca import Reduced
from ncca_scale.runtime.job import Job

_STEP_ROWS = 2048
_SPACE_RIDGE = 1e-3
_HIGHEST_CORRELATION = 0.99


def joint_moments(job: Job, panels: Sequence[Panel]) -> Moments:
    """Return the moments of panels that stand side by side."""
    name = f"moments/{uuid.uuid4().hex}"
    return summed(job, name, partial(_block_moments, panels), panels[0].partition.blocks)


def whitener(covariance: np.ndarray, ridge: float) -> np.ndarray:
    """Return W with ``Wᵀ (C + ridge · mean variance · I) W = I``, without null directions."""
    covariance = covariance + ridge * covariance.diagonal().mean() * np.eye(len(covariance))
    scales = 1 / np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    real = values > 1e-10 * values[-1]
    return np.asarray(scales[:, None] * vectors[:, real] / np.sqrt(values[real]))


def canonical(
    covariance: np.ndarray, split: int, ridges: Sequence[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the correlations and each view's weights; view x is the first ``split`` columns."""
    x, y = slice(split), slice(split, None)
    left, right = whitener(covariance[x, x], ridges[0]), whitener(covariance[y, y], ridges[1])
    u, values, vt = np.linalg.svd(left.T @ covariance[x, y] @ right, full_matrices=False)
    return values.clip(max=1), left @ u, right @ vt.T


def check_dimensions(n_components: int, dims: int, letter: str) -> None:
    if n_components > dims:
        raise InputError(
            f"Too many components: n_components is {n_components}, but view {letter} is mapped "
            f"linearly and has only {dims} independent dimensions (n_features = {dims}). Ask for "
            "at most that many, or keep more dimensions (pca)."
        )


def learn(fit: FitContext, ridges: Sequence[float]) -> Learned:
    rank = fit.plan.problem.n_components
    for letter in LETTERS:
        check_dimensions(rank, fit.view(letter).dims, letter)
    if fit.x.dims + fit.y.dims >= fit.plan.problem.n_rows and not any(ridges):
        fit.job.warn(
            "The views have as many dimensions as rows, so correlations of 1 arise by chance. "
            "Set a ridge, or keep fewer dimensions (pca)."
        )
    with fit.job.stage("svd"):
        covariance = joint_moments(fit.job, [fit.x.rows, fit.y.rows]).covariance
        values, left, right = canonical(covariance, fit.x.dims, ridges)
    return Learned(values[:rank], {"x/weights": left[:, :rank], "y/weights": right[:, :rank]})


def in_shared_space(fit: FitContext, power: float, name: str = "space") -> FitContext:
    """Replace each view by its canonical variates, weighted by ``(ρ / √(1 - ρ²)) ** power``."""
    job, n_rows, dims = fit.job, fit.plan.problem.n_rows, (fit.x.dims, fit.y.dims)
    covariance = joint_moments(job, [fit.x.rows, fit.y.rows]).covariance
    values, *weights = canonical(covariance, dims[0], [max(_SPACE_RIDGE, d / n_rows) for d in dims])
    # Whitening makes directions of pure noise as long as real ones, so those are left out.
    by_chance = np.sqrt(dims).sum() / np.sqrt(n_rows)
    count = max(int((values > by_chance).sum()), fit.plan.problem.n_components)
    rho = values[:count].clip(1e-6, _HIGHEST_CORRELATION)
    own = covariance[: dims[0], : dims[0]], covariance[dims[0] :, dims[0] :]
    views, unpaired = {}, {}
    for letter, matrix, variances in zip(LETTERS, weights, own, strict=True):
        matrix = matrix[:, :count] * (rho / np.sqrt(1 - rho**2)) ** power
        matrix /= np.sqrt(np.trace(matrix.T @ variances @ matrix))
        old, url = fit.view(letter), f"{job.folder(f'{name}/{letter}')}/reducer"
        old.reducer.then(matrix).save(url)
        rows = store(
            job, f"{name}/{letter}/rows", times(old.rows, matrix).block, old.rows.partition
        )
        views[letter] = Reduced(rows, len(rho), url)
        if (others := fit.unpaired.get(letter)) is not None:
            source = times(others, matrix).block
            unpaired[letter] = store(job, f"{name}/{letter}/others", source, others.partition)
    return replace(fit, x=views["x"], y=views["y"], unpaired=unpaired)


def _block_moments(panels: Sequence[Panel], index: int) -> Moments:
    blocks = [panel.block(index) for panel in panels]
    starts = range(0, len(blocks[0]), _STEP_ROWS)
    return moments_of(np.hstack([block[at : at + _STEP_ROWS] for block in blocks]) for at in starts)
