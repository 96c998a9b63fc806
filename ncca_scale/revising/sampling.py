"""A model's sample of training pairs, with new pairs in their share."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.embedding.sample import RUNS, draw_sample, sample_size, sampled_rows
from ncca_scale.folds.sampled import units_of_sample
from ncca_scale.linalg.panel import Tall
from ncca_scale.model import Model
from ncca_scale.runtime.job import Job, serial_job
from ncca_scale.views import Rows, View, memory_view, spread_rows, take_rows
from ncca_scale.views.batching import dense

_FEWEST_CHUNKS = 8


def merged_sample(job: Job, model: Model, new: Mapping[str, View]) -> dict[str, np.ndarray | Tall]:
    """Return nothing for a model that has no sample: new pairs alone would misstate the old."""
    if RUNS not in model.arrays.contents:
        return {}
    views, runs = [*new.values()], model.arrays.read(RUNS)
    n_new, n_rows = views[0].n_rows, model.info["n_rows"] + views[0].n_rows
    size = sample_size(views, n_rows)
    count = max(1, round(size * n_new / n_rows))
    added = spread_rows(n_new, max(v.chunk_rows for v in views), count, _FEWEST_CHUNKS, n_rows)
    kept = np.sort(np.random.default_rng(n_rows).permutation(len(runs))[: size - count])
    runs = np.append(runs[kept], runs.max() + 1 + units_of_sample(added, n_rows, None))
    with job.stage("orient"):
        parts = zip(new, job.map(partial(_take, added), views), strict=True)
    rows = {
        v: memory_view(_stacked(sampled_rows(model, v, "")[kept], more), v) for v, more in parts
    }
    return draw_sample(serial_job(job.workspace), rows, runs, len(runs), 0)


def _take(numbers: np.ndarray, view: View) -> Rows:
    return take_rows(view, numbers)


def _stacked(old: Rows, new: Rows) -> Rows:
    if sparse.issparse(old):
        return sparse.vstack([old, sparse.csr_array(new)], format="csr")
    return np.vstack([old, dense(new)])
