"""Telling pairs that a model already has, whatever file, format or order they come in."""

from collections.abc import Mapping, Sequence
from functools import partial
from operator import add

import numpy as np
import xxhash
from scipy import sparse

from ncca_scale.embedding.driver import spans
from ncca_scale.linalg.panel import Tall
from ncca_scale.model import Model
from ncca_scale.reduce.rows import batches
from ncca_scale.runtime.job import Job
from ncca_scale.views import Rows, View

_COMPARED_DIMS = 4
_SAME_ROW = 2e-5  # In reduced units: what float32 products may change.


def pairs_digest(job: Job, views: Sequence[View]) -> str:
    """Return the sum of the pairs' hashes, which their order and their blocks do not change."""
    total = job.fold(partial(_hashed, views), spans(views[0], job.runner.resources), add)
    return f"{total % 2**128:032x}"


def known_share(job: Job, model: Model, new: Mapping[str, Tall]) -> float:
    """Return the share of the model's pairs that are among these reduced rows, from its sample.

    It is 0 where the model's own pairs repeat, since new ones then do so too.
    """
    own = _leading([model.arrays.read(f"{view}/reference") for view in new])
    if len(np.unique(own, axis=0)) < len(own):
        return 0.0
    panels = [*new.values()]
    found = job.fold(partial(_found, own, panels), panels[0].partition.blocks, np.logical_or)
    return float(found.mean())


def _hashed(views: Sequence[View], span: tuple[int, int]) -> int:
    ids = next((view.ids.read(*span).tolist() for view in views if view.ids), None)
    hashes = [
        xxhash.xxh3_64_intdigest(str(name).encode()) for name in ids or [""] * len(range(*span))
    ]
    for view in views:
        rows = (row for part in batches(view, *span) for row in _row_bytes(part))
        hashes = [xxhash.xxh3_64_intdigest(*each) for each in zip(rows, hashes, strict=True)]
    return sum(hashes)


def _row_bytes(rows: Rows) -> list[bytes]:
    """Sparse and dense rows give the same bytes, and so do float32 and float64 ones."""
    with np.errstate(over="ignore"):
        rows = sparse.csr_array(rows.astype(np.float32)).sorted_indices()
    rows.eliminate_zeros()
    entries = np.column_stack([rows.indices.astype("<i4"), rows.data.astype("<f4").view("<i4")])
    return [part.tobytes() for part in np.split(entries, rows.indptr[1:-1])]


def _leading(views: Sequence[np.ndarray]) -> np.ndarray:
    return np.hstack([rows[:, :_COMPARED_DIMS] for rows in views])


def _found(own: np.ndarray, panels: Sequence[Tall], index: int) -> np.ndarray:
    from scipy.spatial import KDTree

    tree = KDTree(_leading([panel.block(index) for panel in panels]))
    return np.asarray(np.isfinite(tree.query(own, p=np.inf, distance_upper_bound=_SAME_ROW)[0]))
