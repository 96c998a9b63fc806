"""Writers that overlap or are killed: the output is whole, and nothing is left beside it."""

import multiprocessing
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
import zarr

from ncca_scale import CCA, NCCA, load, storage
from ncca_scale.errors import NCCAError, OutputExistsError, StorageError
from ncca_scale.jobs.batch.ledger import Ledger
from ncca_scale.model import folder
from ncca_scale.storage.locks import holding
from ncca_scale.storage.s3 import PatientS3
from tests.cli.support import names
from tests.dense import curved_pairs

X, Y = curved_pairs(200)
MODELS = [CCA(2, check=False).fit(*curved_pairs(100, seed)) for seed in (1, 2)]


@pytest.fixture(params=["disk", "s3"])
def place(request, tmp_path):
    import dask

    with dask.config.set({"ncca-scale.lease-seconds": 4}):
        yield str(tmp_path) if request.param == "disk" else request.getfixturevalue("bucket")


def together(*calls):
    """Return whether each call succeeded. One that did not has to say why."""
    start = Barrier(len(calls))

    def run(call):
        start.wait()
        try:
            call()
        except NCCAError as error:
            return "Another job" not in str(error) and pytest.fail(str(error))
        return True

    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(run, calls))


def test_two_saves_leave_one_of_the_two(place):
    url = f"{place}/model"
    MODELS[0].save(url)
    for _ in range(15 if storage.is_local(url) else 1):
        saved = together(*(lambda m=m: m.save(url, overwrite=True) for m in MODELS))
        assert load(url).info_["id"] in [
            m.info_["id"] for m, ok in zip(MODELS, saved, strict=True) if ok
        ]
        assert len(storage.children(url)) == 2


def test_a_save_that_is_overtaken_is_told(place, monkeypatch):
    url, write = f"{place}/model", folder.write_arrays
    MODELS[0].save(url)

    def overtaken(*arguments):
        specs = write(*arguments)
        monkeypatch.setattr(folder, "write_arrays", write)
        MODELS[1].save(url, overwrite=True)
        return specs

    monkeypatch.setattr(folder, "write_arrays", overtaken)
    with pytest.raises(StorageError, match="Another job wrote"):
        MODELS[0].save(url, overwrite=True)
    assert load(url).info_["id"] == MODELS[1].info_["id"]


def test_a_load_during_a_save_gets_the_new_model(tmp_path, monkeypatch):
    MODELS[0].save(url := tmp_path / "model")
    opened = folder._opened

    def late(*arguments):
        monkeypatch.setattr(folder, "_opened", opened)
        MODELS[1].save(url, overwrite=True)
        return opened(*arguments)

    monkeypatch.setattr(folder, "_opened", late)
    assert load(url).info_["id"] == MODELS[1].info_["id"]


@pytest.mark.parametrize("then_save", [False, True])
def test_two_updates_in_place_lose_no_pair(place, then_save):
    NCCA(2, check=False).fit(X, Y, out=(url := f"{place}/model"))

    def add(model, seed):
        if then_save:
            model.update(*curved_pairs(20, seed)).save(url, overwrite=True)
        else:
            model.update(*curved_pairs(20, seed), out=url, overwrite=True)

    first, second = load(url), load(url)
    add(first, 1)
    with pytest.raises(OutputExistsError, match="Load it again and repeat the update"):
        add(second, 2)
    add(first, 2)
    assert load(url).info_["n_rows"] == 240


def test_two_embeddings_do_not_mix(place):
    url = f"{place}/out.zarr"
    done = together(*(lambda m=m: m.transform_to(X, url, overwrite=True) for m in MODELS))
    found = zarr.open_array(url, mode="r")[:]
    assert any(
        ok and np.array_equal(found, m.transform(X)) for m, ok in zip(MODELS, done, strict=True)
    )


def test_a_write_whose_reply_was_lost_is_ones_own(bucket, monkeypatch):
    call = PatientS3._call_s3

    async def twice(self, method, *shared, **request):
        if request.keys() & {"IfMatch", "IfNoneMatch"}:
            await call(self, method, *shared, **request)
        return await call(self, method, *shared, **request)

    from fsspec.asyn import sync_wrapper

    monkeypatch.setattr(PatientS3, "_call_s3", twice)
    monkeypatch.setattr(PatientS3, "call_s3", sync_wrapper(twice))
    PatientS3.clear_instance_cache()
    try:
        with holding(f"{bucket}/held") as confirm:
            assert confirm is not None
            confirm()
        ledger = Ledger(bucket)
        for view in "xy":
            ledger.view = view
            ledger.save()
        assert Ledger(bucket).view == "y"
    finally:
        PatientS3.clear_instance_cache()


def write(out):
    if out.suffix:
        MODELS[0].transform_to(X, out, overwrite=True)
    else:
        MODELS[0].save(out, overwrite=True)


def die_while_writing(out):
    def killing(rename):
        def killed(source, target):
            if os.path.basename(target) in (out.name, "model.json"):
                os.kill(os.getpid(), signal.SIGKILL)
            rename(source, target)

        return killed

    os.replace, os.rename = killing(os.replace), killing(os.rename)
    write(out)


@pytest.mark.parametrize("name", ["a.csv", "a.npy", "a.parquet", "a.zarr", "model"])
def test_a_rerun_clears_what_a_killed_run_left(tmp_path, name):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["ncca_scale.estimators.linear"])
    for _ in ("new", "replaced"):
        process = context.Process(target=die_while_writing, args=(tmp_path / name,))
        process.start()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        assert list(tmp_path.rglob(".*"))
        write(tmp_path / name)
        assert (names(tmp_path), list(tmp_path.rglob(".*"))) == ([name], [])
        assert len(list(tmp_path.rglob("data-*"))) == (name == "model")


def test_a_file_that_is_being_written_is_not_cleared(tmp_path):
    with storage.create(url := f"{tmp_path}/a.csv") as file:
        storage.prepare_output(url)
        file.write(b"whole")
    assert (tmp_path / "a.csv").read_bytes() == b"whole"
