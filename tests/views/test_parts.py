"""Folders, patterns and lists, table formats with a log, and plain web servers."""

import json
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import deltalake
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr

from ncca_scale.errors import InputError, MissingInputError
from ncca_scale.views import fingerprint, is_dataset, open_paired, open_view

DATA = np.random.default_rng(0).normal(size=(36, 3))
IDS = [f"s{row}" for row in range(36)]
FRAME = pd.DataFrame(DATA, IDS, list("abc")).rename_axis("id")


def write_hdf5(path, frame):
    with h5py.File(path, "w") as file:
        file["x"] = frame.to_numpy()


WRITERS = {
    "npy": lambda path, frame: np.save(path, frame.to_numpy()),
    "npz": lambda path, frame: np.savez(path, x=frame.to_numpy()),
    "h5": write_hdf5,
    "zarr": lambda path, frame: zarr.create_array(path, data=frame.to_numpy()),
    "csv.gz": lambda path, frame: frame.to_csv(path),
    "parquet": lambda path, frame: frame.to_parquet(path),
    "feather": lambda path, frame: frame.to_feather(path),
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "run[1]").mkdir()
    return tmp_path / "run[1]"


def write_parts(folder, ending="npy", stem="part"):
    paths = [folder / f"{stem}_{number}.{ending}" for number in range(12)]
    for number, path in enumerate(paths):
        WRITERS[ending](path, FRAME[3 * number : 3 * number + 3])
    return paths


@pytest.mark.parametrize("ending", WRITERS)
def test_parts_are_read_in_natural_order(ending, folder, read, job):
    paths = write_parts(folder, ending)
    (folder / "README.md").write_text("Notes")
    (folder / "_SUCCESS").touch()
    named = ("abc", IDS) if ending in ("csv.gz", "parquet", "feather") else ()
    for source in (folder, folder / f"part_*.{ending}", paths):
        read(source).check(DATA, *named)
    assert not job.warnings
    assert open_view(paths, "view x", job).groups() is None


def test_parts_are_read_in_place_and_their_changes_are_seen(folder, job):
    paths = write_parts(folder)
    view, before = (
        open_view(folder, "view x", job),
        [fingerprint(s) for s in (paths, folder / "p*")],
    )
    np.save(paths[0], -DATA[:3])
    np.testing.assert_array_equal(view.read(0, 3), -DATA[:3])
    assert not {fingerprint(paths), fingerprint(folder / "p*"), None} & {*before}


def test_doubtful_parts_are_reported(folder, read, job):
    paths = write_parts(folder)
    read(sorted(paths))
    assert "order of the list" in job.warnings.pop()
    paths[4].unlink()
    read(folder)
    assert "no part number 4" in job.warnings.pop()
    np.save(paths[4], DATA[:3, :2])
    with pytest.raises(InputError, match=r"part_4.npy\) differs from .* width: 2 columns, not 3"):
        read(folder)
    write_parts(folder, stem="other")
    with pytest.raises(InputError, match=r"several kinds of files: 'other_\*.npy', 'part_\*.npy'"):
        read(folder)
    with pytest.raises(MissingInputError, match="matches no file"):
        read(folder / "*.csv")


def test_text_parts_may_be_empty_short_or_in_another_order(folder, read):
    FRAME[:30].to_csv(folder / "0.csv")
    FRAME[:0].to_csv(folder / "1.csv")
    FRAME[30:][list("cab")].to_csv(folder / "2.csv")
    read(folder).check(DATA, "abc", IDS)


def test_linked_partitions_are_followed(tmp_path, folder, read):
    (tmp_path / "elsewhere").mkdir()
    (folder / "day=1").mkdir()
    FRAME[:9].to_parquet(folder / "day=1/part.parquet")
    FRAME[9:].to_parquet(tmp_path / "elsewhere/part.parquet")
    (folder / "day=2").symlink_to(tmp_path / "elsewhere")
    (folder / "day=1/loop").symlink_to(folder)
    read(folder).check(DATA, "abc", IDS)


def test_recordings_are_rows_in_groups(job):
    pieces, groups = np.split(DATA, [5, 20]), np.repeat([0, 1, 2], [5, 15, 16])
    for y in (
        [piece[:, 0] for piece in pieces],
        [sp.csr_array(p[:, :1]) for p in pieces],
        DATA[:, 0],
    ):
        x, y = open_paired({"x": pieces, "y": y}, job)
        np.testing.assert_array_equal(x.read(0, 36), DATA)
        np.testing.assert_array_equal(x.groups(), groups)
        assert (y.n_rows, y.n_columns) == (36, 1)
    with pytest.raises(InputError, match="same recordings, of the same lengths"):
        open_paired({"x": pieces, "y": pieces[::-1]}, job)
    assert not job.warnings
    assert open_view(np.split(DATA, 2), "view x", job).n_rows == 2
    assert "each was read as one sample" in job.warnings[0]


def test_a_delta_table_is_its_current_snapshot(tmp_path, read, job):
    path, table = tmp_path / "my table", FRAME.reset_index()
    deltalake.write_deltalake(path, table.assign(a=0.0))
    deltalake.write_deltalake(path, table[:20], mode="overwrite")
    deltalake.write_deltalake(path, table[20:].reset_index(drop=True), mode="append")
    read(path).check(DATA, "abc", IDS)
    assert is_dataset([str(file.relative_to(path)) for file in path.rglob("*.*")])
    for around in (path / "*.parquet", tmp_path):
        with pytest.raises(InputError, match="files of the Delta Lake table"):
            read(around)
    deltalake.DeltaTable(path).delete("id = 's3'")
    found = read(path)
    np.testing.assert_array_equal(found.rows, FRAME.loc[found.ids])
    assert sorted(found.ids) == sorted({*IDS} - {"s3"})


def test_a_delta_table_with_partitions_and_a_new_column(tmp_path, job):
    path, table = tmp_path / "table", FRAME.reset_index().assign(site=["a b", "c/d"] * 18)
    deltalake.write_deltalake(path, table[:10].drop(columns="c"), partition_by="site")
    later = table[10:].reset_index(drop=True)
    deltalake.write_deltalake(path, later, mode="append", schema_mode="merge")
    view = open_view(path, "view x", job)
    assert view.levels[view.columns.index("site")].names == {"a b", "c/d"}
    found = pd.DataFrame(view.raw(0, 36), view.ids.read(0, 36), view.columns).loc[IDS]
    np.testing.assert_array_equal(found.c, np.where(np.arange(36) < 10, np.nan, DATA[:, 2]))


def test_a_delta_table_with_deleted_rows_and_renamed_columns(tmp_path, read):
    """The log is written by hand, to the protocol: the library writes neither feature."""
    path, features = tmp_path / "table", ["deletionVectors", "columnMapping"]
    (path / "_delta_log").mkdir(parents=True)
    pd.DataFrame({"col-1": DATA[:, 0]}).to_parquet(path / "part.parquet")
    mapping = {"delta.columnMapping.id": 1, "delta.columnMapping.physicalName": "col-1"}
    fields = [{"name": "a", "type": "double", "nullable": True, "metadata": mapping}]
    rows = [3, 4, 7, 11, 18, 29]
    bitmap = (
        np.uint32([1681511377, 1, 0, 0, 12346, 1]).tobytes()
        + np.uint16([0, 5, 16, 0, *rows]).tobytes()
    )
    digits = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    words = np.frombuffer(bitmap, ">u4").tolist()
    z85 = "".join(digits[word // 85**place % 85] for word in words for place in range(4, -1, -1))
    deleted = {
        "storageType": "i",
        "pathOrInlineDv": z85,
        "sizeInBytes": len(bitmap),
        "cardinality": 6,
    }
    actions = {
        "protocol": {
            "minReaderVersion": 3,
            "minWriterVersion": 7,
            "readerFeatures": features,
            "writerFeatures": features,
        },
        "metaData": {
            "id": "0b5b2f1e-0000-4000-8000-000000000000",
            "format": {"provider": "parquet", "options": {}},
            "schemaString": json.dumps({"type": "struct", "fields": fields}),
            "partitionColumns": [],
            "configuration": {"delta.columnMapping.mode": "name"},
        },
        "add": {
            "path": "part.parquet",
            "partitionValues": {},
            "size": (path / "part.parquet").stat().st_size,
            "modificationTime": 1,
            "dataChange": True,
            "stats": '{"numRecords": 36}',
            "deletionVector": deleted,
        },
    }
    log = "".join(json.dumps({key: action}) + "\n" for key, action in actions.items())
    (path / "_delta_log" / f"{0:020d}.json").write_text(log)
    read(path).check(np.delete(DATA[:, :1], rows, axis=0), "a")


@pytest.mark.parametrize(
    ("mark", "name"),
    [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")],
)
def test_other_table_formats_are_refused_by_name(mark, name, folder, read):
    for file in (mark, "data/part.parquet"):
        (folder / file).parent.mkdir()
        FRAME.to_parquet(folder / file)
    for source in (folder, folder / "data"):
        with pytest.raises(InputError, match=name):
            read(source)


class Handler(SimpleHTTPRequestHandler):
    """Like most static hosts it lists no folder, and like some it ignores ranges."""

    def list_directory(self, path):
        self.send_error(404)

    def log_message(self, *arguments):
        pass


@pytest.mark.filterwarnings("ignore:.*Consolidated")
def test_a_plain_web_server(folder, read, job):
    zarr.create_array(folder / "x.zarr", data=DATA, chunks=(10, 3))
    field = xr.DataArray(DATA, {"id": IDS, "gene": list("abc")}, name="x")
    field.to_zarr(folder / "field.zarr", zarr_format=2)
    field.to_netcdf(folder / "field.nc", format="NETCDF3_CLASSIC")
    np.save(folder / "x.npy", DATA)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            for name in ("x.zarr", "x.npy"):
                read(f"{url}/{name}").check(DATA)
            for name in ("field.zarr", "field.zarr::x", "field.nc"):
                read(f"{url}/{name}").check(DATA, "abc", IDS)
            assert not job.warnings
            (folder / "x.zarr/c/1/0").unlink()
            read(f"{url}/x.zarr")
            assert "lacks 1 of its 4 chunks" in job.warnings[0]
            with pytest.raises(MissingInputError):
                read(f"{url}/absent.zarr")
        finally:
            server.shutdown()
