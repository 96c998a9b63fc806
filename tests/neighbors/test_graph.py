"""Every search, against scikit-learn's brute force."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.neighbors import NearestNeighbors

from ncca_scale.linalg.panel import Panel
from ncca_scale.neighbors import graph as graphs
from ncca_scale.neighbors import nndescent
from ncca_scale.neighbors.base import ids_of, make_keys
from ncca_scale.neighbors.cells import NO_CELL, Reach, nearest_cells
from ncca_scale.neighbors.centroids import probable_cells
from ncca_scale.neighbors.choice import choose, search_needs
from ncca_scale.neighbors.pilot import Pilot, cell_count
from ncca_scale.runtime.plan import Plan
from ncca_scale.runtime.problem import Problem, ViewShape
from ncca_scale.runtime.resources import Resources

K = 10
# One process compiles pynndescent, and runs all that needs it.
descent = pytest.mark.xdist_group("pynndescent")


def data(kind, n=6000):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((n, 24 if kind == "structureless" else 8))
    if kind == "skewed":  # Nine rows in ten are in one tight clump, far from the origin.
        rows[: 9 * n // 10] = 3 + 1e-3 * rows[: 9 * n // 10]
    if kind == "twins":
        rows[::2] = rows[0]
    return rows.astype(np.float32)


def search(job, rows, method, recall=0.95, block_rows=2500):
    n, dims = rows.shape
    problem = Problem(n, (ViewShape(dims, dims, K),), 2, search_needs(method, n, dims, K))
    plan = Plan(problem, job.resources, block_rows)
    panel = Panel(job.folder("rows"), plan.partition)
    for index, (start, stop) in enumerate(plan.partition):
        panel.write(index, rows[start:stop])
    [graph] = graphs.find_neighbors(
        job, plan, [graphs.Request("x", 0, panel, K, method)], recall, 0
    )
    found = np.empty((len(rows), K), int)
    for index in plan.partition.blocks:
        found[ids_of(graph.block(index)["own"])] = ids_of(graph.neighbors(index, K).keys)
    return graph, found


def true_recall(rows, found):
    rows = rows.astype(np.float64)
    last = NearestNeighbors(n_neighbors=K, algorithm="brute").fit(rows).kneighbors(rows)[0][:, -1:]
    return (np.linalg.norm(rows[found] - rows[:, None], axis=2) <= last * (1 + 1e-4)).mean()


@pytest.mark.parametrize("kind", ["structureless", "skewed", "twins"])
@pytest.mark.parametrize("method", ["exact", "scan", pytest.param("nndescent", marks=descent)])
def test_recall_is_met_and_reported_truly(job, method, kind):
    rows = data(kind)
    graph, found = search(job, rows, method)
    recall = true_recall(rows, found)
    assert recall >= (1 if method == "exact" else 0.945)
    assert graph.recall == pytest.approx(recall, abs=0.012)
    assert (found[:, 0] == np.arange(len(rows))).all()
    assert (np.diff(np.sort(found, axis=1), axis=1) > 0).all()
    assert np.bincount(found.ravel()).max() < len(rows) / 8
    assert not job.warnings


def test_dense_regions_get_their_share_of_cells(job):
    sizes = np.diff(search(job, data("skewed"), "scan")[0].pages.cells.offsets)
    assert sizes.max() < 4 * sizes.mean()


@pytest.mark.parametrize(("recall", "met"), [(0.7, True), (0.999, False)])
def test_a_search_that_falls_short_works_harder_and_then_warns(job, monkeypatch, recall, met):
    monkeypatch.setattr(
        graphs, "choose", lambda *args: replace(choose(*args), probes=1, slack=None)
    )
    graph, _ = search(job, data("plain"), "scan", recall)
    assert graph.choice.attempt > 0
    assert (graph.recall >= recall) == met
    assert any("below the target" in message for message in job.warnings) != met


def test_rows_that_pynndescent_leaves_short_are_redone_exactly():
    rows, numbers = data("plain", 200), np.arange(200)
    truth = NearestNeighbors(n_neighbors=K).fit(rows).kneighbors(rows)[1]
    holed = np.where(np.random.default_rng(0).random(truth.shape) < 0.05, -1, truth).astype("i4")
    found = nndescent._keyed(holed, rows, make_keys(numbers, numbers))
    np.testing.assert_array_equal(ids_of(found.keys), truth)


@pytest.mark.parametrize(
    ("n_rows", "probed", "method"),
    [(10**5, 4, "scan"), (10**7, 30, "nndescent"), (25_000, 60, "exact")],
)
def test_auto_counts_operations(n_rows, probed, method):
    probes, homes = np.tile(np.arange(64), (100, 1)), np.full((100, K), probed - 1)
    sizes = np.full(64, n_rows / 64)
    pilot = Pilot("", np.arange(100), np.ones(100), probes, homes, sizes, probes + 1.0)
    plan = Plan(Problem(n_rows, (ViewShape(8, 8, K),), 2), Resources(1, 1, 2**40), n_rows)
    choice = choose("auto", pilot, plan, 0.95)
    assert choice.method == method
    assert f"{probed * n_rows / 64:,.0f}" in choice.reason


def test_two_levels_of_cells_find_nearly_the_nearest():
    rng = np.random.default_rng(0)
    centroids, rows = (rng.standard_normal((n, 5), np.float32) for n in (5000, 500))
    found = probable_cells(rows, centroids, 8)
    truth = NearestNeighbors(n_neighbors=8).fit(centroids).kneighbors(rows)[1]
    assert (truth[:, :, None] == found[:, None]).any(axis=2).mean() > 0.99
    assert (np.diff(np.sort(found.astype(int)), axis=1) > 0).all()


def test_cells_keep_their_size_as_rows_grow():
    assert [round(n / cell_count(n, K)) for n in (10**6, 10**7)] == [400, 400]


def test_slack_saves_probes_at_the_recall_asked_for(job):
    rows = data("plain")
    graph, found = search(job, rows, "scan")
    probes = nearest_cells(
        rows, graph.pages.centroids, Reach(graph.choice.probes, graph.choice.slack)
    )
    counts = (probes != NO_CELL).sum(axis=1)
    assert counts.min() < counts.mean() < graph.choice.probes < counts.max()
    assert true_recall(rows, found) >= 0.945
