"""Ids, column names and levels stay with their data."""

import csv
import unicodedata

import anndata
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
import zarr

from ncca_scale import CCA
from ncca_scale.errors import InputError, NCCAWarning
from ncca_scale.views import (
    ReadOptions,
    Schema,
    open_new,
    open_paired,
    open_training,
    open_view,
    read_columns,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*([zZ]arr|Consolidated)")

DATA = np.random.default_rng(0).normal(size=(24, 3))
IDS = [f"s{row}" for row in range(24)]
MONTHS = pd.date_range("2001-01-01", periods=24, freq="MS")
STRICT = ReadOptions()


def frame(index):
    return pd.DataFrame(DATA, pd.Index(index, name="id"), list("abc"))


def check_paired(x, y, job, **options):
    for view in open_paired({"x": x, "y": y}, job, ReadOptions(**options)):
        np.testing.assert_allclose(view.read(0, view.n_rows), DATA)


@pytest.mark.parametrize("step", ["MS", "QS", "YS"])
@pytest.mark.parametrize("form", ["frame", "parquet", "csv", "arrow"])
def test_a_period_pairs_with_any_instant_in_it(step, form, tmp_path, job):
    starts = pd.date_range("2001-01-01", periods=24, freq=step)
    y = frame(starts.to_period())[::-1]
    if form == "arrow":
        y = pa.table(y)
    elif form != "frame":
        getattr(y, f"to_{form}")(y := tmp_path / f"y.{form}")
    for stamps in (starts, starts + pd.Timedelta(hours=350), starts.tz_localize("Asia/Tokyo")):
        check_paired(frame(stamps), y, job)
    assert not job.warnings


@pytest.mark.parametrize(
    ("stamps", "hours", "unit"),
    [(MONTHS, 340, "month"), (pd.date_range("2001-01-01", periods=24), 12, "day")],
)
def test_instants_of_the_same_periods_pair_when_asked(stamps, hours, unit, job):
    x, y = frame(stamps), frame(stamps + pd.Timedelta(hours=hours))[::-1]
    with pytest.raises(InputError, match=f"same {unit}s at different instants.*--loose-ids"):
        check_paired(x, y, job)
    check_paired(x, y, job, loose_ids=True)


def test_days_do_not_pair_with_their_month(job):
    with pytest.raises(InputError, match="resample both"):
        check_paired(frame(pd.date_range("2001-01-01", periods=24)), frame(MONTHS.to_period()), job)


def test_durations_and_dates_in_other_spellings(tmp_path, job):
    x = frame(pd.to_timedelta(np.arange(24) * 5, "h"))
    x[::-1].to_csv(tmp_path / "y.csv")
    x[::-1].to_parquet(tmp_path / "y.parquet")
    for y in ("y.csv", "y.parquet"):
        check_paired(x, tmp_path / y, job)
    check_paired(frame(MONTHS), frame([f"{d.year}/{d.month}/1" for d in MONTHS])[::-1], job)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(
    "origin",
    [
        "2001-1-1 6",
        "2001-01-01T06Z",
        "20010101T0600",
        "2001-01-01  0:0 -6",
        "2001-01-01 11:30+0530",
    ],
)
def test_the_clock_of_a_time_origin(origin, calendar, tmp_path, read):
    with netCDF4.Dataset(path := tmp_path / "x.nc", "w") as file:
        file.createDimension("time", 2)
        file.createVariable("v", "f8", "time")[:] = 1, 2
        file.createVariable("time", "i4", "time")[:] = 0, 20
        file["time"].setncatts({"units": f"hours since {origin}", "calendar": calendar})
    assert read(path).ids == ["2001-01-01 06:00:00", "2001-01-02 02:00:00"]
    with netCDF4.Dataset(path, "a") as file:
        file["time"].units = "hours since 2001-01-01 6 pm"
    with pytest.raises(InputError, match="Correct the coordinate's units"):
        read(path)


def test_ids_with_the_x_of_r(job):
    x, y = frame([f"{7 * n}-a" for n in range(24)]), frame([f"X{7 * n}.a" for n in range(24)])
    with pytest.raises(InputError, match="the X that R puts"):
        check_paired(x, y, job)
    check_paired(x, y[::-1], job, loose_ids=True)
    check_paired(x, y[::-1].T, job, loose_ids=True)


@pytest.mark.parametrize(("name", "ids"), [("id", range(50, 74)), ("patient", IDS)])
def test_a_column_of_groups_names_the_rows_unless_it_repeats(name, ids, job):
    x = frame(ids).rename_axis(name).reset_index()
    sources = {"x": x, "y": x[::-1].reset_index(drop=True)}
    for view in open_training(sources, job, STRICT, [name]):
        np.testing.assert_array_equal(view.read(0, 24), DATA)
    x[name] = np.repeat(ids[:12], 2)
    assert open_training({"x": x, "y": x}, job, STRICT, [name])[1].paired_by == "position"
    assert not job.warnings
    open_training({"x": x, "y": x[::-1].reset_index(drop=True)}, job, STRICT, [name])
    assert "differs between the views" in job.warnings[0]


@pytest.mark.parametrize("kind", [np.array, sp.csr_matrix])
def test_a_matrix_of_an_anndata_keeps_its_ids(kind, tmp_path, read):
    adata = anndata.AnnData(kind(DATA), frame(IDS)[[]], pd.DataFrame(index=list("abc")))
    adata.layers["twice"], adata.obsm["pca"] = 2 * DATA, DATA[:, :2]
    adata.write_h5ad(tmp_path / "x.h5ad")
    adata.write_zarr(tmp_path / "x.zarr")
    sparse, store = kind is sp.csr_matrix, zarr.open_group(tmp_path / "x.zarr", mode="r")
    backed = anndata.read_h5ad(tmp_path / "x.h5ad", backed="r")
    for source in (tmp_path / "x.zarr/X", store["X"], backed.X):
        read(source).check(DATA, "abc", IDS, sparse)
    with h5py.File(tmp_path / "x.h5ad") as file:
        for source in (
            file["obsm/pca"],
            tmp_path / "x.zarr/obsm/pca",
            f"{store.store.root}/obsm::pca",
        ):
            read(source).check(DATA[:, :2], None, IDS)
    turned = adata[::-1]
    read(turned.X).check(DATA[::-1], "abc", IDS[::-1], sparse)
    read(turned.layers["twice"]).check(2 * DATA[::-1], "abc", IDS[::-1])
    read(turned.obsm["pca"][::-1]).check(DATA[:, :2])  # Its rows are no longer those of `turned`.


@pytest.mark.parametrize("name", ["x.h5ad", "x.zarr"])
def test_a_stored_frame_in_obsm_is_read_as_in_memory(name, tmp_path, job):
    panel = frame(IDS).assign(
        count=pd.array([1, None, 3] * 8, "Int64"),
        flag=pd.array([True, False, None] * 8, "boolean"),
        dose=pd.Categorical([10, 20, None] * 8),
        side=["left", "right"] * 12,
    )
    adata = anndata.AnnData(DATA, panel[[]], obsm={"panel": panel})
    adata.write_h5ad(tmp_path / name) if name == "x.h5ad" else adata.write_zarr(tmp_path / name)
    found, truth = (open_view(s, "view x", job) for s in (f"{tmp_path / name}::obsm/panel", panel))
    np.testing.assert_array_equal(found.raw(0, 24), truth.raw(0, 24))
    assert (found.columns, found.levels) == (truth.columns, truth.levels)
    assert found.ids.read(0, 24).tolist() == IDS


def test_repeated_column_names_are_reported(tmp_path, job):
    twice = frame(IDS).set_axis(list("aba"), axis=1)
    twice.to_csv(tmp_path / "x.csv")
    open_training({"x": tmp_path / "x.csv", "y": DATA}, job, STRICT)
    assert "repeated column names: 'a'" in job.warnings.pop()
    open_new(twice, "view x", Schema(2, ("a", "b")), STRICT, job)
    assert "repeated column names: 'a'" in job.warnings.pop()
    with pytest.raises(InputError, match="several columns called 'a'"):
        open_view(f"{tmp_path}/x.csv::a", "view x", job)


CITIES = ["Le Mans", "Orléans", "L'Aigle"] * 8
SPELLINGS = [
    (0, "Le\xa0 Mans", ""),
    (0, "le mans", "merged: 'Le Mans', 'le mans'"),
    (1, unicodedata.normalize("NFD", "Orléans"), ""),
    (1, "ORLÉANS\u200b", "merged: 'Orléans', 'ORLÉANS"),
    (2, "L’Aigle", ""),
    (1, "Orl\néans", "merged: 'Orléans', 'Orl"),
    (1, "<b>Orléans</b>", "merged: 'Orléans', '<b>"),
    (0, "**Le Mans**", "merged: 'Le Mans', '**"),
]


def with_text(texts):
    return pd.DataFrame({"a": DATA[:, 0], "text": texts})


@pytest.mark.parametrize(("row", "spelling", "said"), SPELLINGS)
def test_spellings_of_one_level_are_merged(row, spelling, said, job):
    clean, _ = open_training({"x": with_text(CITIES), "y": DATA}, job, STRICT)
    typed = with_text([*CITIES[:row], spelling, *CITIES[row + 1 :]])
    new = open_new(typed, "view x", clean.schema, STRICT, job)
    assert not job.warnings
    learned, _ = open_training({"x": typed, "y": DATA}, job, STRICT)
    assert [said in warning for warning in job.warnings] == [True] * bool(said)
    for view in (new, learned):
        assert view.columns == clean.columns
        np.testing.assert_array_equal(view.read(0, 24), clean.read(0, 24))


@pytest.mark.parametrize(
    "texts",
    [["AA", "Aa", "aa"] * 8, ["AaBb", "AABb", "aabb"] * 8, pd.Categorical(["CO", "Co", "co"] * 8)],
)
def test_levels_whose_case_has_a_meaning_are_kept_apart(texts, job):
    x, _ = open_training({"x": with_text(texts), "y": DATA}, job, STRICT)
    assert x.read(0, 24)[:, 1:].sum(axis=0).tolist() == [8, 8, 8]
    assert "kept apart" in job.warnings[0]


def test_a_level_that_runs_on_is_named(job):
    open_training({"x": with_text(["Orléans\tnote", *CITIES[1:]]), "y": DATA}, job, STRICT)
    assert "the levels 'Orléans', 'Orléans\\tnote'" in job.warnings[0]


def test_a_schema_that_has_two_spellings_keeps_both():
    schema = Schema(2, ("a", "text"), levels={1: ("LYON", "Lyon")})
    rows = open_new(with_text(["Lyon", "LYON"] * 12), "view x", schema, STRICT).read(0, 2)
    assert rows[:, 1:].tolist() == [[0, 1], [1, 0]]


def test_spellings_among_groups_are_named(job):
    views = open_paired({"x": DATA, "y": DATA}, job)
    with pytest.warns(NCCAWarning, match="'LYON', 'Lyon'"):
        read_columns(np.array(["Lyon", "LYON"] * 12), "groups", [DATA], views)
    with pytest.raises(InputError, match="arrays and None"):
        read_columns((DATA, None), "confounds", [DATA], views)


@pytest.mark.parametrize(
    "names",
    [("=a", "MARCH1", "'b"), ("400", "410", "420"), ("NA", "1.5", "true"), ("a", "5%", "-")],
)
@pytest.mark.parametrize("index", [IDS, None])
def test_a_header_that_we_write_is_text_and_is_read_back(names, index, tmp_path, read):
    x, y = (pd.DataFrame(values, index, names) for values in (DATA, DATA**3))
    model = CCA(2).fit(x, y)
    for _ in range(2):  # The second time, it is known for ours.
        model.predict(x, out=tmp_path / "p.csv", overwrite=True)
    with open(tmp_path / "p.csv") as file:
        assert next(csv.reader(file))[-3:] == [
            name if name == "a" else f"'{name}" for name in names
        ]
    found = read(tmp_path / "p.csv")
    assert (found.columns, found.ids) == (names, index)
    np.testing.assert_allclose(found.rows, model.predict(x), rtol=1e-5)
