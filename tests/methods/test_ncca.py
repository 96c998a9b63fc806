"""NCCA against a dense calculation, and against answers known in closed form."""

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermeval
from scipy import sparse
from scipy.stats import spearmanr
from sklearn.base import clone

from ncca_scale import NCCA, PLCCA, NCCAWarning
from ncca_scale.datasets import make_gaussian, make_spiral
from ncca_scale.linalg.tolerances import Tolerances
from ncca_scale.runtime import engine
from ncca_scale.runtime.resources import Resources
from tests.dense import DenseNCCA, assert_same_columns, curved_pairs, in_blocks

X, Y = curved_pairs(500)
NEW = curved_pairs(80, seed=1)


def assert_matches(model, truth, tolerance=3e-3):
    np.testing.assert_allclose(model.singular_values_, truth.values, atol=1e-4)
    assert_same_columns(
        np.vstack([model.embedding_x_, model.embedding_y_]),
        np.vstack([truth.F, truth.G]),
        tolerance,
    )
    assert_same_columns(model.transform(NEW[0]), truth.transform(NEW[0], 0), tolerance)
    assert_same_columns(model.transform_y(NEW[1]), truth.transform(NEW[1], 1), tolerance)


@pytest.mark.parametrize("block_rows", [None, 180])
@pytest.mark.parametrize("operator", ["factored", "assembled"])
@pytest.mark.parametrize("balance", [True, False])
def test_matches_a_dense_calculation(balance, operator, block_rows):
    model = in_blocks(NCCA(4, (20, 15), (0.5, 0.3), balance=balance, operator=operator), block_rows)
    assert_matches(model.fit(X, Y), DenseNCCA(X, Y, 4, (20, 15), (0.5, 0.3), balance))
    np.testing.assert_allclose(model.transform(X), model.embedding_x_, atol=1e-5)
    np.testing.assert_allclose(model.transform_y(Y), model.embedding_y_, atol=1e-5)
    assert model.info_["converged"]


def test_a_cluster_gives_the_same_answer(client):
    assert_matches(in_blocks(NCCA(3), 260).fit(X, Y), DenseNCCA(X, Y, 3))


@pytest.mark.parametrize("operator", ["factored", "assembled"])
def test_the_float32_path_gives_the_same_answer_at_its_own_tolerances(monkeypatch, operator):
    monkeypatch.setattr("ncca_scale.runtime.plan.SMALL_ROWS", 100)
    model = in_blocks(NCCA(4, operator=operator), 180).fit(X, Y)
    assert model.info_["search"]["x"]["compiled"]
    assert_matches(model, DenseNCCA(X, Y, 4), 6e-3)


@pytest.mark.xdist_group("pynndescent")
def test_a_whole_fit_with_pynndescent():
    x, y = curved_pairs(2100)  # Fewer rows would be searched exactly.
    model, truth = NCCA(3, search="nndescent", recall=0.999).fit(x, y), DenseNCCA(x, y, 3)
    assert [search["method"] for search in model.info_["search"].values()] == ["nndescent"] * 2
    assert_matches(model, truth, 6e-3)


def test_a_whole_fit_with_more_than_64_pages():
    model, truth = (
        in_blocks(PLCCA(2, n_neighbors=5, search="scan", recall=1), 3),
        PLCCA(2, n_neighbors=5).fit(X[:200], Y[:200]),
    )
    model.fit(X[:200], Y[:200])
    assert model.info_["search"]["y"]["cells"] > 1
    np.testing.assert_allclose(model.singular_values_, truth.singular_values_, atol=1e-5)
    np.testing.assert_allclose(model.embedding_y_, truth.embedding_y_, atol=1e-4)
    np.testing.assert_allclose(model.transform_y(NEW[1]), truth.transform_y(NEW[1]), atol=1e-4)


def test_adaptive_bandwidth():
    assert_matches(NCCA(3, bandwidth="adaptive").fit(X, Y), DenseNCCA(X, Y, 3, h=["adaptive"] * 2))


@pytest.mark.parametrize("operator", ["factored", "assembled"])
def test_unpaired_rows_add_rows_and_columns_to_s(operator):
    more_x, more_y = curved_pairs(130, seed=2)[0], curved_pairs(40, seed=3)[1]
    model = in_blocks(NCCA(3, operator=operator), 260).fit(
        X, Y, unpaired_x=more_x, unpaired_y=more_y
    )
    assert_matches(model, DenseNCCA(X, Y, 3, more_x=more_x, more_y=more_y))


def test_the_assembled_operator_can_be_read_in_row_blocks(monkeypatch):
    monkeypatch.setattr("ncca_scale.linalg.assemble.operator_block_entries", lambda plan: 100_000)
    model = in_blocks(NCCA(2, keep_operator=True), 260).fit(X, Y)
    S = sparse.vstack(list(model.operator_blocks())).toarray()
    np.testing.assert_allclose(S, DenseNCCA(X, Y, 2).S, atol=1e-4)
    with pytest.raises(ValueError, match="keep_operator"):
        next(NCCA(2).fit(X, Y).operator_blocks())


def test_a_gaussian_gives_hermite_polynomials_and_powers_of_rho():
    x, y = make_gaussian(30_000, correlation=0.8)
    model = NCCA(3, n_neighbors=200).fit(x, y)
    # Smoothing lowers each value, and the more so the faster its function varies.
    shortfall = 0.8 ** np.arange(1, 4) - model.singular_values_
    assert (shortfall > 0).all()
    assert (shortfall < [0.006, 0.02, 0.05]).all()
    grid = np.linspace(-2.2, 2.2, 200)
    for degree, column in enumerate(model.transform(grid).T, 1):
        agreement = abs(np.corrcoef(column, hermeval(grid, np.eye(4)[degree]))[0, 1])
        assert agreement > (0.998, 0.988, 0.95)[degree - 1]


def test_crowded_values_are_separated_on_a_large_spiral():
    spiral, strip, position = make_spiral(50_000)
    model = NCCA().fit(spiral, strip)
    assert abs(spearmanr(model.embedding_x_[:, 0], position).statistic) > 0.99
    assert model.info_["converged"]


def test_a_row_does_not_depend_on_its_batch():
    model = NCCA(3, search="scan").fit(X, Y)
    alone = np.vstack([model.transform(row[None]) for row in NEW[0]])
    np.testing.assert_allclose(model.transform(NEW[0]), alone, atol=1e-6)


def test_signs_do_not_depend_on_the_seed():
    first, second = (NCCA(3, random_state=seed).fit(X, Y) for seed in (0, 1))
    np.testing.assert_allclose(first.embedding_y_, second.embedding_y_, atol=1e-2)


def test_stopping_early_is_not_silent(monkeypatch):
    monkeypatch.setattr("ncca_scale.fitting.ncca.THOROUGH", Tolerances(1e-4, 1, 1e-5, 2))
    with pytest.warns(NCCAWarning) as caught:
        model = NCCA(3).fit(X, Y)
    messages = " ".join(str(each.message) for each in caught)
    assert "Balancing did not converge" in messages
    assert "SVD did not converge" in messages
    assert not model.info_["converged"]


def test_a_disconnected_graph_is_reported_with_its_sizes():
    shift = 50.0 * (np.arange(500) % 5 == 0)[:, None]
    with pytest.warns(NCCAWarning, match="2 components, of sizes 400, 100"):
        model = in_blocks(NCCA(2), 180).fit(X + shift, Y + shift)
    assert model.singular_values_[0] == pytest.approx(1, abs=1e-6)
    assert abs(np.corrcoef(model.embedding_x_[:, 0], shift[:, 0])[0, 1]) > 0.999


def test_the_order_of_threads_changes_nothing_and_the_cubic_is_right(monkeypatch):
    monkeypatch.setattr("ncca_scale.runtime.plan.SMALL_ROWS", 100)
    monkeypatch.setattr("ncca_scale.runtime.plan.MIN_BLOCK_ROWS", 120)
    monkeypatch.setattr(engine, "in_process_resources", lambda: Resources(1, 2, 2**32))
    model = NCCA(30, 8, check=False)
    assert model._plan_for(X, Y).n_blocks == 2
    first, second = (clone(model).fit(X, Y) for _ in range(2))
    np.testing.assert_array_equal(first.embedding_x_, second.embedding_x_)
    np.testing.assert_allclose(
        first.singular_values_, DenseNCCA(X, Y, 30, (8, 8)).values, atol=2e-3
    )


def test_components_that_go_through_in_strips_are_the_same():
    whole, strips = (in_blocks(NCCA(40, 8, check=False), rows).fit(X, Y) for rows in (None, 100))
    np.testing.assert_allclose(strips.singular_values_, whole.singular_values_, atol=1e-6)
    np.testing.assert_allclose(strips.transform(X), whole.transform(X), atol=0.02)
    np.testing.assert_allclose(strips.embedding_y_, strips.transform_y(Y), atol=1e-4)
