"""Inputs read by worker processes, and inputs and outputs on an S3 server."""

import anndata
import dask.dataframe as dd
import deltalake
import fsspec
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

from ncca_scale.outputs import write_embedding
from ncca_scale.runtime.job import open_job
from ncca_scale.views import fingerprint, open_paired, open_view

DATA = np.random.default_rng(0).normal(size=(30, 3)).astype(np.float32)
FRAME = pd.DataFrame(DATA, [f"s{row}" for row in range(30)], list("abc"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    np.save(folder / "x.npy", DATA)
    np.savez(folder / "x.npz", DATA)
    sp.save_npz(folder / "sparse.npz", sp.csc_array(DATA))
    zarr.create_array(folder / "x.zarr", data=DATA, chunks=(20, 3))
    with zarr.storage.ZipStore(folder / "x.zarr.zip", mode="w") as store:
        zarr.create_array(store, name="train/x", data=DATA, chunks=(20, 3))
    scipy.io.savemat(folder / "x.mat", {"X": DATA})
    anndata.AnnData(sp.csr_matrix(DATA), FRAME[[]]).write_h5ad(folder / "x.h5ad")
    FRAME.to_csv(folder / "x.csv.gz")
    (folder / "parts").mkdir()
    for part in range(2):
        FRAME[15 * part : 15 * part + 15].to_parquet(folder / f"parts/{part}.parquet")
    return folder


def check(view, job):
    (rows,) = job.map(lambda span: view.read(*span), [(0, 30)])
    np.testing.assert_array_equal(sp.csr_array(rows).toarray().astype(np.float32), DATA)


def test_workers_read_every_input_and_write_outputs(folder, client, tmp_path):
    with open_job(tmp_path) as job:
        for source in [*folder.iterdir(), FRAME, dd.from_pandas(FRAME, 2, sort=False)]:
            check(open_view(source, "view x", job), job)
        check(open_paired({"x": folder / "x.h5ad", "y": FRAME[::-1]}, job)[1], job)
        view = open_view(FRAME, "view x", job)
        for out in (tmp_path / "e.zarr", tmp_path / "e.parquet"):
            write_embedding(out, view, np.asarray, 3, job, overwrite=False, block_rows=8)
            check(open_view(out, "view x", job), job)
        assert not job.warnings


@pytest.fixture
def bucket(s3_environment):
    fs = fsspec.filesystem("s3", endpoint_url=s3_environment["AWS_ENDPOINT_URL"])
    fs.makedirs("views", exist_ok=True)
    return fs


def test_inputs_workspace_and_outputs_on_s3(folder, bucket):
    bucket.put(str(folder), "views/in", recursive=True)
    with open_job("s3://views/work") as job:
        for path in folder.iterdir():
            check(open_view(f"s3://views/in/{path.name}", "view x", job), job)
        view = open_view(FRAME, "view x", job)
        for suffix in (".zarr", ".npy", ".parquet", ".csv"):
            out = f"s3://views/out/e{suffix}"
            write_embedding(out, view, np.asarray, 3, job, overwrite=False, block_rows=20)
            check(open_view(out, "view x", job), job)
        assert not job.warnings
    before = fingerprint("s3://views/in/x.npy")
    bucket.pipe("views/in/x.npy", b"other")
    assert fingerprint("s3://views/in/x.npy") not in (before, None)


def test_a_delta_table_at_a_plain_http_endpoint(bucket, tmp_path, job):
    deltalake.write_deltalake(tmp_path / "table", FRAME.reset_index(drop=True))
    bucket.put(str(tmp_path / "table"), "views/table", recursive=True)
    check(open_view("s3://views/table", "view x", job), job)
