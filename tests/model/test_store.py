"""Models on disk: whole or absent, checked, and readable by every later release."""

import gc
import json
import os
import pickle
import shutil

import dask.array as da
import numpy as np
import pytest
import zarr

from ncca_scale import CCA, NCCA, PLCCA, load
from ncca_scale.errors import MissingInputError, ModelError, OutputExistsError
from ncca_scale.model import cache, folder, zarr_arrays
from tests.dense import curved_pairs, in_blocks

X, Y = curved_pairs(300)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "model"
    in_blocks(NCCA(2), 110).fit(X, Y, out=path)
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copytree(original, tmp_path / "model")


@pytest.fixture
def large(monkeypatch):
    """Treat every model as too large for memory."""
    monkeypatch.setattr(folder, "IN_MEMORY_BYTES", 0)


@pytest.mark.parametrize(
    "model",
    [NCCA(2, (9, 12), metric="cosine", extension="local-linear"), PLCCA(linear="y"), CCA()],
    ids=repr,
)
def test_round_trip(model, tmp_path):
    model.fit(X, Y).save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert (type(loaded), loaded.get_params()) == (type(model), model.get_params())
    np.testing.assert_array_equal(loaded.transform(X), model.transform(X))
    np.testing.assert_array_equal(loaded.transform_y(Y), model.transform_y(Y))


def test_the_arrays_are_plain_zarr(path):
    group = zarr.open_group(path / json.loads((path / "model.json").read_text())["data"], mode="r")
    np.testing.assert_array_equal(group["x/embedding"][:], load(path).embedding_x_)


def test_a_model_larger_than_memory_is_read_page_by_page(original, monkeypatch):
    model = load(original).set_params(extension="local-linear")
    monkeypatch.setattr(folder, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(cache, "process_limit", lambda: 10_000)
    paged = load(original).set_params(extension="local-linear")
    np.testing.assert_array_equal(paged.transform(X), model.transform(X))
    assert isinstance(paged.embedding_y_, da.Array)
    np.testing.assert_array_equal(paged.embedding_y_, model.embedding_y_)


def test_a_large_unsaved_model_takes_its_folder_with_it(large, tmp_path):
    model = NCCA(2, work_dir=tmp_path).fit(X, Y)
    copy, lazy = pickle.dumps(model), model.transform(da.from_array(X))
    del model
    gc.collect()
    expected = lazy.compute()
    del lazy
    gc.collect()
    assert not list(tmp_path.iterdir())
    np.testing.assert_array_equal(pickle.loads(copy).transform(X), expected)


@pytest.mark.parametrize("in_memory", [True, False])
@pytest.mark.parametrize("damage", ["remove", "flip", "truncate"])
def test_a_damaged_chunk_is_an_error(path, damage, in_memory, request):
    if not in_memory:
        request.getfixturevalue("large")
    [chunk] = path.glob("data-*/x/table/c.1.0")
    content = chunk.read_bytes()
    chunk.unlink()
    if damage != "remove":
        chunk.write_bytes(
            content[:-9] if damage == "truncate" else bytes([content[0] ^ 1]) + content[1:]
        )
    with pytest.raises(ModelError, match=r"damaged.*x/table"):
        load(path).transform(X)


def test_a_chunk_lost_after_loading_is_not_read_as_zeros(path, large):
    model = load(path)
    next(path.glob("data-*/x/rows/c.2.0")).unlink()
    with pytest.raises(ModelError, match="page 2 of x/rows"):
        model.transform(X)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": ', '"format_version": 9', "Upgrade"),
        ('"n_rows": 300', '"n_rows": 30', "checksum"),
        ("{", "", "cannot be read"),
    ],
)
def test_a_newer_or_damaged_manifest(path, old, new, message):
    (path / "model.json").write_text((path / "model.json").read_text().replace(old, new))
    with pytest.raises(ModelError, match=message):
        load(path)


def test_paths_that_hold_no_model(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(MissingInputError):
        load(tmp_path / "absent")
    with pytest.raises(ModelError, match="not a model"):
        load(tmp_path)
    with pytest.raises(OutputExistsError, match="never replaced"):
        CCA().fit(X, Y, out=tmp_path, overwrite=True)


def test_overwriting_needs_consent_and_spares_other_files(path, large):
    (path / "notes.txt").write_text("mine")
    model = load(path)
    with pytest.raises(OutputExistsError, match="overwrite"):
        model.save(path)
    model.set_params(extension="local-linear").save(path, overwrite=True)
    np.testing.assert_array_equal(load(path).transform(X), model.transform(X))
    assert (path / "notes.txt").exists()
    assert len(list(path.glob("data-*"))) == 1


def test_a_failed_overwrite_keeps_the_old_model(path, monkeypatch):
    before = sorted(path.rglob("*"))
    monkeypatch.setattr(zarr_arrays, "read_range", lambda *args: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        CCA().fit(X, Y, out=path, overwrite=True)
    assert sorted(path.rglob("*")) == before
    assert isinstance(load(path), NCCA)


def test_a_new_model_is_on_the_disk_before_the_old_one_goes(path, monkeypatch):
    [old], synced, fsync = path.glob("data-*"), set(), os.fsync

    def note(descriptor):
        assert old.exists()
        synced.add(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", note)
    CCA().fit(X, Y, out=path, overwrite=True)
    assert not old.exists()
    assert {each.stat().st_ino for each in [path, *path.rglob("*")]} <= synced
