"""Training small networks on a sample of a fit's rows: for a space, and for a blend."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ncca_scale.linalg.panel import Panel, name_for, width
from ncca_scale.linalg.sampling import sampled
from ncca_scale.methods.training import BATCH_ROWS, correlated_networks, fit_network
from ncca_scale.reduce.moments import moments
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import MIB
from ncca_scale.stages.base import Stage
from ncca_scale.stages.features import Linear
from ncca_scale.stages.network import Network
from ncca_scale.storage.blocks import Arrays
from ncca_scale.views import View
from ncca_scale.views.table import stack

_SAMPLE_BYTES = 128 * MIB
_REGRESSING_EPOCHS, _CORRELATING_EPOCHS = 40, 20
_STEPS = 1000, 9000
_MOST_EPOCHS, _FEWEST_STEPS = 80, 150  # With more, networks overfit few rows.


def training_bytes(hidden: int, n_rows: int, widths: Sequence[int]) -> int:
    """Return what a task holds, given the columns of the arrays that it learns from."""
    return min(_SAMPLE_BYTES, 4 * n_rows * sum(widths)) * 3 // 2 + 32 * len(widths) * hidden**2


def regressing_steps(n_rows: int) -> int:
    return int(np.clip(_REGRESSING_EPOCHS * n_rows // BATCH_ROWS, *_STEPS))


def correlating_steps(n_rows: int, n_outputs: int) -> int:
    batch = _batch_rows(n_outputs)
    steps = int(np.clip(_CORRELATING_EPOCHS * n_rows // batch, *_STEPS))
    return min(steps, max(_FEWEST_STEPS, _MOST_EPOCHS * n_rows // batch))


def _batch_rows(n_outputs: int) -> int:
    return max(BATCH_ROWS, 4 * n_outputs)


def correlated_features(
    job: Job,
    views: Sequence[Panel],
    sampling_weights: View | None,
    hidden: int,
    count: int,
    seed: int,
) -> list[Network]:
    job = job.at(f"{views[0].folder}/networks-{name_for(hidden, count, *views)}")
    learn = partial(_correlate, (hidden, hidden, count), sampling_weights, seed)
    [arrays] = job.map_once("learned", learn, [views])
    return [
        Network.of({name[2:]: a for name, a in arrays.items() if int(name[:2]) == at})
        for at in range(len(views))
    ]


def smooth_maps(
    job: Job,
    pairs: Sequence[tuple[Panel, Panel]],
    hidden: int,
    seed: int,
    aligned: bool = True,
    most_steps: int = _STEPS[1],
) -> Sequence[Stage]:
    """Regress each embedding on its paired rows' coordinates: with ``hidden`` units, if any.

    Where the views' rows are ``aligned``, a network learns from the partners' embeddings too.
    """
    if not hidden:
        return [Linear(_linear_part(job, *pair)) for pair in pairs]
    job = job.at(
        f"{pairs[0][1].folder}/networks-{name_for(hidden, most_steps, *(p[1] for p in pairs))}"
    )
    tasks = [
        [*own, *(other[1] for other in pairs if aligned and other is not own)] for own in pairs
    ]
    return [
        *map(
            Network.of, job.map_once("learned", partial(_regress, hidden, most_steps, seed), tasks)
        )
    ]


def _linear_part(job: Job, coordinates: Panel, embedding: Panel) -> np.ndarray:
    covariance, dims = moments(job, coordinates, embedding).covariance, width(coordinates)
    return np.linalg.lstsq(covariance[:dims, :dims], covariance[:dims, dims:], rcond=1e-8)[0]


def _regress(hidden: int, most_steps: int, seed: int, panels: Sequence[Panel]) -> Arrays:
    rows, *embeddings = _rows(panels, _chosen(panels, seed))
    sizes = hidden, hidden, (hidden + 1) // 2
    steps = min(regressing_steps(len(rows)), most_steps)
    return fit_network(rows, _pooled(*embeddings), sizes, steps, seed).arrays


def _pooled(own: np.ndarray, *partners: np.ndarray) -> np.ndarray:
    """Return a mean of the embeddings that, given a row, has the expectation ``own``.

    A partner is right where a row's neighbours mislead. It counts as far as it correlates.
    """
    squares = np.einsum("ij,ij->j", own, own).clip(1e-30)
    slopes = [np.einsum("ij,ij->j", own, each) / squares for each in partners]
    total = own + sum(slope * each for slope, each in zip(slopes, partners, strict=True))
    return np.asarray(total / (1 + sum(slope**2 for slope in slopes)), np.float32)


def _correlate(
    sizes: Sequence[int], sampling_weights: View | None, seed: int, panels: Sequence[Panel]
) -> Arrays:
    chosen, batch = _chosen(panels, seed), _batch_rows(sizes[-1])
    views, spans = _rows(panels, chosen), zip(panels[0].partition, chosen, strict=True)
    own = (
        np.concatenate([sampling_weights.read(*span)[rows, 0] for span, rows in spans])
        if sampling_weights
        else None
    )
    steps = correlating_steps(len(views[0]), sizes[-1])
    networks = enumerate(correlated_networks(views, sizes, batch, steps, seed, own))
    return {f"{at:02}{name}": a for at, each in networks for name, a in each.arrays.items()}


def _chosen(panels: Sequence[Panel], seed: int) -> list[np.ndarray]:
    """Return each block's part of a sample that does not depend on the blocks."""
    blocks = panels[0].partition
    share = _SAMPLE_BYTES / (4 * blocks.n_rows * sum(map(width, panels)))
    return [sampled(blocks, index, share, seed + 2) for index in blocks.blocks]


def _rows(panels: Sequence[Panel], chosen: Sequence[np.ndarray]) -> list[np.ndarray]:
    n_rows = sum(map(len, chosen))
    return [
        stack((each.block(at)[own] for at, own in enumerate(chosen)), n_rows, np.float32)
        for each in panels
    ]
