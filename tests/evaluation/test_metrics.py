import numpy as np
import pytest
from scipy.linalg import subspace_angles
from scipy.spatial.distance import cdist
from scipy.stats import norm
from sklearn.datasets import make_circles

from ncca_scale.errors import InputError, NCCAWarning
from ncca_scale.evaluation import (
    clustering_accuracy,
    metrics,
    retrieval,
    svm_error,
    total_correlation,
)


def correlated(n_rows, correlations, seed=0):
    f, noise = np.random.default_rng(seed).standard_normal((2, n_rows, len(correlations)))
    return f, f * correlations + noise * np.sqrt(1 - np.square(correlations))


def test_total_correlation_sums_the_cosines_of_the_principal_angles():
    f, g = correlated(300, [0.9, 0.5, 0.1])
    expected = np.cos(subspace_angles(f - f.mean(0), g - g.mean(0))).sum()
    mixing = np.random.default_rng(1).standard_normal((3, 3)) * [1e-9, 1, 1e9]
    assert total_correlation(f @ mixing, g + 100) == pytest.approx(expected)


def test_repeated_and_constant_components_add_nothing():
    f, g = correlated(300, [0.8])
    padded = [np.column_stack([v, 3 * v, np.full(300, 0.1)]).astype("f4") for v in (f, g)]
    assert total_correlation(*padded) == pytest.approx(np.corrcoef(f.T, g.T)[0, 1], abs=1e-5)
    assert total_correlation(np.ones(300), g) == 0


def test_a_cca_fitted_on_other_rows_finds_nothing_in_noise():
    f, g = correlated(400, np.zeros(20))
    assert total_correlation(f, g) > 3
    assert abs(total_correlation(f, g, train=correlated(400, np.zeros(20), seed=1))) < 0.7
    held_out = total_correlation(
        *correlated(9000, [0.9, 0.5]), train=correlated(900, [0.9, 0.5], 1)
    )
    assert held_out == pytest.approx(1.4, abs=0.03)


def test_spectral_clustering_follows_rings_that_kmeans_cuts():
    rings, labels = make_circles(400, noise=0.03, factor=0.4, random_state=0)
    assert clustering_accuracy(rings, labels, n_neighbors=10) == 1
    assert clustering_accuracy(rings, labels, method="kmeans") < 0.6


def test_each_label_is_matched_to_one_cluster():
    points = np.repeat([0.0, 10.0], [5, 5]) + np.linspace(0, 0.1, 10)
    # Both clusters are mostly "a": a majority vote would give 0.7.
    assert clustering_accuracy(points, list("aaaabaaabb"), method="kmeans") == 0.6


def test_a_shattered_graph_is_reported():
    points = np.repeat(np.arange(8.0), 5) + np.linspace(0, 0.01, 40)
    with pytest.warns(NCCAWarning, match="8 pieces"):
        clustering_accuracy(points, points > 3.5, n_neighbors=3)


def test_svm_error_reaches_the_bayes_rate_of_two_gaussians():
    labels = np.tile(["left", "right"], 10_000)
    train, test = np.random.default_rng(0).standard_normal((2, 20_000, 2))
    shift = np.where(labels == "left", -1, 1)[:, None] * [1, 0]
    error = svm_error(train + shift, labels, test + shift, labels)
    assert error == pytest.approx(norm.cdf(-1), abs=0.01)


def test_svm_sees_only_its_share_of_the_labels():
    rows, labels = np.eye(100), np.arange(100) % 2  # A row's class can only be memorised.
    assert svm_error(rows, labels, rows, labels, label_fraction=1) == 0
    assert svm_error(rows, labels, rows, labels) == pytest.approx(0.45)


def test_retrieval_agrees_with_sorting_all_distances(monkeypatch):
    monkeypatch.setattr(metrics, "_SIMILARITIES_AT_ONCE", 7000)
    f, g = correlated(200, [0.9] * 5)
    ranks = 1 + cdist(f, g, "cosine").argsort(axis=1).argsort(axis=1).diagonal()
    expected = {f"recall@{k}": np.mean(ranks <= k) for k in (1, 10)}
    assert retrieval(f, g) == expected | {"median_rank": np.median(ranks)}


def test_a_collapsed_embedding_retrieves_at_chance():
    same = np.ones((50, 3))
    assert retrieval(same, same, k=5) == pytest.approx({"recall@5": 0.1, "median_rank": 25.5})


ROWS, LABELS = np.arange(20.0).reshape(10, 2), np.arange(10) % 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: total_correlation(ROWS, ROWS[1:]), "10 rows and g has 9"),
        (lambda: total_correlation(ROWS[:4], ROWS[:4]), "by chance"),
        (lambda: total_correlation(np.where(ROWS == 7, np.nan, ROWS), ROWS), "row 3, column 1"),
        (lambda: retrieval([["a"]], [["b"]]), "real numbers"),
        (lambda: retrieval([], []), "shape"),
        (lambda: retrieval(ROWS, ROWS[:, :1]), "1 components where 2"),
        (lambda: retrieval(ROWS, ROWS, k=0), "positive whole"),
        (lambda: clustering_accuracy(ROWS, LABELS[1:]), "each of 10 rows"),
        (lambda: clustering_accuracy(ROWS, np.zeros(10)), "two classes"),
        (lambda: clustering_accuracy(ROWS, [*"ababababa", None]), "missing in row 9"),
        (lambda: clustering_accuracy(ROWS, LABELS, method="ward"), "'spectral' or 'kmeans'"),
        (lambda: svm_error(ROWS, LABELS, ROWS, LABELS.astype(str)), "both are numbers"),
        (lambda: svm_error(ROWS, LABELS, ROWS, LABELS, label_fraction=10), "at most 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
