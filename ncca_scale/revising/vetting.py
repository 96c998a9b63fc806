"""Judging new pairs: whether the model has them already, and whether they fit it."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations
from operator import add
from typing import Any

import numpy as np
import xxhash
from scipy import sparse

from ncca_scale.embedding.drift import REFERENCE_ROWS
from ncca_scale.embedding.driver import spans
from ncca_scale.errors import InputError
from ncca_scale.linalg.panel import Tall
from ncca_scale.model import Model
from ncca_scale.reduce.moments import moments
from ncca_scale.revising.insertion import Seen
from ncca_scale.runtime.job import Job
from ncca_scale.views import Rows, View
from ncca_scale.views.batching import batches

_DOUBTFUL, _UNPAIRED = 0.8, 0.2  # Shares of the model's own held-out correlation.
_COMPARED_DIMS = 4
_SAME_ROW = 2e-5  # In reduced units: what float32 products may change.


def pairs_digest(job: Job, views: Sequence[View]) -> str:
    """Return the sum of the pairs' hashes, which their order and their blocks do not change."""
    total = job.map_reduce(partial(_hashed, views), spans(views[0], job.resources), add)
    return f"{total % 2**128:032x}"


def _known_share(job: Job, model: Model, new: Mapping[str, Tall]) -> float:
    """Return the share of the model's pairs that are among these reduced rows, from its sample.

    It is 0 where the model's own pairs repeat, since new ones then do so too.
    """
    own = _leading([model.arrays.read(f"{view}/reference") for view in new])
    if len(np.unique(own, axis=0)) < len(own):
        return 0.0
    panels = [*new.values()]
    found = job.map_reduce(partial(_found, own, panels), panels[0].partition.blocks, np.logical_or)
    return float(found.mean())


def are_all_known(job: Job, model: Model, pairs: Mapping[str, Seen]) -> bool:
    """Also warn if only some are."""
    reduced, n_new = {view: each.reduced for view, each in pairs.items()}, n_pairs(pairs)
    with job.stage("reduce"):
        share = _known_share(job, model, reduced)
    count, is_exact = round(share * model.info["n_rows"]), model.info["n_rows"] <= REFERENCE_ROWS
    if count >= n_new and (is_exact or share == 1):
        job.warn("The model has all these pairs already, so they were not added again.")
        return True
    if count:
        job.warn(
            f"{'' if is_exact else 'About '}{min(count, n_new):,} of the {n_new:,} pairs are in "
            "the model already, and now count twice. Give only the new ones."
        )
    return False


def _agreement(job: Job, seen: Mapping[str, Seen]) -> float:
    """Return the views' mean cosine. It is not centred, since a batch may be all of one kind."""
    gram = gram_of(job, *(each["embedding"] for each in seen.values()))
    rank = len(gram) // len(seen)
    traces = np.einsum("uivi->uv", gram.reshape(len(seen), rank, len(seen), rank))
    lengths = np.sqrt(traces.diagonal()).clip(1e-30)
    pairs = combinations(range(len(seen)), 2)
    return float(np.mean([traces[u, v] / lengths[u] / lengths[v] for u, v in pairs]))


def gram_of(job: Job, *talls: Tall) -> np.ndarray:
    found = moments(job, *talls)
    return np.asarray(found.scatter + found.count * np.outer(found.mean, found.mean))


def judged(
    job: Job, info: Mapping[str, Any], pairs: Mapping[str, Seen], insist: bool
) -> tuple[float, bool]:
    """Return how well the new pairs agree, and whether that is less than the model's own did."""
    with job.stage("score"):
        found, n_new = _agreement(job, pairs), n_pairs(pairs)
    expected = float(np.mean((info.get("held_out") or {}).get("correlations", 0)))
    most = found + 3 / np.sqrt(n_new * min(info["n_components"], 4))
    finding = (
        f"The model gives the new pairs a correlation of {found:.2f}, against {expected:.2f} for "
        "its own held-out pairs."
    )
    if most < _UNPAIRED * expected and not insist:
        raise InputError(
            f"{finding} Check that the rows are paired. If they are, and are of a new kind, add "
            "them with resolve=True (--resolve)."
        )
    if is_unlike := bool(most < _DOUBTFUL * expected):
        job.warn(f"{finding} Some may be mispaired, or the data may have changed.")
    return found, is_unlike


def n_pairs(pairs: Mapping[str, Seen]) -> int:
    return next(iter(pairs.values())).reduced.partition.n_rows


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
