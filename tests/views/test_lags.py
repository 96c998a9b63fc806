"""Lags, against windows that are stacked by hand."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from sklearn.base import clone

from ncca_scale import CCA, NCCAWarning, load
from ncca_scale.errors import InputError
from tests.cli.support import here

pytestmark = pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")
N, OFFSETS = 120, [-2, 0, 1]
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 3))
Y = np.roll(X, 2, axis=0)[:, :2] + 0.3 * RNG.normal(size=(N, 2))
GROUPS = np.repeat([5, 3, 9], [50, 30, 40])


def stacked(rows, segments=None, offsets=OFFSETS):
    segments = np.zeros(len(rows)) if segments is None else segments
    windows = []
    for t in range(len(rows)):
        own = np.flatnonzero(segments == segments[t])
        windows.append(np.concatenate([rows[min(max(t + k, own[0]), own[-1])] for k in offsets]))
    return np.array(windows)


def lagged(**settings):
    return CCA(2, **{"lags": (OFFSETS, 0), "check": False, **settings})


def by_hand(segments=None, x=X, y=Y):
    return CCA(2, check=False).fit(stacked(x, segments), y).embedding_x_


def same(found, expected):
    np.testing.assert_allclose(np.asarray(found), expected, atol=2e-5)


@pytest.mark.parametrize("block_rows", [None, 7])
@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, lambda x: zarr.array(x, chunks=(9, 3))])
def test_a_row_depends_on_its_window_alone(kind, block_rows):
    model, expected = lagged(), by_hand(GROUPS)
    model._block_rows = block_rows
    same(model.fit(kind(X), Y, groups=GROUPS).embedding_x_, expected)
    same(model.transform(kind(X), groups=GROUPS), expected)
    same(model.transform(X[10:20])[2:-1], expected[12:19])


def test_a_count_is_of_earlier_rows():
    plain = CCA(2, check=False).fit(*(stacked(each, None, [-2, -1, 0]) for each in (X, Y)))
    for lags in (2, "-2..0", [-2, -1, 0], range(-2, 1), np.arange(-2, 1)):
        same(lagged(lags=lags).fit(X, Y).singular_values_, plain.singular_values_)


def test_a_stored_range_is_still_offsets(tmp_path):
    model = lagged(lags=range(2)).fit(X, Y, out=tmp_path / "model")
    same(clone(load(tmp_path / "model")).fit(X, Y).singular_values_, model.singular_values_)


def test_new_rows_bring_their_groups_as_a_list_or_a_column():
    table, expected = pd.DataFrame(X, columns=[*"abc"]).assign(run=GROUPS), by_hand(GROUPS)
    model = lagged().fit(table, Y, groups="run")
    same(model.transform(table), expected)
    same(model.transform(np.split(X, [50, 80])), expected)
    same(model.correlations(table, Y), model.singular_values_)
    with pytest.warns(NCCAWarning, match="taken as one recording"):
        model.transform(X)
    assert model.loadings().ncca_0.abs().idxmax()[0] == -2


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2000-01-01", periods=N + 1, freq="MS"),
        pd.date_range("2000-03-25", periods=N + 1, freq="h", tz="Europe/Paris"),
        pd.period_range("2000", periods=N + 1, freq="Q").astype(str),
        xr.date_range("2000-01-01", periods=N + 1, calendar="noleap", use_cftime=True),
        xr.date_range("2000-01-01", periods=N + 1, calendar="360_day", use_cftime=True),
        pd.Index(0.25 * np.arange(N + 1)),
    ],
    ids=["months", "summer time", "quarters", "noleap", "360 days", "numbers"],
)
def test_a_window_stops_at_a_gap_in_time(times):
    x = xr.DataArray(X, {"time": times.delete(70)}, ("time", "cell"))
    with pytest.warns(NCCAWarning, match="1 gap.* after row 70"):
        model = lagged().fit(x, Y)
    same(model.embedding_x_, expected := by_hand(np.arange(N) >= 70))
    same(model.transform(x), expected)
    with pytest.raises(InputError, match="resample"):
        model.transform(x[::3])


def test_a_dropped_row_is_a_gap():
    x, kept = X.copy(), np.arange(N) != 40
    x[40, 1] = np.nan
    model = lagged(missing="drop").fit(x, Y)
    same(model.embedding_x_, expected := by_hand(np.arange(N)[kept] > 40, X[kept], Y[kept]))
    same(model.transform(x), np.insert(expected, 40, np.nan, axis=0))
    assert lagged(missing="impute", check=True).fit(x, Y).info_["n_significant"] == 2


def test_folds_leave_room_for_the_windows():
    noise = np.random.default_rng(1).normal(size=(2, 400, 2))
    for lags, split, gap in ((None, "rows", 0), (([-6], [0, 3]), "runs", 9)):
        held = CCA(1, lags=lags).fit(*noise).info_["held_out"]
        assert (held["split"], held["gap"]) == (split, gap)


def test_other_uses_of_a_lagged_model():
    model = lagged(lags=(OFFSETS, [-1, 0])).fit(X, Y)
    assert np.corrcoef(model.predict(X).ravel(), Y.ravel())[0, 1] > 0.9
    assert model.importance(X, Y).groupby("lag").sum().idxmax() == -2
    same((stacked(X) - stacked(X).mean(axis=0)) @ model.x_weights_, model.transform(X))
    aligned = lagged(lags=(OFFSETS, [-1, 0])).fit(X, Y, align_to=model)
    same(aligned.transform(X), model.transform(X))
    with pytest.raises(InputError, match="has the lags"):
        lagged().fit(X, Y, align_to=model)
    assert model.update(X[::-1], Y[::-1] * 1.0, groups=GROUPS).info_["n_rows"] == 2 * N


@pytest.mark.parametrize(
    ("lags", "groups", "message"),
    [
        (30, GROUPS, "lag of 30 is longer than a group.* row 51 .* has 30"),
        (1, np.arange(N) % 2, "Sort the rows by group"),
        (N, None, "more than 120 consecutive rows"),
        (-1, None, "lags is -1"),
        ([[0, 0]], None, "distinct"),
        ([[0.5]], None, "lags is"),
        ([1, 2, 3], None, "one for each view"),
    ],
)
def test_bad_lags_are_refused(lags, groups, message):
    with pytest.raises(InputError, match=message):
        lagged(lags=lags).fit(X, Y, groups=groups)


def test_rows_out_of_order_are_refused():
    table = pd.DataFrame(X, pd.date_range("2000-01-01", periods=N, name="day"))
    with pytest.raises(InputError, match="Sort the rows by time"):
        lagged().fit(table.sample(frac=1, random_state=0), Y)


def test_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for name, array in (("in/x", X), ("y", Y), ("groups", GROUPS)):
        np.save(name, array)
    groups, flags = ("--groups", "groups.npy"), ("--method", "cca", "--components", 2, "--no-check")
    here("fit", "in/x.npy", "y.npy", "--out", "m", *flags, "--lags", "-2,0,1", 0, *groups).ok()
    here("transform", "m", "in/x.npy", "--out", "f.npy", *groups).ok()
    same(np.load("f.npy"), expected := by_hand(GROUPS))
    same(load("m").transform("in/x.npy", groups=GROUPS), expected)
    here("embed", "m", "--inbox", "in", "--outbox", "out", "--settle", 0, "--format", "npy").ok()
    same(np.load("out/x.npy.npy")[:49], expected[:49])
