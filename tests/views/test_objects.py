"""Arrays in memory, dask arrays and xarray; and what is done with any view."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr

from ncca_scale.errors import InputError
from ncca_scale.views import (
    ReadOptions,
    check_columns,
    fingerprint,
    is_chunked,
    lazy_blocks,
    memory_view,
    subset,
    take_rows,
)

DATA = np.random.default_rng(0).normal(size=(30, 4))
IDS = [f"s{row}" for row in range(30)]


@pytest.mark.parametrize("dtype", ["?", "u1", "i8", "f2", ">f4", object])
def test_any_numeric_dtype(dtype, read):
    values = np.abs(DATA * 4).astype(dtype)
    read(values).check(values)


def test_lists_vectors_and_sparse_matrices(read):
    read(DATA.tolist()).check(DATA)
    read(DATA[:, 0]).check(DATA[:, :1])
    for layout in ("coo", "csc", "lil", "dok"):
        read(sp.csr_matrix(DATA).asformat(layout)).check(DATA, sparse=True)
    twice = sp.csr_array(([1.0, 2.0], [1, 1], [0, 2, 2, 2]), shape=(3, 2))
    read(twice).check([[0, 3], [0, 0], [0, 0]], sparse=True)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.array([[1, np.inf]]), "infinity at row 0, column 1"),
        (sp.csr_array(np.array([[0, 0], [0, np.nan]])), "NaN.* row 1, column 1"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 3), "masked value at row 1, column 0"),
        (np.array([["a"]]), "text"),
        (np.array([[1, "2"]], object), "row 0, column 1.*text"),
        (DATA * 1j, "Complex"),
        (DATA[:0], "0 sample"),
        (DATA[:, :0], "0 feature"),
        ([[1, 2], [3]], "differ in length"),
        (None, "is None"),
        ({"a": 1}, "is a dict"),
        (sp.csr_array((1, 6_000_000)), "limit is 5,000,000"),
        (xr.Dataset({"a": 1.0}), "no variable with dimensions"),
    ],
)
def test_bad_objects_are_refused(source, message, read):
    with pytest.raises(InputError, match=message):
        read(source)


def test_dask_arrays(read):
    array = da.from_array(DATA, (7, 3))
    read(array).check(DATA)
    read(array[array[:, 0] > 1]).check(DATA[DATA[:, 0] > 1])
    read(da.from_array(DATA, (7, 4)).map_blocks(sp.csr_array)).check(DATA, sparse=True)


def test_xarray(tmp_path, read):
    array = xr.DataArray(DATA, {"sample": IDS, "band": list("abcd")}, ("sample", "band"))
    read(array).check(DATA, "abcd", IDS)
    read(array.chunk(7)).check(DATA, "abcd", IDS)
    read(array.to_dataset(name="only")).check(DATA, "abcd", IDS)
    read(xr.DataArray(DATA.reshape(30, 2, 2))).check(DATA)
    xr.DataArray(DATA, name="x").to_zarr(tmp_path / "x.zarr", consolidated=False)
    read(xr.open_zarr(tmp_path / "x.zarr", chunks=None, consolidated=False)).check(DATA)
    assert is_chunked(array.chunk(7))
    assert not is_chunked(array)


def test_lazy_blocks(tmp_path):
    np.savetxt(tmp_path / "x.csv", DATA, delimiter=",")
    array = da.from_array(DATA, (7, 3))
    for source in (
        tmp_path / "x.csv",
        zarr.array(DATA),
        xr.DataArray(array),
        array[array[:, 0] < 99],
    ):
        rows = lazy_blocks(source, "view x", ReadOptions(), lambda width: 8)
        result = rows.map(lambda block: block[:, :2], 2, float, "embed")
        assert max(result.chunks[0]) <= 8
        np.testing.assert_array_equal(result.compute(), DATA[:, :2])


def test_selections():
    view = memory_view(xr.DataArray(DATA, {"sample": IDS}, ("sample", "band")), "view x")
    np.testing.assert_array_equal(take_rows(view, np.array([1, 2, 29])), DATA[[1, 2, 29]])
    thirds = subset(view, lambda rows: rows % 3 == 0)
    np.testing.assert_array_equal(thirds.read(2, 10), DATA[6::3])
    assert thirds.ids.read(2, 10).tolist() == IDS[6::3]


def test_fingerprints_follow_content_and_options(tmp_path):
    path = tmp_path / "x.npy"
    np.save(path, DATA)
    seen = [fingerprint(path), fingerprint(DATA), fingerprint(path, ReadOptions(header=True))]
    assert seen[:2] == [fingerprint(path), fingerprint(DATA.copy())]
    np.save(path, DATA[1:])
    assert len({*seen, fingerprint(path), fingerprint(DATA + 1e-9)}) == 5
    assert fingerprint(da.from_array(DATA)) is None


def test_columns_are_checked():
    check_columns("view x", 2, None, 2, ["a", "b"])
    with pytest.raises(InputError, match="X has 1 features, but NCCA is expecting 2"):
        check_columns("view x", 1, None, 2, None, "NCCA")
    with pytest.raises(InputError, match="Column 0 is 'b', and should be 'a'"):
        check_columns("view x", 2, ["b", "a"], 2, ["a", "b"])


def test_the_import_is_light():
    heavy = {"pandas", "pyarrow", "h5py", "dask.array", "zarr", "scipy"}
    code = f"import sys, ncca_scale.views, ncca_scale.outputs; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
