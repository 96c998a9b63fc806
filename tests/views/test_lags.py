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
        own = [t + k for k in offsets if t + k in np.flatnonzero(segments == segments[t])]
        taken = [rows[np.clip(t + k, own[0], own[-1])] if own else rows.mean(0) for k in offsets]
        windows.append(np.concatenate(taken))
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
        pd.period_range("2000", periods=N + 1, freq="W").astype(str),
        pd.date_range("2000-01-01", periods=N + 1).strftime("%Y%m%d").astype(int),
    ],
    ids=["months", "summer time", "quarters", "noleap", "360 days", "numbers", "weeks", "20000131"],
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


@pytest.mark.parametrize("kind", [np.asarray, lambda x: (9 * x).astype(int)])
def test_a_window_with_no_row_of_its_own_holds_the_means(kind, tmp_path):
    x, offsets = kind(X + 3), [-4, -2]
    expected = CCA(2, check=False).fit(stacked(x, GROUPS, offsets), Y).embedding_x_
    same(
        lagged(lags=(offsets, 0)).fit(x, Y, groups=GROUPS, out=tmp_path / "m").embedding_x_,
        expected,
    )
    same(load(tmp_path / "m").transform(x, groups=GROUPS), expected)
    same(load(tmp_path / "m").transform(sp.csr_array(x), groups=GROUPS), expected)


@pytest.mark.parametrize("lags", [([-1], 0), (0, [1]), ([-2, 0], [-1])])
def test_an_edge_does_not_give_a_forecast_its_target(lags):
    noise, groups = np.random.default_rng(2).normal(size=(2000, 3)), np.arange(2000) // 5
    found = CCA(1, lags=lags).fit(noise, noise, groups=groups).summary()
    assert abs(found.correlation[1]) < 0.07  # Three standard errors; a leak gives 0.2.


@pytest.mark.parametrize("groups", [None, "run", GROUPS])
@pytest.mark.parametrize("how", ["ids", "drop", "impute"])
def test_windows_reach_rows_that_have_no_partner(how, groups):
    days, kept = pd.date_range("2000-01-01", periods=N, name="day"), np.arange(N) % 3 == 1
    x, y = pd.DataFrame(X, days, [*"abc"]), pd.DataFrame(Y, days)
    x = x.assign(run=GROUPS) if isinstance(groups, str) else x
    y = y.where(np.c_[kept, kept]) if how == "drop" else y[kept]
    model = lagged(missing="error" if how == "ids" else how).fit(x, y, groups=groups)
    windows = stacked(X, None if groups is None else GROUPS)
    expected = CCA(2, check=False).fit(windows[kept], Y[kept])
    same(model.embedding_x_, expected.embedding_x_)
    same(model.transform(x, groups=groups), expected.transform(windows))
    same(model.correlations(x, y, groups=groups), expected.singular_values_)


def test_a_row_between_two_groups_is_in_neither():
    days, kept = pd.date_range("2000-01-01", periods=N, name="day"), np.arange(N) % 4 == 3
    y = pd.DataFrame(Y, days, [*"ab"]).assign(run=GROUPS)[kept]
    model = lagged().fit(pd.DataFrame(X, days), y, groups="run")
    segments = np.searchsorted([3, 48, 51, 80, 83], np.arange(N), "right")
    same(model.embedding_x_, CCA(2).fit(stacked(X, segments)[kept], Y[kept]).embedding_x_)


def test_ids_that_hide_their_times():
    days = pd.date_range("2000-01-01", periods=N // 2)
    x = xr.DataArray(X.reshape(2, -1, 3), {"member": [0, 1], "time": days, "cell": range(3)})
    x = x.stack(sample=("member", "time")).T
    with pytest.raises(InputError, match="several series"):
        lagged().fit(x, Y)
    same(lagged().fit(x, Y, groups=x.member.values).embedding_x_, by_hand(x.member.values))
    with pytest.warns(NCCAWarning, match="not read as times"):
        lagged().fit(pd.DataFrame(X[:60], days.strftime("%m/%d/%Y").rename("day")), Y[:60])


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
