"""Adding pairs to a model: which way, and the arrays and the record that come of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from ncca_scale.embedding.mapper import Mapper, extension_of
from ncca_scale.embedding.needs import Needs, sample_bytes
from ncca_scale.errors import InputError
from ncca_scale.fitting.description import Learned, Method
from ncca_scale.fitting.ncca import NCCAMethod
from ncca_scale.fitting.orientation import procrustes
from ncca_scale.fitting.outliers import warn_of_outliers
from ncca_scale.fitting.revising.duplicates import known_share, pairs_digest
from ncca_scale.fitting.revising.insertion import Seen, inserted, look_up
from ncca_scale.fitting.revising.lineage import has_neighbors, successor
from ncca_scale.fitting.revising.maps import relearned
from ncca_scale.fitting.revising.resolving import resolved
from ncca_scale.linalg.panel import Derived, Tall, read_range, rowwise, sampled, store
from ncca_scale.model import MemoryArrays, Model
from ncca_scale.model.arrays import as_tall
from ncca_scale.reduce.moments import moments
from ncca_scale.reduce.reducer import Reducer
from ncca_scale.reduce.rows import batches
from ncca_scale.runtime.job import Job
from ncca_scale.storage.partition import Partition
from ncca_scale.views import View

Contents = dict[str, np.ndarray | Tall]

_INSERTED_SHARE = 0.25
"""Of the pairs of the last solve. So the solves of many updates cost a few times the last one."""
_BLOCK_ROWS = 1024, 2**15
_PAGE_ROWS = 2**15
_REFERENCE_ROWS = 2048
_DOUBTFUL, _UNPAIRED = 0.8, 0.2  # Shares of the model's own held-out correlation.
_OUTGROWN = 2
_OF_ONE_SOLVE = ("noise_floor", "n_significant", "shuffled_values")


@dataclass(frozen=True)
class Addition:
    """``views`` are paired, and in the model's columns."""

    views: Mapping[str, View]
    method: Method
    resolve: bool | None


def updating_needs(model: Model) -> Needs:
    """A new solve has a plan of its own. The driver merges the kept samples."""
    dims = max(view["dims"] for view in model.info["views"].values())
    return Needs("update", 4 * 4 * dims * _BLOCK_ROWS[1], 2 * sample_bytes(model))


def updated(job: Job, model: Model, new: Addition) -> tuple[dict[str, Any], Contents] | None:
    """Return the record and the arrays that change, or None if the model has these pairs.

    Tasks must be able to read ``model``.
    """
    info, n_new = model.info, next(iter(new.views.values())).n_rows
    with job.stage("reduce"):
        digest = pairs_digest(job, [*new.views.values()])
    if any(digest == each["digest"] for each in info.get("updates", ())):
        job.warn("An earlier update added these very pairs, so they were not added again.")
        return None
    reduced = _reduced_views(job, model, new.views)
    if _are_all_known(job, model, reduced, n_new):
        return None
    for name, rows in new.views.items():
        own = info["views"][name]
        warn_of_outliers(job, rows, reduced[name], bool(own["cosine"] or own.get("normalize")))
    with job.stage("transform"):
        seen = look_up(job, model, reduced)
    with job.stage("score"):
        agreement = _agreement(seen)
    is_unlike = _judged(job, info, agreement, n_new, insist=bool(new.resolve))
    how = _way(model, new, n_new, is_unlike)
    record = successor(job, model, _OF_ONE_SOLVE if how == "solved" else ())
    if how == "inserted":
        arrays = _by_insertion(job, model, seen, record)
    elif how == "solved":
        assert isinstance(new.method, NCCAMethod)
        arrays = _by_solving(job, model, seen, resolved(job, model, new.method, seen), record)
    else:
        arrays = _by_moments(job, model, seen, record)
    for view, each in seen.items():
        arrays[f"{view}/reference"] = _reference(job, model, view, each)
    entry = {"n_rows": n_new, "how": how, "correlation": agreement, "digest": digest}
    record |= {"n_rows": info["n_rows"] + n_new, "updates": [*info.get("updates", ()), entry]}
    _check_space(job, model, record)
    return record, arrays


def _reduced_views(job: Job, model: Model, views: Mapping[str, View]) -> dict[str, Tall]:
    # Each task reads all of a view's pages, so they are as few as keep every slot busy.
    n_rows, shares = next(iter(views.values())).n_rows, job.runner.resources.slots / len(views)
    blocks = Partition.of_size(n_rows, int(np.clip(-(-n_rows // np.ceil(shares)), *_BLOCK_ROWS)))

    def reduced(at: int) -> Tall:
        name = [*views][at]
        block = partial(_reduced, Mapper.of(model, name).reducer, views[name], blocks)
        return store(job.folder(f"new/{at}"), block, blocks)

    with job.stage("reduce"):
        return dict(zip(views, job.overlap(reduced, range(len(views))), strict=True))


def _are_all_known(job: Job, model: Model, reduced: Mapping[str, Tall], n_new: int) -> bool:
    """Also warn if only some are."""
    with job.stage("reduce"):
        share = known_share(job, model, reduced)
    count, is_exact = round(share * model.info["n_rows"]), model.info["n_rows"] <= _REFERENCE_ROWS
    if count >= n_new and (is_exact or share == 1):
        job.warn("The model has all these pairs already, so they were not added again.")
        return True
    if count:
        job.warn(
            f"{'' if is_exact else 'About '}{min(count, n_new):,} of the {n_new:,} pairs are in "
            "the model already, and now count twice. Give only the new ones."
        )
    return False


def _reduced(reducer: Reducer, view: View, blocks: Partition, index: int) -> np.ndarray:
    return np.concatenate([reducer(rows) for rows in batches(view, *blocks.span(index))])


def _agreement(seen: Mapping[str, Seen]) -> float:
    """Return the views' mean cosine. It is not centred, since a batch may be all of one kind."""
    gram = _gram(*(each["embedding"] for each in seen.values()))
    rank = len(gram) // len(seen)
    traces = np.einsum("uivi->uv", gram.reshape(len(seen), rank, len(seen), rank))
    lengths = np.sqrt(traces.diagonal()).clip(1e-30)
    pairs = combinations(range(len(seen)), 2)
    return float(np.mean([traces[u, v] / lengths[u] / lengths[v] for u, v in pairs]))


def _gram(*talls: Tall) -> np.ndarray:
    found = moments(*talls)
    return np.asarray(found.scatter + found.count * np.outer(found.mean, found.mean))


def _judged(job: Job, info: Mapping[str, Any], found: float, n_new: int, insist: bool) -> bool:
    """Return whether the new pairs agree less than the model's own held-out pairs did."""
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
    return is_unlike


def _way(model: Model, new: Addition, n_new: int, is_unlike: bool) -> str:
    if not any(has_neighbors(model, view) for view in new.views):
        return "refitted"
    if not isinstance(new.method, NCCAMethod):
        return "inserted"
    if "operator/data" in model.arrays.contents:
        if new.resolve is False:
            raise InputError("This model holds S, which only a new solve can extend. Allow one.")
        return "solved"
    pending = 0
    for each in model.info.get("updates", ()):
        pending = pending + each["n_rows"] if each["how"] == "inserted" else 0
    is_due = is_unlike or pending + n_new > _INSERTED_SHARE * (model.info["n_rows"] - pending)
    return "solved" if (is_due if new.resolve is None else new.resolve) else "inserted"


def _by_insertion(job: Job, model: Model, seen: Mapping[str, Seen], record: dict) -> Contents:
    arrays: Contents = {}
    record["search"] = dict(record["search"])
    for view, each in seen.items():
        if has_neighbors(model, view):
            with job.stage("insert"):
                own, cap = inserted(job, model, view, seen)
            arrays |= own
            record["search"][view] = record["search"][view] | {"cap": cap}
        new = each["embedding"] @ model.arrays.read("rotation")
        arrays[f"{view}/embedding"] = _with_new(model, view, new)
    return arrays


def _by_solving(
    job: Job, model: Model, seen: Mapping[str, Seen], learned: Learned, record: dict
) -> Contents:
    gram, unpaired = np.zeros(()), {}
    with job.stage("orient"):
        for view, embedding in learned.embeddings.items():
            old = _with_new(model, view, seen[view]["embedding"] @ model.arrays.read("rotation"))
            blocks = embedding.partition
            gram = gram + _gram(embedding, _joined([(old, 0, blocks.n_rows)], blocks.size(0)))
            unpaired[view] = old, blocks.n_rows, old.partition.n_rows
        rotation, record["alignment"] = procrustes(job, gram)
    record |= learned.info | {"singular_values": learned.values.tolist()}
    arrays = learned.arrays | {"rotation": rotation}
    for view, embedding in learned.embeddings.items():
        parts = [(embedding @ rotation, 0, embedding.partition.n_rows), unpaired[view]]
        arrays[f"{view}/embedding"] = _joined(parts, embedding.partition.size(0))
    return arrays


def _by_moments(job: Job, model: Model, seen: Mapping[str, Seen], record: dict) -> Contents:
    with job.stage("solve"):
        values, maps = relearned(job, model, seen)
    new, gram = Model(model.info, MemoryArrays(maps)), np.zeros(())
    with job.stage("orient"):
        embeddings = {v: rowwise(extension_of(new, v), each.reduced) for v, each in seen.items()}
        for view in seen:
            rows = model.arrays.read(f"{view}/reference")
            both = np.hstack([extension_of(new, view)(rows), Mapper.of(model, view).embed(rows)])
            gram = gram + both.T.astype(np.float64) @ both
        rotation, record["alignment"] = procrustes(job, gram)
    record["singular_values"] = values.tolist()
    arrays: Contents = {**maps, "rotation": rotation}
    for view, embedding in embeddings.items():
        arrays[f"{view}/embedding"] = _with_new(model, view, embedding.stored() @ rotation)
    return arrays


def _with_new(model: Model, view: str, new: Tall) -> Derived:
    """Return the stored embedding, with the new pairs' between the old ones and the unpaired."""
    old = as_tall(model.arrays.contents[f"{view}/embedding"])
    paired, end = min(model.info["n_rows"], old.partition.n_rows), old.partition.n_rows
    parts = [(old, 0, paired), (new, 0, new.partition.n_rows), (old, paired, end)]
    return _joined(parts, old.partition.size(0) if len(old.partition) > 1 else _PAGE_ROWS)


def _joined(parts: Sequence[tuple[Tall, int, int]], block_rows: int) -> Derived:
    """Return ranges of tall arrays one below the other, in float32."""
    blocks = Partition.of_size(sum(stop - start for _, start, stop in parts), block_rows)
    layout = np.dtype(np.float32), parts[0][0].layout[1]
    return Derived(partial(_joined_block, parts, blocks), blocks, layout)


def _joined_block(parts: Sequence[tuple[Tall, int, int]], blocks: Partition, at: int) -> np.ndarray:
    (first, last), pieces = blocks.span(at), []
    for tall, start, stop in parts:
        if (low := start + max(first, 0)) < (high := min(stop, start + last)):
            pieces.append(read_range(tall, low, high))
        first, last = first - (stop - start), last - (stop - start)
    return np.concatenate(pieces, dtype=np.float32)


def _reference(job: Job, model: Model, view: str, seen: Seen) -> np.ndarray:
    """Return a sample for `drift` in which the new rows have their share."""
    old, blocks = model.arrays.read(f"{view}/reference"), seen.reduced.partition
    n_rows = model.info["n_rows"] + blocks.n_rows
    count = round(min(_REFERENCE_ROWS, n_rows) * blocks.n_rows / n_rows)
    with job.stage("orient"):
        parts = job.map(partial(sampled, seen.reduced, count, n_rows), blocks.blocks)  # type: ignore[arg-type]
    kept = np.random.default_rng(n_rows).permutation(len(old))[: _REFERENCE_ROWS - count]
    return np.concatenate([old[np.sort(kept)], *(rows for _, rows in parts)])


def _check_space(job: Job, model: Model, record: Mapping[str, Any]) -> None:
    """Principal axes settle on few rows. What is learned from the pairing does not."""
    first = record["n_rows"] - sum(each["n_rows"] for each in record["updates"])
    is_learned = record["settings"].get("space", "pca") != "pca" or record["method"] == "plcca"
    if is_learned and record["n_rows"] > _OUTGROWN * first:
        job.warn(
            f"The model has {record['n_rows']:,} pairs, and its space was chosen on the first "
            f"{first:,}, which an update keeps. A new fit, with align_to, may do better."
        )
