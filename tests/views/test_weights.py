"""Column weights, against columns that are multiplied by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone

from ncca_scale import CCA, NCCA, load
from ncca_scale.errors import InputError
from tests.cli.support import cli, here

pytestmark = pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 6)) * [1, 2, 3, 4, 5, 6]
Y = X[:, ::2] + X[:, 1::2] + RNG.normal(size=(80, 3))
LATITUDES = np.array([0.0, 45, 80])
WEIGHTS = np.repeat(np.sqrt(np.cos(np.radians(LATITUDES))), 2)
TABLE = pd.DataFrame(X, columns=[*"abcdef"])
FIELD = xr.DataArray(X.reshape(-1, 3, 2), {"lat": LATITUDES, "lon": [0, 5]}, ("time", "lat", "lon"))
BY_LATITUDE = xr.DataArray(WEIGHTS[::2], {"lat": LATITUDES}, "lat")


def ridge(**settings):
    return CCA(2, ridge=1.0, check=False, **settings)


def same(model, rows, plain, plain_rows):
    found, expected = np.asarray(model.transform(rows)), plain.transform(plain_rows)
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize(
    ("x", "weights"),
    [
        (X, WEIGHTS),
        (TABLE, pd.Series(WEIGHTS, TABLE.columns)[::-1]),
        (TABLE, dict(zip("abcdef", WEIGHTS, strict=True))),
        (FIELD, "coslat"),
        (FIELD, WEIGHTS.reshape(3, 2)),
        (FIELD, BY_LATITUDE[::-1]),
        (FIELD, (BY_LATITUDE * xr.ones_like(FIELD.lon)).T),
    ],
)
def test_every_way_to_give_them(x, weights, tmp_path):
    ridge(column_weights=(weights, None)).fit(x, Y).save(tmp_path / "model")
    plain = ridge().fit(X * WEIGHTS, Y)
    same(model := load(tmp_path / "model"), x, plain, X * WEIGHTS)
    same(clone(model).fit(x, Y), x, plain, X * WEIGHTS)


@pytest.mark.parametrize("kind", [ridge, lambda **s: NCCA(2, space="linear", blend=1, **s)])
def test_they_follow_standardising(kind):
    model = kind(column_weights=(WEIGHTS, None), standardize=(True, False)).fit(X, Y)
    scaled = X / X.std(axis=0) * WEIGHTS
    same(model, X, kind().fit(scaled, Y), scaled)


def test_intervals_are_those_of_the_weighted_fit():
    found = ridge(column_weights=(WEIGHTS**4, None)).fit(X, Y).loadings(interval=0.9)
    expected = ridge().fit(X * WEIGHTS**4, Y).loadings(interval=0.9)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_files_of_weights(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", Y), np.save("w.npy", WEIGHTS), TABLE.to_csv("x.csv", index=False)
    FIELD.to_netcdf("x.nc"), BY_LATITUDE.to_netcdf("w.nc")
    pd.Series(WEIGHTS, TABLE.columns, name="weight")[::-1].to_csv("w.csv", index_label="column")
    plain = ridge().fit(X * WEIGHTS, Y)
    flags = "--method", "cca", "--ridge", 1, "--no-check", "--out", "m", "--overwrite"
    for x, w in (("x.nc", "coslat"), ("x.nc", "w.nc"), ("x.csv", "w.csv")):
        here("fit", x, "y.npy", *flags, "--column-weights", w, "none").ok()
        same(load("m"), X, plain, X * WEIGHTS)
    (job := tmp_path / "job.toml").write_text(
        'model = "m2"\n[inputs]\nx = "x.csv"\ny = "y.npy"\n[cluster]\nworkers = 0\n[fit]\n'
        '[method]\nname = "cca"\nridge = 1\ncolumn_weights = ["w.npy", "none"]'
    )
    monkeypatch.chdir(tmp_path.parent)
    cli("run", job).ok()
    same(load(tmp_path / "m2"), X, plain, X * WEIGHTS)


@pytest.mark.parametrize(
    ("x", "weights", "message"),
    [
        (X, WEIGHTS[:5], r"shape \(5,\), and it has 6 columns"),
        (X, -WEIGHTS, "none below 0"),
        (X, WEIGHTS * np.nan, "must be finite"),
        (X, "coslat", "no coordinate of latitudes"),
        (X, "area", "use 'coslat'"),
        (TABLE, pd.Series(WEIGHTS, [*"abcdeg"]), "other columns: they lack 'f'"),
        (FIELD, WEIGHTS.reshape(2, 3), r"shape \(2, 3\)"),
        (FIELD, BY_LATITUDE.assign_coords(lat=[1, 2, 3]), "coordinate does not hold"),
        (FIELD, BY_LATITUDE.rename(lat="depth"), "dimensions 'depth'"),
    ],
)
def test_bad_weights_are_refused(x, weights, message):
    with pytest.raises(InputError, match=message):
        ridge(column_weights=(weights, None)).fit(x, Y)
