"""Each row's best partners among candidates of another view, by an exact search, page by page."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ncca_scale.embedding.catalogue import ids_in
from ncca_scale.embedding.driver import Driver, spans
from ncca_scale.embedding.needs import Needs
from ncca_scale.embedding.together import evidence_of
from ncca_scale.kernels import EMPTY
from ncca_scale.methods.pairs import Evidence
from ncca_scale.neighbors.base import Neighbors, Page, ids_of, make_keys
from ncca_scale.neighbors.scan import Scan
from ncca_scale.partition import Partition, group_by
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import open_block, write_block
from ncca_scale.views import View

_COMPILED_PAIRS = 10**8
_FOUND_AT_ONCE = 2**18

MATCHING = Needs("match", task=256 * _FOUND_AT_ONCE, driver=256 * _FOUND_AT_ONCE)

Side = tuple[Driver, View]
Reader = Callable[[int, int], np.ndarray]


def matches(
    job: Job, asking: Side, offered: tuple[Driver | None, View], k: int
) -> Iterator[dict[str, np.ndarray]]:
    """Yield blocks of the ``queries``, their best candidates' ``ids``, and those's ``scores``.

    Rows without ids go by their numbers. A query with a gap has scores of NaN. Candidates
    that have no driver are embedded already.
    """
    (driver, queries), (other, candidates) = asking, offered
    evidence, remote, resources = evidence_of(driver.model), job.is_remote, job.resources
    pages, folder = spans(candidates, resources, len(evidence.correlations)), job.folder("match")
    with job.stage("transform"):
        embedded = other.mapped(candidates, remote) if other else candidates.read
        job.map(partial(_embed, embedded, candidates, evidence, folder), enumerate(pages))
    size = min(spans(queries, resources).size(0), max(1, _FOUND_AT_ONCE // k))
    blocks = Partition.of_size(queries.n_rows, size)
    scan = Scan(compiled=queries.n_rows * candidates.n_rows > _COMPILED_PAIRS)
    with job.stage("match"):
        read = driver.mapped(queries, remote)
        job.map(
            partial(_search, read, queries, evidence, folder, pages, scan, k), enumerate(blocks)
        )
    return (open_block(f"{folder}/found-{index}").read_all() for index in blocks.blocks)


def _embed(
    read: Reader, view: View, evidence: Evidence, folder: str, task: tuple[int, tuple[int, int]]
) -> None:
    index, span = task
    rows, numbers = evidence.candidates(read(*span)), np.arange(*span)
    usable = ~np.isnan(rows[:, 0])
    arrays = {"rows": rows[usable], "keys": make_keys(numbers, numbers)[usable]}
    write_block(f"{folder}/{index}", arrays | {"ids": ids_in(view, span)})


def _search(
    read: Reader,
    view: View,
    evidence: Evidence,
    folder: str,
    pages: Partition,
    scan: Scan,
    k: int,
    task: tuple[int, tuple[int, int]],
) -> None:
    index, span = task
    f = read(*span)
    points, found = evidence.queries(np.nan_to_num(f)), Neighbors.empty(len(f), k)
    for page in (open_block(f"{folder}/{at}") for at in pages.blocks):
        if len(keys := page["keys"]):
            scan.improve(
                found, points, np.zeros((len(f), 1), np.uint16), Page.whole(page["rows"], keys)
            )
    scores = evidence.scores(f, found.distances)
    scores[found.keys == EMPTY] = np.nan
    numbers = np.where(np.isnan(scores), 0, ids_of(found.keys)).ravel()
    groups = [*group_by(pages.block_of(numbers))]
    names = np.concatenate(
        [open_block(f"{folder}/{at}")["ids"][numbers[own] - pages.bounds[at]] for at, own in groups]
    )
    ids = names[np.argsort(np.concatenate([own for _, own in groups]))].reshape(scores.shape)
    ids[np.isnan(scores)] = "" if ids.dtype.kind == "U" else -1
    write_block(
        f"{folder}/found-{index}", {"queries": ids_in(view, span), "ids": ids, "scores": scores}
    )
