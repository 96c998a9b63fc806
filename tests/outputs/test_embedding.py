import csv
import os
import uuid
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import fsspec
import numpy as np
import pyarrow.parquet as pq
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem

from ncca_scale import storage
from ncca_scale.errors import InputError, OutputExistsError
from ncca_scale.outputs import check_output, write_embedding
from ncca_scale.views import MemoryIds, memory_view

DATA = np.random.default_rng(0).normal(size=(23, 4))
TRUTH = (2 * DATA[:, :2]).astype(np.float32)
IDS = [f"célula {row}" for row in range(23)]
SUFFIXES = [".zarr", ".npy", ".parquet", ".csv", ".tsv"]


def double(rows):
    return 2 * rows[:, :2]


def fail_late(rows):
    if len(rows) < 5:
        raise RuntimeError("the last block fails")
    return rows[:, :2]


def write(out, job, function=double, ids=None, overwrite=False, **options):
    view = replace(memory_view(DATA, "view x"), ids=MemoryIds(ids) if ids else None)
    write_embedding(out, view, function, 2, job, overwrite=overwrite, block_rows=5, **options)


def read(out):
    """Return the values and ids, read by the format's own library."""
    fs, path = fsspec.url_to_fs(out)
    if out.endswith(".zarr"):
        has_ids = fs.exists(f"{path}/ids/zarr.json")
        located = str if "://" in out else Path  # zarr would take a "?" in text for a URL's.
        ids = zarr.open(located(f"{out}/ids"), mode="r")[:].tolist() if has_ids else None
        return zarr.open(located(out), mode="r")[:], ids
    if out.endswith(".npy"):
        ids = path.replace(".npy", ".ids.npy")
        with fs.open(path) as file:
            values = np.load(file)
        if not fs.exists(ids):
            return values, None
        with fs.open(ids) as file:
            return values, np.load(file).tolist()
    if out.endswith(".parquet"):
        columns = pq.read_table(path, filesystem=fs).to_pydict()
    else:
        lines = fs.cat_file(path).decode("utf-8-sig").splitlines()
        table = csv.reader(lines, delimiter="," if out.endswith(".csv") else "\t")
        columns = {name: list(cells) for name, *cells in zip(*table, strict=True)}
    return np.array([columns["ncca_0"], columns["ncca_1"]], np.float32).T, columns.get("id")


@pytest.fixture(params=["local", "object store"])
def folder(request, tmp_path):
    return str(tmp_path / "out") if request.param == "local" else f"memory://{uuid.uuid4().hex}"


def files(folder):
    fs, path = fsspec.url_to_fs(folder)
    return {name: fs.cat_file(name) for name in fs.find(path)}


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_output_is_replaced_only_on_request_and_only_by_a_whole_one(folder, suffix, job):
    out = f"{folder}/e{suffix}"
    with pytest.raises(RuntimeError, match="last block"):
        write(out, job, fail_late, IDS)
    assert not files(folder)

    write(out, job, ids=IDS)
    values, ids = read(out)
    np.testing.assert_array_equal(values, TRUTH)
    assert ids == IDS

    before = files(folder)
    with pytest.raises(OutputExistsError, match="--overwrite"):
        write(out, job)
    with pytest.raises(RuntimeError, match="last block"):
        write(out, job, fail_late, overwrite=True)
    assert files(folder) == before

    write(out, job, overwrite=True, rows=(3, 11))
    values, ids = read(out)
    np.testing.assert_array_equal(values, TRUTH[3:11])
    assert ids is None
    assert len(files(folder)) == (3 if suffix == ".zarr" else 1)


@pytest.mark.parametrize("suffix", [".npy", ".zarr"])
@pytest.mark.parametrize("name", ["run[1]", "run?", "r*"])
def test_a_name_is_never_a_pattern(folder, name, suffix, job):
    write(f"{folder}/run1{suffix}", job, ids=IDS)
    bystanders = files(folder)
    for ids in (IDS, None):
        write(f"{folder}/{name}{suffix}", job, ids=ids, overwrite=True)
        values, found = read(f"{folder}/{name}{suffix}")
        np.testing.assert_array_equal(values, TRUTH)
        assert found == ids
    storage.remove(f"{folder}/{name}{suffix}")
    assert files(folder) == bystanders


def test_an_array_on_an_object_store_stays_whole_while_it_is_replaced(job, monkeypatch):
    out, copy = f"memory://{uuid.uuid4().hex}/e.zarr", MemoryFileSystem.cp_file
    write(out, job)
    seen = []

    def watched(*arguments):
        seen.append(read(out)[0])
        copy(*arguments)

    monkeypatch.setattr(MemoryFileSystem, "cp_file", watched)
    write(out, job, overwrite=True, rows=(3, 20))
    np.testing.assert_array_equal(seen, [TRUTH] * 5)
    np.testing.assert_array_equal(read(out)[0], TRUTH[3:20])


def test_a_driver_that_commits_whatever_it_holds_is_given_only_whole_files(monkeypatch):
    """As adlfs does, the memory store then ignores ``autocommit``."""
    real = MemoryFileSystem._open
    monkeypatch.setattr(MemoryFileSystem, "async_impl", True)
    monkeypatch.setattr(MemoryFileSystem, "_open", lambda fs, path, mode, **_: real(fs, path, mode))
    url = f"memory://{uuid.uuid4().hex}/a"
    with storage.create(url) as file:
        file.write(b"whole")
    with suppress(KeyboardInterrupt), storage.create(url) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert storage.read_bytes(url) == b"whole"


def test_a_file_url_is_percent_encoded_unless_it_names_a_path_as_it_stands(tmp_path):
    for name in ("a b", "c%20d"):
        (tmp_path / name).mkdir()
        assert storage.locate((tmp_path / name / "e").as_uri()) == str(tmp_path / name / "e")
        assert storage.locate(f"file://localhost{tmp_path}/{name}/e") == str(tmp_path / name / "e")


def test_foreign_files_are_never_replaced(tmp_path, job):
    zarr.save_array(tmp_path / "e.zarr", DATA)
    np.save(tmp_path / "e.npy", DATA)
    np.save(tmp_path / "f.ids.npy", DATA)
    (tmp_path / "e.csv").write_text("id,height\n1,2\n")
    (tmp_path / "e.parquet").write_text("notes")
    write(tmp_path / "f.zarr", job)
    (tmp_path / "f.zarr" / "notes.txt").write_text("mine")
    for name in ["e.zarr", "e.npy", "f.npy", "e.csv", "e.parquet", "f.zarr"]:
        with pytest.raises(OutputExistsError, match="never replaced"):
            check_output(tmp_path / name, True)


def test_inputs_are_never_replaced(tmp_path, job):
    out = tmp_path / "e.zarr"
    write(out, job)
    os.symlink(out, tmp_path / "link")
    for source in [out, out / "ids", f"{out}::ids", tmp_path, tmp_path / "link"]:
        with pytest.raises(OutputExistsError, match="inputs are never changed"):
            check_output(out, True, [source])
    check_output(out, True, [tmp_path / "e.zarr2", f"{tmp_path}::other"])


def test_an_unknown_extension_lists_the_formats(tmp_path):
    with pytest.raises(InputError, match=r"\.zarr, \.npy, \.parquet, \.csv"):
        check_output(tmp_path / "e.xlsx", False)


def test_what_a_killed_run_left_on_an_object_store_is_replaced(job):
    out = f"memory://{uuid.uuid4().hex}/e.zarr"
    fsspec.filesystem("memory").pipe({f"{out}/.ncca-scale-unfinished": b"", f"{out}/c.9.0": b"x"})
    write(out, job, attributes={"view": "x"})
    assert zarr.open(out, mode="r").attrs["view"] == "x"
    assert len(files(out)) == 6


def test_ids_stay_text_in_a_spreadsheet(tmp_path, job):
    risky = ["=1+1", "@SUM(A1)", "-2", "+x", "007", "1e5", "SEPT2", "2024-01-02", "1" * 16, "'a"]
    plain = ["12", "cell-1", 'a "b", c', "Marcus1"]
    out = str(tmp_path / "e.csv")
    write(out, job, ids=risky + plain, rows=(0, 14))
    assert read(out)[1] == [f"'{text}" for text in risky] + plain
