"""The smooth map that is blended with the neighbours' average: linear, or a small network."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ncca_scale.embedding.mapper import Linear
from ncca_scale.fitting.splits import lots
from ncca_scale.linalg.panel import Panel, name_for, width
from ncca_scale.methods.network import BATCH_ROWS, Network, fit_network
from ncca_scale.reduce.moments import moments
from ncca_scale.runtime.job import current_job, stage
from ncca_scale.runtime.plan import MIB
from ncca_scale.storage.blocks import Arrays

LESSON_BYTES = 64 * MIB
_EPOCHS, _STEPS = 40, (1000, 10_000)


@stage("blend")
def smooth_maps(
    pairs: Sequence[tuple[Panel, Panel]], hidden: int, seed: int
) -> Sequence[Linear | Network]:
    """Regress each embedding on its paired rows' coordinates: with ``hidden`` units, if any."""
    if not hidden:
        return [Linear(_linear_part(*pair)) for pair in pairs]
    job = current_job(f"{pairs[0][1].folder}/networks-{name_for(hidden, *(p[1] for p in pairs))}")
    return [*map(Network, job.map_once("learned", partial(_learn, hidden, seed), pairs))]


def _linear_part(coordinates: Panel, embedding: Panel) -> np.ndarray:
    covariance, dims = moments(coordinates, embedding).covariance, width(coordinates)
    return np.linalg.lstsq(covariance[:dims, :dims], covariance[:dims, dims:], rcond=1e-8)[0]


def _learn(hidden: int, seed: int, pair: tuple[Panel, Panel]) -> Arrays:
    blocks = pair[0].partition
    share = LESSON_BYTES / (4 * blocks.n_rows * sum(map(width, pair)))
    chosen = [np.flatnonzero(lots(np.arange(*span), seed + 2) < share) for span in blocks]
    rows, targets = (
        np.concatenate([each.block(at)[own] for at, own in enumerate(chosen)], dtype=np.float32)
        for each in pair
    )
    steps = int(np.clip(_EPOCHS * len(rows) // BATCH_ROWS, *_STEPS))
    return fit_network(rows, targets, (hidden, hidden), steps, seed).arrays
