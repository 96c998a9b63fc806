"""Whatever `transform` reads is a batch, with the embedding that its numbers have."""

import gzip

import anndata
import deltalake
import h5py
import pandas as pd
import pytest
import safetensors.numpy
import scipy.io
import scipy.sparse
import xarray
import zarr
from numpy.testing import assert_allclose

from ncca_scale import ReadOptions
from ncca_scale.errors import InputError
from tests.jobs.batch.support import Site, no_cluster, rows, statuses

VALUES = rows(12)
IDS = [f"cell{number}" for number in range(len(VALUES))]
FRAME = pd.DataFrame(VALUES, pd.Index(IDS, name="id"), list("abc"))


def annotated(matrix=VALUES):
    """With arrays that hold only fill values, for which zarr writes no chunk."""
    obs = pd.DataFrame({"batch": pd.Categorical(["one"] * len(IDS)), "doublet": False}, IDS)
    return anndata.AnnData(matrix, obs, uns={"seed": 0}, layers={"zeros": 0 * VALUES})


def field(dimensions=("time", "station")):
    days = {"time": pd.date_range("2001-01-01", periods=len(VALUES))}
    array = xarray.DataArray(VALUES[..., None], days, ("time", "station", "lat"), "rain")
    return array.transpose(*dimensions, ...)


def write_tenx(path, prefix=""):
    path.mkdir(exist_ok=True)
    with gzip.open(path / f"{prefix}matrix.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, scipy.sparse.coo_matrix(VALUES.T))
    (path / f"{prefix}barcodes.tsv").write_text("".join(f"{name}\n" for name in IDS))
    genes = "".join(f"E{n}\t{n}\tGene Expression\n" for n in "abc")
    (path / f"{prefix}features.tsv").write_text(genes)


def write_loom(path):
    with h5py.File(path, "w") as file:
        file["matrix"] = VALUES.T
        file["row_attrs/Gene"] = list("abc")
        file["col_attrs/CellID"] = IDS


def write_zipped(path):
    with zarr.storage.ZipStore(path, mode="w") as store:
        zarr.create_array(store, data=VALUES)


def write_delta(path):
    deltalake.write_deltalake(path, FRAME.reset_index(drop=True) * 9)
    deltalake.write_deltalake(path, FRAME.reset_index(drop=True), mode="overwrite")


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["values"] = VALUES


WRITERS = {
    "cells.zarr": lambda path: annotated().write_zarr(path),
    "sparse.zarr": lambda path: annotated(scipy.sparse.csr_matrix(VALUES)).write_zarr(path),
    "cells.h5ad": lambda path: annotated().write_h5ad(path),
    "field.zarr": lambda path: field().to_zarr(path, consolidated=False),
    "old-field.zarr": lambda path: field().to_zarr(path, zarr_format=2),
    "field.nc": lambda path: field().to_netcdf(path, engine="h5netcdf"),
    "june/filtered_feature_bc_matrix": write_tenx,
    "classic.nc": lambda path: field().to_netcdf(path, engine="scipy"),
    "cells.loom": write_loom,
    "a.zarr.zip": write_zipped,
    "delta": write_delta,
    "a.h5": write_hdf5,
    "a.mat": lambda path: scipy.io.savemat(path, {"values": VALUES}),
    "a.mtx": lambda path: scipy.io.mmwrite(path, VALUES),
    "a.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(VALUES)),
    "a.safetensors": lambda path: safetensors.numpy.save_file({"values": VALUES}, path),
    "a.csv.gz": FRAME.to_csv,
    "a.xlsx": FRAME.to_excel,
    "a.feather": FRAME.reset_index().to_feather,
    "a.jsonl": lambda path: FRAME.reset_index().to_json(path, orient="records", lines=True),
}


def test_every_format_is_one_batch(site, model):
    (site.inbox / "june").mkdir()
    for name, write in WRITERS.items():
        write(site.inbox / name)
    outcomes = {outcome.input: outcome for outcome in site.run().outcomes}
    assert {name: o.reason for name, o in outcomes.items()} == dict.fromkeys(WRITERS)
    for name, outcome in outcomes.items():
        assert_allclose(site.read(outcome.output), model.transform(VALUES), atol=1e-4, err_msg=name)
    assert list(site.read("cells.zarr.zarr/ids")) == IDS
    assert site.run(cluster=no_cluster).outcomes == []


def test_samples_of_10x_may_arrive_side_by_side(site):
    for sample in "one_", "two_":
        write_tenx(site.inbox, sample)
        assert statuses(site.run()) == {f"{sample}matrix.mtx.gz[0:12]": "published"}
    assert list(site.read("two_matrix.mtx.gz.zarr/ids")) == IDS
    (site.inbox / "one_barcodes.tsv").write_text("".join(f"{name}\n" for name in IDS[::-1]))
    assert statuses(site.run(cluster=no_cluster)) == {"one_matrix.mtx.gz[0:12]": "changed"}


def test_file_urls_may_be_percent_encoded(site, tmp_path):
    folder = site.inbox.rename(tmp_path / "new rows")
    FRAME.to_csv(folder / "a b.csv")
    urls = Site(site.model.as_uri(), folder.as_uri(), (tmp_path / "out box").as_uri())
    assert statuses(urls.run()) == {"a b.csv[0:12]": "published"}
    assert (tmp_path / "out box" / "a b.csv.zarr").is_dir()


@pytest.mark.parametrize("part", ["X/data", "obs/_index"])
def test_annotated_data_waits_for_the_chunks_that_are_read(site, part):
    WRITERS["sparse.zarr"](site.inbox / "a.zarr")
    for path in (site.inbox / "a.zarr" / part).rglob("0"):
        path.unlink()
    assert statuses(site.run(cluster=no_cluster)) == {"a.zarr": "waiting"}


def test_an_array_with_its_samples_along_another_axis_is_one_batch(site, model):
    field(["lat", "station"]).to_zarr(site.inbox / "a.zarr", consolidated=False)
    (outcome,) = site.run(member="rain").outcomes
    assert_allclose(site.read(outcome.output), model.transform(VALUES), atol=1e-5)

    zarr.save_array(site.inbox / "b.zarr", VALUES.T)
    (outcome,) = site.run(ReadOptions(transpose=True), pattern="b*").outcomes
    assert_allclose(site.read(outcome.output), model.transform(VALUES), atol=1e-5)


def test_a_view_goes_by_its_name_or_its_number(site):
    site.put("a.npy", VALUES)
    with pytest.raises(InputError, match="view is 'z'"):
        site.run(view="z")
    assert statuses(site.run(view=0)) == {"a.npy[0:12]": "published"}
    assert site.run(view="x", cluster=no_cluster).outcomes == []
