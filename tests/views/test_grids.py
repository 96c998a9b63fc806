"""A field's cells are found by their coordinates, or the field is refused."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from ncca_scale import CCA, NCCA, load
from ncca_scale.errors import InputError
from ncca_scale.views import ReadOptions, Schema, open_new, open_paired, open_training

RANDOM = np.random.default_rng(0)
AXES = {
    "time": pd.date_range("2001-01-01", periods=40),
    "lat": [-30.1, 0.1, 30.1],
    "lon": [-120.0, 0.0, 120.0],
}
FIELD = xr.DataArray(RANDOM.normal(size=(40, 3, 3)), AXES, name="v")
CELLS = FIELD.values.reshape(40, 9)
OTHER = CELLS[:, :2] + RANDOM.normal(size=(40, 2))
SAME = {
    "flipped": lambda f: f[:, ::-1],
    "shuffled": lambda f: f[:, [1, 2, 0], [2, 0, 1]],
    "long names": lambda f: f.rename(lat="Latitude", lon="longitude").T,
    "other names": lambda f: f.rename(lat="j", lon="i")[:, ::-1].transpose("time", "i", "j"),
    "0 to 360": lambda f: f.assign_coords(lon=f.lon % 360).sortby("lon"),
    "single": lambda f: f.assign_coords(lat=f.lat.astype("f4"))[:, ::-1],
    "larger": lambda f: f.reindex(lat=[60.0, 30.1, 0.1, -30.1]),
    "one level": lambda f: f.expand_dims(level=[500], axis=1),
}
DIFFERENT = {
    "shifted": lambda f: f.assign_coords(lat=f.lat + 0.01),
    "smaller": lambda f: f[:, :2],
    "unnamed": lambda f: f.drop_vars(["lat", "lon"]).rename(lat="a", lon="b"),
    "swapped": lambda f: f.rename(lat="lon", lon="lat"),
    "two levels": lambda f: f.expand_dims(level=[500, 850], axis=1),
}


def schema_of(field, job, without=()):
    schema = open_training({"x": field, "y": OTHER}, job, ReadOptions())[0].schema
    described = {key: value for key, value in schema.describe().items() if key not in without}
    return Schema.restored(json.loads(json.dumps(described)), schema.arrays().__getitem__)


def cells(source, schema):
    return open_new(source, "view x", schema, ReadOptions()).read(0, 40)


@pytest.mark.parametrize("change", SAME)
def test_the_same_grid_in_another_form(change, tmp_path, job):
    schema, new = schema_of(FIELD, job), SAME[change](FIELD)
    new.to_netcdf(tmp_path / "new.nc")
    for source in (new, tmp_path / "new.nc"):
        np.testing.assert_array_equal(cells(source, schema), CELLS)


@pytest.mark.parametrize("change", DIFFERENT)
def test_another_grid_is_refused(change, job):
    with pytest.raises(InputError, match="Put it on the same grid"):
        cells(DIFFERENT[change](FIELD), schema_of(FIELD, job))


@pytest.mark.parametrize(
    "steps", [["b", "a", "c"], pd.to_timedelta([6, 12, 18], "h"), AXES["time"][:3]]
)
def test_coordinates_that_are_not_numbers(steps, tmp_path, job):
    field = FIELD.rename(lat="step").assign_coords(step=steps)
    field[:, ::-1].to_netcdf(tmp_path / "new.nc")
    np.testing.assert_array_equal(cells(tmp_path / "new.nc", schema_of(field, job)), CELLS)


def test_a_curvilinear_grid_goes_by_its_positions(tmp_path, job):
    north, east = np.mgrid[:3, :3]
    places = {"lat": (("y", "x"), north + 0.1 * east), "lon": (("y", "x"), east - 0.2 * north + 9)}
    field = FIELD.drop_vars(["lat", "lon"]).rename(lat="y", lon="x").assign_coords(places)
    field[:, ::-1].to_netcdf(tmp_path / "new.nc")
    np.testing.assert_array_equal(cells(tmp_path / "new.nc", schema_of(field, job)), CELLS)


def test_a_model_that_has_only_digests(job):
    schema = schema_of(FIELD, job, without=["coordinates"])
    for new in (FIELD, FIELD[:, ::-1], SAME["long names"](FIELD)):
        np.testing.assert_array_equal(cells(new, schema), CELLS)
    with pytest.raises(InputError, match="3 steps of 'lat'"):
        cells(DIFFERENT["shifted"](FIELD), schema)


def test_a_stored_model_aligns_lazy_fields(tmp_path):
    model = CCA(1).fit(FIELD, OTHER)
    model.save(tmp_path / "model")
    lazy = load(tmp_path / "model").transform(FIELD[:, ::-1].chunk(time=15))
    np.testing.assert_allclose(lazy.compute(), model.transform(FIELD), atol=1e-5)


@pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")
def test_a_compact_model_keeps_the_grid():
    small = NCCA(1).fit(FIELD, OTHER).compact()
    np.testing.assert_array_equal(small.transform(FIELD[:, ::-1]), small.transform(CELLS))


def test_parts_are_aligned_with_the_first(tmp_path, read):
    FIELD[:15].to_netcdf(tmp_path / "part_1.nc")
    SAME["long names"](FIELD[15:, ::-1]).to_netcdf(tmp_path / "part_2.nc")
    np.testing.assert_array_equal(read(tmp_path / "part_*.nc").rows, CELLS)


def test_a_second_dimension_of_samples_is_reported(job):
    open_paired({"x": FIELD, "y": FIELD}, job)
    assert not job.warnings
    runs = FIELD.rename(lat="member")
    open_paired({"x": runs, "y": runs}, job)
    assert "'member' went into the features" in job.warnings.pop()
    stacked = runs.stack(sample=["time", "member"])
    x, y = open_paired({"x": stacked, "y": stacked[:, ::-1]}, job, ReadOptions(sample_dim="sample"))
    np.testing.assert_array_equal([x.read(0, 120), y.read(0, 120)], [CELLS.reshape(120, 3)] * 2)
