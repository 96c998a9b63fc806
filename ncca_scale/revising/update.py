"""Adding pairs to a model: which way, and the arrays and the record that come of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.embedding.drift import REFERENCE_ROWS
from ncca_scale.embedding.needs import Needs, sample_bytes
from ncca_scale.errors import InputError
from ncca_scale.fitting.description import Learned, Method, Views
from ncca_scale.fitting.incomplete import Samples
from ncca_scale.fitting.ncca import NCCAMethod
from ncca_scale.fitting.orientation import procrustes
from ncca_scale.fitting.outliers import warn_of_outliers
from ncca_scale.linalg.panel import Derived, Tall, read_range, rowwise, store
from ncca_scale.linalg.sampling import sample_of
from ncca_scale.model import Model
from ncca_scale.model.arrays import Contents, as_tall
from ncca_scale.partition import Partition
from ncca_scale.revising.insertion import Seen, inserted, look_up
from ncca_scale.revising.lineage import successor
from ncca_scale.revising.maps import relearned
from ncca_scale.revising.resolving import solved_again
from ncca_scale.revising.sampling import merged_sample
from ncca_scale.revising.vetting import (
    are_all_known,
    gram_of,
    judged,
    n_pairs,
    pairs_digest,
)
from ncca_scale.runtime.job import Job
from ncca_scale.stages.base import through
from ncca_scale.stages.chain import Chain
from ncca_scale.stages.listing import array_names, chain_of, entries_of, listed
from ncca_scale.views import View

Changes = tuple[dict[str, Chain], dict[str, Any]]
"""The new chains, and other arrays that change."""

_INSERTED_SHARE = 0.25
"""Of the pairs of the last solve. So the solves of many updates cost a few times the last one."""
_BLOCK_ROWS = 1024, 2**15
_PAGE_ROWS = 2**15
_OUTGROWN = 2
_OF_ONE_SOLVE = ("noise_floor", "shuffled_values")


@dataclass(frozen=True)
class Addition:
    """``views`` are in the model's columns, and paired unless there are ``samples``."""

    views: Views
    method: Method
    resolve: bool | None
    samples: Samples | None = None

    @property
    def n_rows(self) -> int:
        return self.samples.count if self.samples else next(iter(self.views.values())).n_rows

    @property
    def pairs(self) -> Views:
        """The samples that have every view, unless those are very few."""
        if self.samples is None:
            return self.views
        return self.samples.leading if self.samples.is_paired else {}


def updating_needs(model: Model) -> Needs:
    """A new solve has a plan of its own. The driver merges the kept samples."""
    dims = max(view["dims"] for view in model.info["views"].values())
    return Needs("update", 4 * 4 * dims * _BLOCK_ROWS[1], 2 * sample_bytes(model))


def updated(
    job: Job, model: Model, portable: Model, new: Addition
) -> tuple[dict[str, Any], Contents]:
    """Return the new record and arrays. ``portable`` is the model in a form that tasks can read."""
    info, unchanged = model.info, (model.info, model.arrays.contents)
    with job.stage("reduce"):
        parts = [[view] for view in new.views.values()] if new.samples else [[*new.views.values()]]
        digest = "-".join(pairs_digest(job, views) for views in parts)
    if any(digest == each["digest"] for each in info.get("updates", ())):
        job.warn("An earlier update added these very pairs, so they were not added again.")
        return unchanged
    seen = _seen(job, portable, new.views)
    pairs = _seen(job.at(job.folder("pairs")), portable, new.pairs) if new.samples else seen
    if pairs and are_all_known(job, model, pairs):
        return unchanged
    for name, rows in new.views.items():
        own = info["views"][name]
        warn_of_outliers(job, rows, seen[name].reduced, bool(own["cosine"] or own.get("normalize")))
    agreement, is_unlike = judged(job, info, pairs, bool(new.resolve)) if pairs else (None, False)

    how, members = _how(model, new, is_unlike), _members(model, new)
    n_new = n_pairs(pairs) if how == "refitted" else new.n_rows
    record = successor(job, model, _OF_ONE_SOLVE if how == "solved" else ())
    record["n_rows"] = info["n_rows"] + n_new
    if how == "inserted":
        chains, arrays = _by_insertion(job, portable, seen, record)
    elif how == "solved":
        assert isinstance(new.method, NCCAMethod)
        learned = solved_again(job, portable, new.method, seen, record["n_rows"], members)
        chains, arrays = _by_solving(job, portable, seen, learned, record)
    else:
        chains, arrays = _by_moments(job, portable, seen, pairs, record)
    arrays |= {f"{view}/samples": numbers for view, numbers in members.items()}
    if pairs:
        arrays |= _references(job, model, pairs) | merged_sample(job, model, new.pairs)
    entry = {"n_rows": n_new, "how": how, "correlation": agreement, "digest": digest}
    record["updates"] = [*info.get("updates", ()), entry]
    _check_space(job, model, record)

    record["chains"], contents = listed(chains)
    replaced = array_names(entry for view in chains for entry in entries_of(model, view))
    kept = {name: array for name, array in model.arrays.contents.items() if name not in replaced}
    return record, kept | arrays | contents


def _members(model: Model, new: Addition) -> dict[str, np.ndarray]:
    """Return the samples of each view's rows, old and new; nothing if all have every view."""
    stored = {v: model.arrays.read(f"{v}/samples") for v in new.views if _lacks_views(model, v)}
    if not (stored or new.samples):
        return {}
    n_old = max([model.info["n_rows"], *(int(each[-1]) + 1 for each in stored.values())])
    more = {v: new.samples.numbers(v) if new.samples else np.arange(new.n_rows) for v in new.views}
    return {v: np.append(stored.get(v, np.arange(n_old)), n_old + more[v]) for v in new.views}


def _lacks_views(model: Model, view: str) -> bool:
    return f"{view}/samples" in model.arrays.contents


def _seen(job: Job, model: Model, views: Views) -> dict[str, Seen]:
    # Each task reads all of a view's pages, so they are as few as keep every slot busy.
    shares = np.ceil(job.resources.slots / max(1, len(views)))
    reduced = {}
    with job.stage("reduce"):
        for at, (name, view) in enumerate(views.items()):
            size = int(np.clip(-(-view.n_rows // shares), *_BLOCK_ROWS))
            blocks = Partition.of_size(view.n_rows, size)
            block = partial(_reduced, chain_of(model, name), view, blocks)
            reduced[name] = store(job, job.folder(f"new/{at}"), block, blocks)
    with job.stage("transform"):
        return look_up(job, model, reduced)


def _reduced(chain: Chain, view: View, blocks: Partition, index: int) -> np.ndarray:
    return chain.reduce_span(view, blocks.span(index))


def _how(model: Model, new: Addition, is_unlike: bool) -> str:
    if not any(chain_of(model, view).smoother for view in new.views):
        if not new.pairs:
            raise InputError("A map learns only from samples that have every view. Give more.")
        return "refitted"
    if not isinstance(new.method, NCCAMethod):
        return "inserted"
    if new.samples or "operator/data" in model.arrays.contents:
        if new.resolve is False:
            raise InputError(
                "Only a new solve can add samples that lack a view, or extend a stored S. "
                "Allow one."
            )
        return "solved"
    pending = 0
    for each in model.info.get("updates", ()):
        pending = pending + each["n_rows"] if each["how"] == "inserted" else 0
    is_due = is_unlike or pending + new.n_rows > _INSERTED_SHARE * (model.info["n_rows"] - pending)
    return "solved" if (is_due if new.resolve is None else new.resolve) else "inserted"


def _by_insertion(job: Job, model: Model, seen: Mapping[str, Seen], record: dict) -> Changes:
    chains, arrays, rotation = {}, {}, model.arrays.read("rotation")
    record["search"], values = dict(record["search"]), np.array(record["singular_values"])
    for view, each in seen.items():
        chains[view] = old = chain_of(model, view)
        if old.smoother:
            with job.stage("insert"):
                smoother = inserted(job, old.smoother, values, view, seen)
            chains[view] = Chain.of(old.reducer, (*old.learned[:-1], smoother), rotation)
            record["search"][view] = smoother.search
        arrays[f"{view}/embedding"] = _with_new(model, view, each["embedding"] @ rotation)
    return chains, arrays


def _by_solving(
    job: Job, model: Model, seen: Mapping[str, Seen], learned: Learned, record: dict
) -> Changes:
    gram, unpaired = np.zeros(()), {}
    with job.stage("orient"):
        for view, embedding in learned.embeddings.items():
            old = _with_new(model, view, seen[view]["embedding"] @ model.arrays.read("rotation"))
            blocks = embedding.partition
            gram = gram + gram_of(
                job, embedding, _joined([(old, 0, blocks.n_rows)], blocks.size(0))
            )
            unpaired[view] = old, blocks.n_rows, old.partition.n_rows
        rotation, record["alignment"] = procrustes(job, gram)
    record |= learned.info | {"singular_values": learned.values.tolist()}
    arrays = dict(learned.arrays)
    for view, embedding in learned.embeddings.items():
        parts = [(embedding @ rotation, 0, embedding.partition.n_rows), unpaired[view]]
        arrays[f"{view}/embedding"] = _joined(parts, embedding.partition.size(0))
    return _chains(model, learned, rotation), arrays


def _by_moments(
    job: Job, model: Model, seen: Mapping[str, Seen], pairs: Mapping[str, Seen], record: dict
) -> Changes:
    with job.stage("solve"):
        learned, gram = relearned(job, model, pairs), np.zeros(())
    for view, stages in learned.stages.items():
        rows = model.arrays.read(f"{view}/reference")
        both = np.hstack([through(stages, rows), chain_of(model, view).embed(rows)])
        gram = gram + both.T.astype(np.float64) @ both
    rotation, record["alignment"] = procrustes(job, gram)
    record["singular_values"], arrays = learned.values.tolist(), {}
    with job.stage("orient"):
        for view, stages in learned.stages.items():
            embedding = rowwise(through, stages, seen[view].reduced).stored(job)
            arrays[f"{view}/embedding"] = _with_new(model, view, embedding @ rotation)
    return _chains(model, learned, rotation), arrays


def _chains(model: Model, learned: Learned, rotation: np.ndarray) -> dict[str, Chain]:
    views = learned.stages.items()
    return {v: Chain.of(chain_of(model, v).reducer, stages, rotation) for v, stages in views}


def _with_new(model: Model, view: str, new: Tall) -> Derived:
    """Return the stored embedding, with the new pairs' between the old ones and the unpaired."""
    old = as_tall(model.arrays.contents[f"{view}/embedding"])
    end = old.partition.n_rows
    paired = end if _lacks_views(model, view) else model.info["n_rows"]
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


def _references(job: Job, model: Model, pairs: Mapping[str, Seen]) -> dict[str, np.ndarray]:
    """Return samples for `drift` in which the new rows have their share."""
    n_rows, references = model.info["n_rows"] + n_pairs(pairs), {}
    count = round(min(REFERENCE_ROWS, n_rows) * n_pairs(pairs) / n_rows)
    with job.stage("orient"):
        added = sample_of(job, [each.reduced for each in pairs.values()], count, n_rows)
    for view, rows in zip(pairs, added, strict=True):
        old = model.arrays.read(f"{view}/reference")
        kept = np.random.default_rng(n_rows).permutation(len(old))[: REFERENCE_ROWS - count]
        references[f"{view}/reference"] = np.concatenate([old[np.sort(kept)], rows])
    return references


def _check_space(job: Job, model: Model, record: Mapping[str, Any]) -> None:
    """Principal axes settle on few rows. What is learned from the pairing does not."""
    first = record["n_rows"] - sum(each["n_rows"] for each in record["updates"])
    is_learned = record["settings"].get("space", "pca") != "pca" or record["method"] == "plcca"
    if is_learned and record["n_rows"] > _OUTGROWN * first:
        job.warn(
            f"The model has {record['n_rows']:,} pairs, and its space was chosen on the first "
            f"{first:,}, which an update keeps. A new fit, with align_to, may do better."
        )
