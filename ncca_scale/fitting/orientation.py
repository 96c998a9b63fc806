"""The coordinates that a model reports: fixed signs, or those of an older model."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ncca_scale.linalg.panel import Panel
from ncca_scale.runtime.job import Job
from ncca_scale.stages.chain import Chain
from ncca_scale.views.base import View

_ALIGNED_ROWS = 16_384
_RUNS = 16
_WELL_ALIGNED = 0.8


def signs(job: Job, embedding: Panel) -> np.ndarray:
    """Return the diagonal matrix that makes each component's largest entry positive."""
    extremes = np.concatenate(job.map(partial(_extremes, embedding), embedding.partition.blocks))
    return np.diag(np.where(extremes.max(axis=0) >= -extremes.min(axis=0), 1.0, -1.0))


def alignment(
    job: Job, embeddings: Sequence[Panel], views: Sequence[View], old: Sequence[Chain]
) -> tuple[np.ndarray, list[float]]:
    """Return the rotation onto the old model's embedding of the new training rows (Procrustes).

    Also return each rotated component's cosine with the old one.
    """
    grams = (
        job.map_reduce(partial(_gram, view, embedding, chain), _runs(view.n_rows), np.add)
        for view, embedding, chain in zip(views, embeddings, old, strict=True)
    )
    return procrustes(job, np.asarray(sum(grams)))


def _runs(n_rows: int) -> list[tuple[int, int]]:
    length = -(-min(n_rows, _ALIGNED_ROWS) // _RUNS)
    starts = np.unique(np.linspace(0, n_rows - length, _RUNS).astype(int)).tolist()
    return [(start, start + length) for start in starts]


def procrustes(job: Job, gram: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """Do the work of `alignment`, given the products of a new and an old embedding side by side."""
    (new, cross), (_, before) = (np.hsplit(half, 2) for half in np.vsplit(gram, 2))
    u, _, vt = np.linalg.svd(cross)
    rotation = u @ vt
    lengths = np.sqrt((rotation.T @ new @ rotation).diagonal() * before.diagonal())
    agreement = (rotation.T @ cross).diagonal() / np.maximum(lengths, 1e-300)
    if len(poor := np.flatnonzero(agreement < _WELL_ALIGNED)):
        job.warn(
            f"Components {(poor + 1).tolist()} (counting from 1) agree poorly with the old model's "
            f"after alignment, as low as {agreement.min():.2f}. Retrain whatever relies on them."
        )
    return rotation, agreement.tolist()


def _extremes(embedding: Panel, index: int) -> np.ndarray:
    values = embedding.block(index)
    return np.array([values.min(axis=0), values.max(axis=0)])


def _gram(view: View, embedding: Panel, old: Chain, span: tuple[int, int]) -> np.ndarray:
    both = np.hstack([embedding.read(*span), old.span(view, span)], dtype=np.float64)
    return np.asarray(both.T @ both)
