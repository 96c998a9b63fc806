"""Binary files of arrays: zarr, NumPy, HDF5 and MATLAB."""

import pickle
import shutil
import sys
import zipfile

import h5py
import numcodecs
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

from ncca_scale.errors import InputError, MissingExtraError, MissingInputError, StorageError
from ncca_scale.views import open_view, read_labels, table
from ncca_scale.views.formats import compressed_sparse

IMAGES = np.random.default_rng(0).normal(size=(20, 2, 3))
DATA = IMAGES.reshape(20, 6)
THIN = np.where(DATA > 0.5, DATA, 0)


def save_zarr(path, array, **options):
    zarr.create_array(path, data=array, chunks=(3, 1, 2)[: array.ndim], **options)


def save_zipped(path, array, inside=""):
    save_zarr(path.with_name("store"), array, shards=(6, 2, 4) if inside else None)
    root = path.parent if inside else path.with_name("store")
    shutil.move(shutil.make_archive(path.with_name("packed"), "zip", root, inside or "."), path)


def save_hdf5(path, array, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/x", data=array, **options)


def save_v73(path, **variables):
    """Write the layout of MATLAB's -v7.3: a text block, then HDF5 with the axes reversed."""

    def put(group, name, value):
        kind = "double"
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, content in value.items():
                put(item, field, content)
        elif isinstance(value, list):
            store = group.file.require_group("#refs#")
            references = [put(store, f"{name}{n}", cell).ref for n, cell in enumerate(value)]
            item, kind = group.create_dataset(name, (len(value), 1), h5py.ref_dtype), "cell"
            item[:, 0] = references
        elif isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
            item, kind = group.create_dataset(name, data=codes), "char"
        elif sp.issparse(value):
            item = group.create_group(name)
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            item["data"] = value.data
            item["ir"], item["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
        else:
            item = group.create_dataset(name, data=value.T, compression="gzip")
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_v5(path, **variables):
    for name, value in variables.items():
        if isinstance(value, list):
            variables[name] = np.empty(len(value), object)
            for position, cell in enumerate(value):
                variables[name][position] = cell
    scipy.io.savemat(path, variables, do_compression=True)


WRITERS = {
    "v3.zarr": save_zarr,
    "v2.zarr": lambda path, array: save_zarr(path, array, zarr_format=2, order="F"),
    "sharded.zarr": lambda path, array: save_zarr(path, array, shards=(6, 2, 4)),
    "x.zarr.zip": save_zipped,
    "folder.zip": lambda path, array: save_zipped(path, array, "store"),
    "x.npy": np.save,
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "big-endian.npy": lambda path, array: np.save(path, array.astype(">f8")),
    "x.npz": lambda path, array: np.savez(path, version=1, x=array),
    "packed.npz": lambda path, array: np.savez_compressed(path, np.asfortranarray(array)),
    "x.h5": save_hdf5,
    "packed.h5": lambda path, array: save_hdf5(path, array.astype(">f8"), compression="gzip"),
    "no-suffix": save_hdf5,
    "v5.mat": lambda path, array: save_v5(path, X=array, note="text"),
    "v73.mat": lambda path, array: save_v73(path, X=array, note="text"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_images_are_flattened_alike_in_every_format(name, tmp_path, read, job):
    WRITERS[name](tmp_path / name, IMAGES)
    read(tmp_path / name).check(DATA)
    assert not job.warnings


@pytest.mark.parametrize("name", WRITERS)
def test_nan_is_reported_with_its_place(name, tmp_path, read):
    images = IMAGES.copy()
    images[13, 1, 1] = np.nan
    WRITERS[name](tmp_path / name, images)
    with pytest.raises(InputError, match=rf"view x \(.*{name}\) has NaN.* row 13, column 4"):
        read(tmp_path / name)


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith(".zarr")])
def test_a_file_that_is_cut_short_is_refused(name, tmp_path, read):
    path = tmp_path / name
    WRITERS[name](path, IMAGES)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match="cut short"):
        read(path)


def save_group(path, **arrays):
    zarr.save_group(path, **arrays)


def save_datasets(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


@pytest.mark.parametrize(
    ("name", "save"),
    {
        "g.zarr": save_group,
        "g.npz": np.savez,
        "g.h5": save_datasets,
        "v5.mat": save_v5,
        "v73.mat": save_v73,
    }.items(),
)
def test_one_way_names_an_array_in_any_container(name, save, tmp_path, read):
    path = tmp_path / name
    save(path, X1=DATA, X2=DATA[:, :2], classes=np.arange(20)[:, None])
    read(f"{path}::X2").check(DATA[:, :2])
    np.testing.assert_array_equal(read_labels(f"{path}::classes"), np.arange(20))
    for source in (path, f"{path}::X3"):
        with pytest.raises(InputError, match=r"::X1 \(20×6\), ::X2 \(20×2\), ::classes"):
            read(source)


@pytest.mark.parametrize("save", [save_v5, save_v73])
def test_matlab_structs_cells_text_and_sparse(save, tmp_path, read):
    path = tmp_path / "x.mat"
    save(
        path,
        S=sp.csc_array(THIN),
        train={"X": DATA},
        views=[DATA, DATA[:, :2]],
        names=["cat", "éléphant"],
        note="text",
    )
    read(f"{path}::S").check(THIN, sparse=True)
    read(f"{path}::train/X").check(DATA)
    read(f"{path}::views/2").check(DATA[:, :2])
    assert read_labels(f"{path}::names").tolist() == ["cat", "éléphant"]
    with pytest.raises(InputError, match=r"::views/1 \(20×6\)"):
        read(f"{path}::views")
    with pytest.raises(InputError, match=r"not (a matrix of )?numbers"):
        read(f"{path}::note")


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("compressed", [True, False])
def test_scipy_files_stay_sparse(layout, compressed, tmp_path, read, monkeypatch):
    monkeypatch.setattr(compressed_sparse, "_ENTRIES_AT_ONCE", 9)
    sp.save_npz(tmp_path / "s.npz", sp.csr_array(THIN).asformat(layout), compressed)
    read(tmp_path / "s.npz").check(THIN, sparse=True)


def test_a_sparse_index_outside_the_shape_is_refused(tmp_path, read):
    parts = {"data": [1.0], "indices": [9], "indptr": [0, 1, 1], "shape": [2, 3]}
    np.savez(tmp_path / "s.npz", format=b"csr", **parts)
    with pytest.raises(InputError, match="outside its shape"):
        read(tmp_path / "s.npz")


def test_absent_chunks_are_reported(tmp_path, read, job):
    save_zarr(tmp_path / "x.zarr", DATA)
    view = open_view(tmp_path / "x.zarr", "view x", job)
    (tmp_path / "x.zarr/c/2/1").unlink()
    with pytest.raises(StorageError, match="c/2/1"):
        view.read(0, 20)
    read(tmp_path / "x.zarr")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", DATA.shape, "f8", chunks=(5, 6))[:10] = DATA[:10]
    read(tmp_path / "x.h5")
    assert "lacks 1 of its 42 chunks" in job.warnings[0]
    assert "lacks 2 of its 4 chunks" in job.warnings[1]


def test_tall_chunks_are_read_in_bounded_parts(tmp_path, job, monkeypatch):
    monkeypatch.setattr(table, "_BAND_BYTES", 5 * DATA[0].nbytes)
    zarr.create_array(tmp_path / "x.zarr", data=DATA, chunks=(20, 1))
    view = open_view(tmp_path / "x.zarr", "view x", job)
    assert view.chunk_rows == 5
    np.testing.assert_array_equal(view.read(5, 10), DATA[5:10])


def test_pickles_are_refused(tmp_path, read):
    objects = DATA.astype(object)
    np.save(tmp_path / "x.npy", objects)
    np.savez(tmp_path / "x.npz", x=objects)
    (tmp_path / "x.pkl").write_bytes(pickle.dumps(DATA))
    (tmp_path / "renamed.npy").write_bytes(pickle.dumps(DATA, 0))
    with zipfile.ZipFile(tmp_path / "x.pt", "w") as archive:
        archive.writestr("x/data.pkl", pickle.dumps(DATA))
    save_zarr(tmp_path / "x.zarr", DATA, zarr_format=2, filters=[numcodecs.Pickle()])
    for name in ("x.npy", "x.npz", "x.pkl", "renamed.npy", "x.pt", "x.zarr"):
        for reader in (read, read_labels):
            with pytest.raises(InputError, match="pickled"):
                reader(tmp_path / name)


def test_paths_that_are_no_input(tmp_path, read):
    with pytest.raises(MissingInputError, match=r"absent\.npy\) does not exist"):
        read(tmp_path / "absent.npy")
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"neither zarr.*notes\.txt"):
        read(tmp_path / "folder")
    with zipfile.ZipFile(tmp_path / "x.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    with pytest.raises(InputError, match="as CSV"):
        read(tmp_path / "x.xlsx")
    np.save(tmp_path / "x.npy", DATA)
    with pytest.raises(InputError, match="Remove ::x"):
        read(f"{tmp_path}/x.npy::x")


def test_a_missing_extra_gives_the_install_command(tmp_path, read, monkeypatch):
    save_hdf5(tmp_path / "x.h5", DATA)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(MissingExtraError, match=r"pip install 'ncca-scale\[hdf5\]'"):
        read(tmp_path / "x.h5")
