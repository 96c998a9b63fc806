"""NetCDF and xarray's zarr, against what xarray and Unidata's library read."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from ncca_scale.errors import InputError
from ncca_scale.views import (
    ReadOptions,
    arrays_read,
    open_new,
    open_paired,
    open_training,
    open_view,
    read_columns,
    reshaping,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*([zZ]arr|Consolidated)")

RANDOM = np.random.default_rng(0)
TIMES = pd.date_range("2001-01-30", periods=30, freq="h")
GRID = {"lat": [10.0, 20.0, 30.0], "lon": [1.5, 2.5]}
SST = xr.DataArray(RANDOM.normal(280, 3, (30, 3, 2)), {"time": TIMES, **GRID}, name="sst")
RAIN = xr.DataArray(RANDOM.random((30, 2)), {"time": TIMES, "gauge": ["a", "bb"]}, name="rain")
FORMS = ("h5netcdf", "NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "zarr2", "zarr3")


def save(data, path, form, **encoding):
    if form.startswith("zarr"):
        data.to_zarr(path, zarr_format=int(form[-1]), encoding=encoding)
    elif form == "h5netcdf":
        data.to_netcdf(path, engine=form, encoding=encoding)
    else:
        data.to_netcdf(path, engine="netcdf4", format=form, encoding=encoding)
    return path


def paired(x, y, job, **options):
    return [
        view.raw(0, view.n_rows)
        for view in open_paired({"x": x, "y": y}, job, ReadOptions(**options))
    ]


def check(found, rows=slice(None)):
    np.testing.assert_array_equal(found[0], SST.values.reshape(30, -1)[rows])
    np.testing.assert_array_equal(found[1], RAIN.values[rows])


@pytest.mark.parametrize("form", FORMS)
def test_rows_are_paired_by_time_whatever_its_units(form, tmp_path, job):
    days = {"units": "days since 1850-01-01", "dtype": "f8"}
    minutes = {"units": "minutes since 2001-01-01 06:00:00", "dtype": "i4"}
    x = save(SST, tmp_path / "x", form, time=days)
    y = save(RAIN[RANDOM.permutation(30)], tmp_path / "y", form, time=minutes)
    check(paired(x, y, job))
    assert open_view(y, "view y", job).columns == ("a", "bb")
    check(paired(x, RAIN[::-1], job))
    assert not job.warnings


@pytest.mark.parametrize(
    "spell",
    [
        lambda times: times.strftime("%Y-%m-%dT%H:%M"),
        lambda times: times.strftime("%Y-%m-%d %H:%M:%S.000Z"),
        lambda times: times.as_unit("s").tz_localize("UTC").tz_convert("Asia/Kolkata"),
    ],
)
def test_times_match_those_of_a_table(spell, tmp_path, job):
    table = RAIN.to_pandas().set_axis(spell(TIMES))[::-1]
    table.to_csv(tmp_path / "y.csv")
    x = save(SST, tmp_path / "x.nc", "h5netcdf")
    check(paired(x, tmp_path / "y.csv", job))
    check(paired(xr.open_dataset(x, decode_times=False), table, job))
    assert ("no time zone" in str(job.warnings)) == hasattr(table.index, "tz")


def test_other_calendars_and_durations(tmp_path, job):
    times = xr.date_range("2000-02-20", periods=30, calendar="360_day", use_cftime=True)
    x, y = (array.assign_coords(time=times) for array in (SST, RAIN))
    check(paired(save(x, tmp_path / "x.nc", "h5netcdf"), y[::-1], job))

    steps = np.arange(30)
    x = SST.assign_coords(time=("time", steps / 10, {"units": "seconds"}))
    y = RAIN.assign_coords(time=("time", steps * 100, {"units": "ms"}))[::-1]
    x = save(x, tmp_path / "lags.nc", "h5netcdf")
    check(paired(x, save(y, tmp_path / "y.nc", "h5netcdf"), job))
    check(paired(x, RAIN.assign_coords(time=pd.to_timedelta(steps * 100, "ms"))[::-1], job))


def test_months_from_different_origins_are_matched_by_the_calendar(tmp_path, job):
    x, y = (
        array.assign_coords(time=("time", np.arange(30), {"units": f"months since {year}-01-01"}))
        for array, year in ((SST, 1960), (RAIN, 1961))
    )
    found = paired(save(x, tmp_path / "x.nc", "h5netcdf"), y, job)
    np.testing.assert_array_equal(found[0], SST.values.reshape(30, -1)[12:])
    np.testing.assert_array_equal(found[1], RAIN.values[:18])


@pytest.mark.parametrize("form", ["h5netcdf", "NETCDF3_CLASSIC", "zarr2", "zarr3"])
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -9999.0},
        {"missing_value": 1e20, "_FillValue": None, "dtype": "f4"},
        {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767},
    ],
)
def test_packed_values_and_gaps(form, encoding, tmp_path, job):
    path = save(SST.where(SST > 277), tmp_path / "x", form, sst=encoding)
    with xr.open_dataset(path, engine="zarr" if "zarr" in form else "netcdf4") as truth:
        expected = truth.sst.values.reshape(30, -1)
    assert np.isnan(expected).any()
    np.testing.assert_allclose(open_view(path, "view x", job).raw(0, 30), expected, 1e-7)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_the_conventions_that_xarray_leaves_alone(form, tmp_path, job):
    with netCDF4.Dataset(tmp_path / "x.nc", "w", format=form) as file:
        file.createDimension("n", 4)
        file.createVariable("unwritten", "f4", "n")[:2] = 1, 2
        file.createVariable("ranged", "i2", "n")[:] = -5, 0, 100, 101
        file["ranged"].setncatts({"valid_range": np.int16([0, 100]), "scale_factor": 0.5})
        file.createVariable("bytes", "i1", "n", fill_value=-1)[:] = 1, -2, -1, -128
        file["bytes"]._Unsigned = "true"
    with netCDF4.Dataset(tmp_path / "x.nc") as file:
        truth = {key: file[key][:].astype(float).filled(np.nan) for key in file.variables}
    for key, expected in truth.items():
        view = open_view(f"{tmp_path}/x.nc::{key}", "view x", job)
        np.testing.assert_array_equal(view.raw(0, 4).ravel(), expected)
        assert view.ids is None


def test_a_plain_hdf5_dataset_is_unpacked_too(tmp_path, read):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = np.int16([[2, 4], [6, 8]])
        file["x"].attrs["scale_factor"] = 0.5
        read(file["x"]).check([[1, 2], [3, 4]])
    read(tmp_path / "x.h5").check([[1, 2], [3, 4]])


def test_an_array_named_inside_its_store_keeps_its_coordinate(tmp_path, job):
    y = save(RAIN[::-1], tmp_path / "y.zarr", "zarr3")
    for source in (y / "rain", zarr.open_group(y)["rain"], zarr.open_array(y / "rain")):
        check(paired(SST, source, job))
    assert arrays_read(y) == ["rain", "time"]


@pytest.mark.parametrize("form", ["memory", "h5netcdf", "NETCDF3_CLASSIC", "zarr3"])
def test_the_samples_lie_along_the_shared_dimension(form, tmp_path, job, monkeypatch):
    monkeypatch.setattr(reshaping, "PIECE_BYTES", 128)
    x, y = SST.transpose("lat", "time", "lon"), RAIN[::-1].T
    x, y = (array.rename(time="trial", **{array.dims[0]: array.name + "s"}) for array in (x, y))
    if form != "memory":
        x, y = save(x, tmp_path / "x", form), save(y, tmp_path / "y", form)
    check(paired(x, y, job))
    assert "'trial', the only dimension" in job.warnings[0]


def test_a_dimension_that_is_in_doubt_is_asked_for(job):
    x = SST.rename(time="run", lat="a")
    y = x.transpose("a", "run", "lon")
    with pytest.raises(InputError, match=r"share the dimensions.*--sample-dim"):
        paired(x, y, job)
    np.testing.assert_array_equal(*paired(x, y, job, sample_dim="run"))
    check(paired(x, RAIN.T, job, sample_dim="run,time"))
    with pytest.raises(InputError, match="has no dimension 'day'"):
        paired(x, y, job, sample_dim="day")


def test_new_fields_follow_the_training_grid(job):
    land = SST.where(SST.lat < 30)
    x, _ = open_training({"x": land, "y": RAIN}, job, ReadOptions())
    sea = SST.values[:, :2].reshape(30, 4)
    np.testing.assert_array_equal(x.read(0, 30), sea)
    new = open_new(land.transpose("lon", "lat", "time"), "view x", x.schema, ReadOptions(), job)
    np.testing.assert_array_equal(new.read(0, 30), sea)
    np.testing.assert_array_equal(x.schema.put_back(sea), land.values.reshape(30, 6))
    assert not job.warnings
    new = open_new(land[:, ::-1], "view x", x.schema, ReadOptions(), job)
    np.testing.assert_array_equal(new.read(0, 30), sea)


def test_variables_that_describe_others_are_no_choice_but_can_be_groups(tmp_path, job):
    data = SST.assign_coords(season=("time", np.repeat(["dry", "wet"], 15))).to_dataset()
    data["time_bounds"] = ("time", "ends"), np.zeros((30, 2))
    data.time.attrs["bounds"] = "time_bounds"
    path = save(data, tmp_path / "x.nc", "h5netcdf", time={"units": "hours since 2001-01-01"})
    sources = [RAIN[::-1], path]
    views = open_paired(dict(zip("xy", sources, strict=True)), job)
    seasons = read_columns("season", "groups", sources, views)["season"]
    assert seasons.tolist() == ["wet"] * 15 + ["dry"] * 15


def test_a_classic_file_that_is_cut_short_is_refused(tmp_path, read):
    path = save(SST, tmp_path / "x.nc", "NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="cut short"):
        read(path)
