"""Loadings and importance, on planted columns."""

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from ncca_scale import CCA, NCCA
from ncca_scale.embedding import driver
from tests.dense import curved_pairs

X, Y = curved_pairs(600)


def correlations(columns, embedding):
    return np.corrcoef(columns.T, embedding.T)[: columns.shape[1], columns.shape[1] :]


def planted(n_rows, seed):
    """Of view x, one column acts linearly, one only by its size, and two not at all."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.uniform(-1, 1, (n_rows, 4)), columns=["noise", "line", "bowl", "more"])
    return x, np.c_[x.line, 2 * x.bowl**2] + 0.05 * rng.normal(size=(n_rows, 2))


def test_loadings_are_correlations(any_model):
    for view, rows in (("x", X), ("y", Y)):
        expected = correlations(rows, any_model.transform(rows, view=view))
        np.testing.assert_allclose(any_model.loadings(view), expected, atol=1e-4)


def test_loadings_of_given_rows_are_streamed(tmp_path, client, monkeypatch):
    monkeypatch.setattr(driver, "_MOST_ROWS", 128)
    x = np.c_[X + 1e6, np.ones(600)][np.argsort(X[:, 0])]
    model = CCA(2, work_dir=tmp_path).fit(x, Y[np.argsort(X[:, 0])])
    found = model.loadings("x", zarr.create_array(tmp_path / "x.zarr", data=x, chunks=(100, 5)))
    np.testing.assert_allclose(found[:4], correlations(x[:, :4], model.transform(x)), atol=1e-6)
    assert not found.iloc[4].any()


def test_loadings_of_sparse_counts_are_those_of_their_logarithms():
    counts = np.random.default_rng(0).poisson(np.exp(np.tile(X, 3)))
    model = CCA(2, normalize=("log", None)).fit(sparse.csr_array(counts), Y)
    logs = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(
        model.loadings(), correlations(logs, model.transform(counts)), atol=1e-5
    )


def test_importance_finds_the_column_that_loadings_miss():
    model = NCCA(2, bandwidth="adaptive").fit(*planted(1500, 0))
    largest, found = model.loadings().abs().max(axis=1), model.importance(*planted(500, 1))
    assert largest["line"] > 0.9 > 0.15 > largest.drop("line").max()
    assert found[["line", "bowl"]].min() > 0.7 > 0.05 > found[["noise", "more"]].abs().max()
    assert model.importance(*planted(500, 1), view="y").min() > 0.7


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_importance_of_normalised_counts(form):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.c_[np.full((600, 6), 50), 5 * np.exp(2 * X[:, 2])])
    model = CCA(1, normalize=("log", None)).fit(form(counts[:300]), X[:300, 2:3])
    found = model.importance(form(counts[300:]), X[300:, 2:3])
    assert found[6] > 0.7 > 0.15 > found[:6].abs().max()
