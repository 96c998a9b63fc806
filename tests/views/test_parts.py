"""Folders, patterns and lists, table formats with a log, and plain web servers."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import fsspec
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr

from ncca_scale.errors import InputError, MissingInputError
from ncca_scale.views import fingerprint, locations, open_paired, open_view
from ncca_scale.views.formats.zarr_store import ZarrNode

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


def everywhere(folder):
    """Yield a folder's URL on the disk, and that of its copy in a store without folders."""
    yield str(folder)
    fs = fsspec.filesystem("memory")
    for path in filter(Path.is_file, folder.rglob("*")):
        fs.pipe(f"/parts/{path.relative_to(folder).as_posix()}", path.read_bytes())
    try:
        yield "memory://parts"
    finally:
        fs.rm("/parts", recursive=True)


@pytest.mark.parametrize("ending", ["npy", "parquet", "zarr"])
def test_patterns_and_folders_give_the_same_rows(ending, folder, read, job):
    (inner := folder / "a/b").mkdir(parents=True)
    write_parts(inner, ending)
    for litter in ("_SUCCESS", ".part_0.npy.crc", "._part_0.npy", ".ipynb_checkpoints/part_0.npy"):
        (inner / litter).parent.mkdir(exist_ok=True)
        (inner / litter).write_bytes(b"litter")
    for url in everywhere(folder):
        for pattern in ("", "/*", "/**", "/**/*", f"/**/*.{ending}", "/a/*/part_*"):
            np.testing.assert_array_equal(read(url + pattern).rows, DATA)
    assert not job.warnings


@pytest.mark.parametrize(
    "name", ["_part_12.npy", "_temporary/part_3.npy", "part_12.npy.tmp", "part_12.bin"]
)
def test_a_file_that_may_be_a_part_is_not_left_out_in_silence(name, folder, read, job):
    paths = write_parts(folder)
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(paths[0].read_bytes())
    for url in everywhere(folder):
        for pattern in ("", "/**"):
            read(url + pattern).check(DATA)
            assert f"left out {name!r}" in job.warnings.pop()


def test_a_file_is_read_once_and_an_empty_one_is_refused(folder, read, job):
    paths = write_parts(folder)
    (folder / "latest.npy").symlink_to(paths[-1])
    read(folder).check(DATA)
    read([*paths, paths[-1]])
    assert "names a file twice" in job.warnings[0]
    paths[-1].write_bytes(b"")
    with pytest.raises(InputError, match=r"part_11\.npy.* no bytes"):
        read(folder)


def test_parquet_does_not_hide_other_files(folder, read, job):
    (folder / "more").mkdir()
    write_parts(folder / "more", "parquet")
    FRAME.to_csv(folder / "more/labels.csv")
    read(folder).check(DATA, "abc", IDS)
    assert "left out 'more/labels.csv'" in job.warnings[0]
    write_hdf5(folder / "counts.h5", FRAME)
    with pytest.raises(InputError, match=r"several kinds of files: 'counts\.h5'"):
        read(folder)


def test_a_windows_path_is_split_as_a_url_is(monkeypatch):
    windows = SimpleNamespace(sep="\\", getcwd=lambda: "C:\\study")
    monkeypatch.setattr(locations, "os", windows)
    location = locations.Location("C:\\study\\x.zarr\\obsm")
    assert (location.url, location.label) == ("C:/study/x.zarr/obsm", "x.zarr/obsm")
    assert ZarrNode("C:\\study\\x.zarr\\obsm").name == "obsm"
    assert locations.Location("s3://bucket/a\\b").url == "s3://bucket/a\\b"
