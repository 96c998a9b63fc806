"""Numbers that stand for gaps: declared by the user, or by a file's attributes."""

import argparse

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

from ncca_scale import CCA, ReadOptions, load
from ncca_scale.cli.reading import add_read_options, read_options
from ncca_scale.errors import InputError, NCCAWarning
from ncca_scale.views import open_paired, open_view, read_columns

DATA = np.random.default_rng(0).normal(size=(40, 3)).round(2)
CODED, GAPS = DATA.copy(), DATA.copy()
CODED[[3, 8], [0, 2]], GAPS[[3, 8], [0, 2]] = (-9999, -99.99), np.nan
OPTIONS = ReadOptions(missing="drop", missing_values=[-9999, -99.99])


def saved(path, write):
    write(path)
    return path


FRAME = pd.DataFrame(CODED, columns=list("abc"))
PACKED = {"v": {"dtype": "i4", "scale_factor": 0.01, "_FillValue": 2**30}}
FORMS = {
    "array": lambda _: CODED,
    "single": lambda _: CODED.astype("f4"),
    "mixed": lambda _: FRAME.astype({"c": "f4"}),
    "sparse": lambda _: sp.csr_array(CODED),
    "dask": lambda _: da.from_array(CODED, (15, 3)),
    "csv": lambda at: saved(at / "x.csv", lambda p: FRAME.to_csv(p, sep=";", decimal=",")),
    "parquet": lambda at: saved(at / "x.parquet", FRAME.to_parquet),
    "packed": lambda at: saved(
        at / "x.nc", lambda p: xr.DataArray(CODED, name="v").to_netcdf(p, encoding=PACKED)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_declared_codes_are_gaps_in_every_form(form, tmp_path, job):
    rows = open_view(FORMS[form](tmp_path), "view x", job, OPTIONS).raw(0, 40)
    np.testing.assert_allclose(rows.toarray() if form == "sparse" else rows, GAPS, 1e-6)
    assert not np.isnan(CODED).any()


def test_whole_numbers_and_categories(job):
    table = pd.DataFrame({"n": [99999999, 99999998, 5], "kind": pd.Categorical([1, 2, 99999999])})
    view = open_view(table, "view x", job, ReadOptions(missing_values=99999999))
    assert np.argwhere(np.isnan(view.raw(0, 3))).tolist() == [[0, 0], [2, 1]]
    assert view.levels[1].names == {"1", "2"}


def test_a_stored_model_applies_them_to_new_rows(tmp_path):
    with pytest.warns(NCCAWarning, match="2 of 40 rows.*missing_values -9999, -99.99"):
        CCA(2, read_options=OPTIONS).fit(CODED, DATA**3).save(tmp_path / "model")
    complete = ~np.isnan(GAPS).any(axis=1)
    expected = CCA(2).fit(DATA[complete], DATA[complete] ** 3).transform(DATA)
    expected[~complete] = np.nan
    for source in (CODED, da.from_array(CODED, (15, 3))):
        with pytest.warns(NCCAWarning, match="results are NaN"):
            found = np.asarray(load(tmp_path / "model").transform(source))
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_refusals(read, job):
    with pytest.raises(InputError, match=r"row 3, column 0.*missing_values -9999.*missing=.drop"):
        read(CODED, missing_values=[-9999])
    with pytest.raises(InputError, match="0 cannot be"):
        read(sp.csr_array(CODED), missing_values=[0])
    with pytest.raises(InputError, match="must be numbers"):
        ReadOptions(missing_values=["none"])
    with pytest.raises(InputError, match="one of the missing_values"):
        read_columns(CODED[:, 0], "confounds", [DATA], open_paired({"x": DATA}, job), OPTIONS)


@pytest.mark.parametrize("words", [["-9999,-1e30"], ["-9999", "-1e30"]])
def test_the_flag_takes_negative_numbers(words):
    add_read_options(parser := argparse.ArgumentParser())
    parsed = read_options(parser.parse_args(["--missing-values", *words, "--missing", "drop"]))
    assert parsed == ReadOptions(missing="drop", missing_values=[-9999, -1e30])


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "i8", "f4"])
@pytest.mark.parametrize(
    "attributes",
    [{}, {"valid_max": 7}, {"missing_value": [5, 9]}, {"valid_min": 6, "add_offset": 1.5}],
)
def test_masks_agree_with_the_netcdf_library(dtype, attributes, tmp_path, job):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        file.createDimension("n", 4)
        file.createVariable("v", dtype, "n")[:3] = 5, 7, 9
        file["v"].setncatts(attributes)
        expected = file["v"][:].astype(float).filled(np.nan)
    view = open_view(tmp_path / "x.nc", "view x", job)
    np.testing.assert_array_equal(view.raw(0, 4).ravel(), expected)
    with pytest.raises(InputError, match=f"masked by .*{next(iter(attributes), '_FillValue')}"):
        view.read(0, 4)
