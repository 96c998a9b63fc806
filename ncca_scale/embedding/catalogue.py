"""Candidates that are embedded already, searched in this process by inner products."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncca_scale.embedding.driver import Driver, spans
from ncca_scale.embedding.together import evidence_of
from ncca_scale.errors import InputError
from ncca_scale.outputs.stored import open_embedding, origin_of
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.memory import check_driver
from ncca_scale.views import View
from ncca_scale.views.checks import warn_now

_SCORES_AT_ONCE = 2**22
_STRIDE = 64  # One score in so many gives a floor that few others pass.
_CHECKED_BYTES = 2**26


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Candidates that are ready for `match`. A fitted estimator's ``catalogue`` makes one.

    Attributes
    ----------
    vectors : ndarray of float32, of shape (candidates, n_components + 2)
        The inner product of one with a row of ``query_vectors`` is that pair's score.
    ids : ndarray
        Each vector's id, or else the number of its row, from 0.
    model, view : str
        The id of the model that made it, and the candidates' view.
    """

    vectors: np.ndarray
    ids: np.ndarray
    model: str
    view: str


def open_candidates(driver: Driver, source: Any, job: Job | None) -> View:
    """Return stored embeddings of the driver's view, unless they cannot be that."""
    view, origin = open_embedding(source, "the embedded candidates", job)
    info = driver.model.info
    if view.n_columns != info["n_components"]:
        raise InputError(
            f"{view.name} have {view.n_columns:,} columns, and the model has "
            f"{info['n_components']} components. Give what transform returned for them."
        )
    if origin.get("view", driver.view) != driver.view:
        raise InputError(
            f"{view.name} are of view {origin['view']}, not of view {driver.view}. Embed them as "
            "that view, or name theirs as the target."
        )
    related = info["id"], info.get("aligned_to"), *info.get("ancestors", ())
    if origin.get("model", info["id"]) not in related:
        (job.warn if job else warn_now)(
            f"{view.name} were embedded by a model that this one was not made from, so their "
            "coordinates may be others, and the matches arbitrary. Embed them again."
        )
    return view


def report_embedded(driver: Driver, source: Any, job: Job) -> None:
    """With as many columns as components, nothing else tells an embedding from the view's rows."""
    info = driver.model.info
    if driver.schema.n_columns == info["n_components"]:
        origin = origin_of(source)
        if (origin.get("model"), origin.get("view")) == (info["id"], driver.view):
            job.warn("The candidates are embeddings already. Pass embedded=True (--embedded).")


def catalogue_of(driver: Driver, source: Any) -> Catalogue:
    """Rows that have no embedding are left out."""
    view, evidence = open_candidates(driver, source, None), evidence_of(driver.model)
    if (size := 2 * 4 * view.n_rows * (view.n_columns + 2)) > _CHECKED_BYTES:
        check_driver("match", size)
    blocks = Partition.of_size(view.n_rows, 2**16)
    vectors = np.concatenate([evidence.candidate_vectors(view.read(*span)) for span in blocks])
    ids = np.concatenate([ids_in(view, span) for span in blocks])
    if not (usable := ~np.isnan(vectors[:, -2])).all():
        vectors, ids = vectors[usable], ids[usable]
    if not len(vectors):
        raise InputError(f"Every row of {view.name} is NaN. Embed rows that have no gaps.")
    return Catalogue(vectors, ids, driver.model.info["id"], driver.view)


def ids_in(view: View, span: tuple[int, int]) -> np.ndarray:
    return np.array(view.ids.read(*span).tolist(), str) if view.ids else view.input_rows(*span)


def best_matches(
    catalogue: Catalogue, driver: Driver, queries: View, k: int
) -> Iterator[dict[str, np.ndarray]]:
    """Yield blocks as `matches` does."""
    read, evidence = driver.mapped(queries, False), evidence_of(driver.model)
    k, step = min(k, len(catalogue.ids)), max(1, _SCORES_AT_ONCE // len(catalogue.ids))
    for span in spans(queries, None):
        vectors = evidence.query_vectors(read(*span))
        numbers, scores = np.zeros((len(vectors), k), int), np.full((len(vectors), k), np.nan, "f4")
        usable = np.flatnonzero(~np.isnan(vectors[:, -1]))
        for rows in np.split(usable, range(step, len(usable), step)):
            for row, own in zip(rows, vectors[rows] @ catalogue.vectors.T, strict=True):
                numbers[row] = _highest(own, k)
                scores[row] = own[numbers[row]]
        ids = catalogue.ids[numbers]
        ids[np.isnan(scores)] = "" if ids.dtype.kind == "U" else -1
        yield {"queries": ids_in(queries, span), "ids": ids, "scores": scores}


def _highest(scores: np.ndarray, k: int) -> np.ndarray:
    """Return the places of the ``k`` highest, best first. Of equals, the earlier comes first."""
    sample = scores[:: _STRIDE if len(scores) >= _STRIDE * k else 1]
    passed = np.flatnonzero(scores >= np.partition(sample, -k)[-k])
    return passed[np.argsort(-scores[passed], kind="stable")[:k]]
