"""One view from the other."""

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score
from sklearn.neighbors import KNeighborsRegressor

from ncca_scale import CCA, load
from ncca_scale.embedding import sample
from ncca_scale.errors import InputError
from tests.dense import curved_pairs

X, Y = curved_pairs(600)
NEW_X, NEW_Y = curved_pairs(1500, seed=1)


def test_it_beats_ridge_and_neighbours_and_its_intervals_cover(any_model):
    values, spreads = any_model.predict(NEW_X, return_std=True)
    rivals = RidgeCV(), *(KNeighborsRegressor(k) for k in (5, 15, 40))
    assert r2_score(NEW_Y, values) > max(each.fit(X, Y).score(NEW_X, NEW_Y) for each in rivals)
    assert 0.85 < np.mean(np.abs(values - NEW_Y) < 1.645 * spreads) < 0.95


def test_a_linear_model_gets_its_conditional_mean_and_spread_in_its_own_units():
    rng = np.random.default_rng(0)
    x, weights, noise = (
        rng.normal(size=(2500, 3)),
        np.array([[2e3, 0], [1e3, 0], [0, 1e-3]]),
        [500, 2e-4],
    )
    y = x @ weights + [1e6, -5] + noise * rng.normal(size=(2500, 2))
    model = CCA(2).fit(x[:2000], y[:2000])
    values, spreads = model.predict(x[2000:], True)
    assert (
        np.abs(values - x[2000:] @ weights - [1e6, -5]).mean(axis=0) < np.divide(noise, 10)
    ).all()
    np.testing.assert_allclose(spreads.mean(axis=0), noise, rtol=0.1)
    assert r2_score(x[2000:, 2], model.predict_x(y[2000:])[:, 2]) > 0.95


def test_spreads_follow_the_noise():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (2000, 1))
    y = x + np.where(x > 0, 0.5, 0.05) * rng.normal(size=x.shape)
    spreads = CCA(1).fit(x, y).predict([[-0.6], [0.6]], return_std=True)[1]
    np.testing.assert_allclose(spreads[:, 0], [0.05, 0.5], rtol=0.45)


def test_a_large_input_is_sampled_and_still_predicts_fine_detail(monkeypatch):
    monkeypatch.setattr(sample, "_MOST_BYTES", 2**16)
    x = np.random.default_rng(0).uniform(-1, 1, (30_000, 2))
    x = x[np.argsort(x[:, 0])]
    model = CCA(1, check=False).fit(x, 1e3 + np.sin(9 * x))
    kept = sample.sampled_rows(model._model, "x", "")
    assert len(kept) == 2**16 // 9
    np.testing.assert_allclose(np.quantile(kept[:, 0], [0.1, 0.5, 0.9]), [-0.8, 0, 0.8], atol=0.02)
    assert np.abs(model.predict(x[::50] * 0.95) - 1e3 - np.sin(9 * 0.95 * x[::50])).mean() < 0.01


def test_counts_are_predicted_after_their_normalisation():
    rng = np.random.default_rng(0)
    x, y = (rng.poisson(20 * np.exp(X[:, :2] @ rng.normal(size=(2, n)))) for n in (30, 5))
    model = CCA(2, normalize=("log", "clr")).fit(sparse.csr_array(x[:400]), y[:400])
    inputs, logs = np.log1p(1e4 * x / x.sum(axis=1)[:, None]), np.log1p(y)
    logs -= logs.mean(axis=1)[:, None]
    rival = RidgeCV().fit(inputs[:400], logs[:400]).score(inputs[400:], logs[400:])
    assert r2_score(logs[400:], model.predict(sparse.csr_array(x[400:]))) > rival > 0.5


@pytest.mark.filterwarnings("ignore:.*missing in every row")
def test_files_have_the_names_and_an_empty_column_is_nan(tmp_path, client):
    y = pd.DataFrame(Y, columns=["a", "b", "c"]).assign(land=np.nan)[["a", "land", "b", "c"]]
    CCA(2, work_dir=tmp_path).fit(X, y).save(tmp_path / "model")
    model, stored = load(tmp_path / "model"), zarr.create_array(tmp_path / "x.zarr", data=NEW_X)
    model.predict(stored, True, out=tmp_path / "y.csv")
    table = pd.read_csv(tmp_path / "y.csv")
    assert [*table] == [*y, *(f"{name}_std" for name in y)]
    assert table.isna().all().tolist() == [False, True, False, False] * 2
    np.testing.assert_allclose(table, np.hstack(model.predict(NEW_X, True)), atol=1e-5)
    np.testing.assert_allclose(model.predict(stored).compute(), table[[*y]], atol=1e-5)
    np.testing.assert_allclose(model.predict(NEW_X[7:8]), table[[*y]][7:8], atol=1e-5)


def test_a_view_is_not_its_own_target():
    with pytest.raises(InputError, match="two different"):
        CCA(2).fit(X, Y).predict(X, target="x")
