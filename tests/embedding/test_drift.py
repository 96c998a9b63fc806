"""Drift in the directions that a model does not keep."""

import numpy as np
import pytest
from scipy import sparse

from ncca_scale import CCA, NCCA, NCCAWarning


def rows(seed, noise=0.1):
    rng = np.random.default_rng(seed)
    return np.c_[rng.normal(size=(1000, 2)), noise * rng.normal(size=(1000, 8))]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_it_is_the_growth_of_what_pca_drops(form):
    model = NCCA(2, pca=2, check=False).fit(form(rows(0)), rows(0)[:, :2])
    assert model.drift(form(rows(1))) == pytest.approx(1, abs=0.1)
    assert model.drift(form(rows(1, noise=0.5))) == pytest.approx(5, rel=0.05)
    moved = rows(1) + 3 * np.eye(10)[9]
    assert model.drift(form(moved)) == pytest.approx(np.sqrt(9.08 / 0.08), rel=0.05)


def test_a_constant_column_that_comes_alive_is_seen():
    model = CCA(2, standardize=True).fit(rows(0, noise=0), rows(0)[:, :2])
    assert model.drift(rows(1, noise=0)) < 1.2 < 5 < model.drift(rows(1, noise=1))


def test_few_rows_of_many_columns_raise_no_false_alarm():
    x = np.random.default_rng(0).normal(size=(600, 500))
    assert NCCA(2, check=False).fit(x[:300], x[:300, :5]).drift(x[300:]) < 1.2


@pytest.mark.parametrize("dead", [np.zeros((50, 10)), np.tile(rows(2)[:1], (5, 1)), rows(2) / 1e3])
def test_a_batch_that_is_too_narrow_is_seen(dead):
    model = CCA(2).fit(rows(0), rows(0)[:, :2])
    with pytest.warns(NCCAWarning, match="are the same, or far closer together"):
        assert model.drift(dead) > 10


def test_rows_of_one_kind_and_discrete_rows_are_not_too_narrow():
    x = rows(1)
    assert CCA(2).fit(rows(0), rows(0)[:, :2]).drift(x[(x[:, 0] > 0) & (x[:, 0] < 0.3)]) < 1.2
    flags = (rows(0)[:, :2] > 1).astype(float)
    assert CCA(1).fit(flags, rows(0)[:, :2]).drift(flags[:200]) < 1.2
