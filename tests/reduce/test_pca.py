"""The streamed reduction against scikit-learn's PCA."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA
from sklearn.preprocessing import normalize, scale

from ncca_scale.partition import Partition
from ncca_scale.reduce import pca, randomized
from ncca_scale.reduce.pca import Reduction, reduce_view
from ncca_scale.views import memory_view
from tests.dense import assert_same_columns


def reduced(job, rows, reduction):
    n = rows.shape[0]
    result = reduce_view(
        job, "x", memory_view(rows, "x"), reduction, Partition.of_size(n, n // 10 + 1), 0
    )
    return result.rows.read(0, n)


def principal(rows, dims):
    scores = PCA(dims, svd_solver="full").fit_transform(rows)
    return scores / np.sqrt(np.square(scores).sum(axis=1).mean())


def spread(n, width):
    return np.random.default_rng(0).standard_normal((n, width)) * 0.8 ** np.arange(width)


@pytest.mark.parametrize(
    ("n", "dtype", "mean"), [(500, "f8", 1e10), (21_000, "f4", 1e4), (21_000, "i8", 1e12)]
)
def test_a_huge_mean_costs_no_accuracy(job, n, dtype, mean):
    rows = (100 * spread(n, 12) + mean).astype(dtype)
    assert_same_columns(
        reduced(job, rows, Reduction(5)), principal(rows.astype("f8") - mean, 5), 1e-4
    )


@pytest.mark.parametrize(
    ("options", "prepare"), [({"standardize": True}, scale), ({"cosine": True}, normalize)]
)
def test_standardize_and_cosine(job, options, prepare):
    rows = spread(200, 6) + 1
    np.testing.assert_allclose(
        pdist(reduced(job, rows, Reduction(6, **options))),
        pdist(principal(prepare(rows), 6)),
        atol=1e-5,
    )


def test_no_more_dimensions_than_the_rank(job):
    rows = spread(200, 3) @ np.random.default_rng(1).standard_normal((3, 40))
    assert reduced(job, rows, Reduction(40)).shape == (200, 3)


def counts():
    rng = np.random.default_rng(0)
    topics = sparse.random_array((4, 3000), density=0.05, random_state=rng).toarray()
    topics *= np.c_[[40, 30, 20, 10]]
    return rng.poisson(topics[rng.integers(4, size=300)] + 0.01).astype("f4")


def test_a_wide_sparse_view_is_never_made_dense(job, monkeypatch):
    rows = counts()
    monkeypatch.setattr(sparse.csr_array, "toarray", None)
    assert_same_columns(
        reduced(job, sparse.csr_array(rows), Reduction(3)), principal(rows, 3), 1e-3
    )


@pytest.mark.parametrize(("mean", "compiled"), [(0, True), (1e6, False)])
def test_many_sparse_rows_use_float32_only_where_it_is_safe(job, monkeypatch, mean, compiled):
    monkeypatch.setattr(pca, "SMALL_ROWS", 100)
    calls, product = [], randomized.add_product
    monkeypatch.setattr(
        randomized, "add_product", lambda *a, **k: calls.append(1) or product(*a, **k)
    )
    rows = counts().astype("f8")
    rows[:, 0] += mean
    assert_same_columns(
        reduced(job, sparse.csr_array(rows), Reduction(3)), principal(rows, 3), 1e-3
    )
    assert bool(calls) == compiled


def tall(kind):
    rows = spread(200_000, 12).astype("f4") + np.float32(1000)
    if kind == "sorted":
        return rows[np.argsort(rows[:, 1])]
    if kind == "rare cluster":  # Between two of the sampled runs, in a direction of its own.
        rows[101_000:101_100, -1] += 30
    return rows


@pytest.mark.parametrize(
    ("kind", "passes"), [("plain", 1.2), ("sorted", 1.2), ("rare cluster", 3.2)]
)
def test_a_tall_view_is_read_once_unless_the_sample_misleads(job, kind, passes):
    rows, counts = tall(kind), []
    plain = memory_view(rows, "x")
    view = replace(plain, chunk_rows=2048, reader=lambda a, b: counts.append(b - a) or rows[a:b])
    result = reduce_view(job, "x", view, Reduction(5), Partition.of_size(len(rows), 8192), 0)
    found, best = result.rows.read(0, len(rows)), PCA(5).fit(rows.astype("f8"))
    axes = np.linalg.qr(result.reducer.projection)[0]
    assert (rows.astype("f8") @ axes).var(axis=0).sum() > 0.999 * best.explained_variance_.sum()
    assert np.square(found).sum(axis=1).mean() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(found[:100], result.reducer(rows[:100]), atol=1e-5)
    assert sum(counts) / len(rows) == pytest.approx(passes, abs=0.05)
