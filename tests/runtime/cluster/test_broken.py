"""A real scheduler and its workers, which come, go and go wrong."""

import os
import shutil
import signal
import socket
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, futures_of, wait

import ncca_scale
from ncca_scale import NCCA
from ncca_scale.errors import ClusterError
from ncca_scale.runtime.job import open_job
from ncca_scale.runtime.progress import listening
from tests.cli.support import assert_same_model, cli, contents, ncca, write_pair
from tests.runtime.cluster.processes import LOOPBACK, wait_until


@pytest.fixture
def refit(expected, tmp_path):
    """A command that would replace a model, and which has to leave it as it is."""
    expected.save(tmp_path / "model")
    before = contents(tmp_path / "model")
    yield partial(cli, "fit", *write_pair(tmp_path), "--out", tmp_path / "model", "--overwrite")
    assert contents(tmp_path / "model") == before


def test_no_scheduler(refit, tmp_path):
    brief = "--cluster-timeout", 0.3
    refit("--scheduler-file", tmp_path / "s.json", *brief).refused(5, "No scheduler wrote")
    with socket.socket() as closed:
        closed.bind((LOOPBACK, 0))
        address = f"tcp://{LOOPBACK}:{closed.getsockname()[1]}"
        refit("--scheduler", address, *brief).refused(5, "Cannot connect", address)


def test_workers_that_are_absent_or_unfit(processes, refit, tmp_path):
    other = tmp_path / "other" / "ncca_scale"
    shutil.copytree(Path(ncca_scale.__file__).parent, other)
    (other / "_version.py").write_text('__version__ = "0.0.0"\n')
    processes.scheduler()
    join = partial(refit, "--scheduler", processes.address)
    join("--cluster-timeout", 2).refused(5, "no workers for 2 s")

    processes.worker()
    # Each process has a memory:// store of its own, just as each machine has its own disk.
    shown = "--scheduler", processes.address, "--out", "memory://embedding.zarr"
    cli("transform", tmp_path / "model", tmp_path / "x.zarr", *shown).refused(
        5, "cannot see memory://"
    )

    with Client(processes.address) as client, open_job() as job:
        processes.worker(env={"PYTHONPATH": str(other.parent)})
        client.wait_for_workers(2)
        job.engine._dispatcher.check(now=True)
        with pytest.raises(ClusterError, match=r"A worker has ncca-scale 0\.0\.0"):
            job.map(abs, range(50))
    join().refused(5, "Worker tcp://", "has ncca-scale 0.0.0")


def test_a_worker_whose_package_does_not_load(processes, refit, tmp_path):
    other = tmp_path / "other" / "ncca_scale"
    shutil.copytree(Path(ncca_scale.__file__).parent, other)
    (other / "runtime/cluster/worker.py").unlink()
    processes.scheduler()
    processes.worker(env={"PYTHONPATH": str(other.parent)})
    refit("--scheduler", processes.address).refused(5, "Worker tcp://", "cannot load ncca-scale")


def test_an_input_that_the_cluster_has_lost(client):
    rows = np.random.default_rng(0).normal(size=(60, 3))
    persisted = (da.from_array(rows, chunks=20) * 2).persist()
    wait(persisted)
    client.cancel(futures_of(persisted))
    with pytest.raises(ClusterError, match="lost chunks of an input"):
        ncca_scale.CCA(1).fit(persisted, rows)


def test_a_scheduler_without_the_package(processes, refit, tmp_path):
    (tmp_path / "ncca_scale.py").write_text("raise ImportError")
    processes.scheduler(env={"PYTHONPATH": str(tmp_path)})
    processes.worker()
    refit("--scheduler", processes.address).refused(5, "scheduler cannot load ncca-scale")


def test_workers_join_and_leave_and_then_the_scheduler_goes(
    processes, expected, tmp_path, monkeypatch
):
    monkeypatch.setattr(NCCA, "_block_rows", 300)
    scheduler, first = processes.scheduler(), processes.worker()
    views = write_pair(tmp_path)

    def at(stage, action):
        return listening(lambda e: action() if (e.kind, e.stage) == ("start", stage) else None)

    def relieve():
        processes.worker()
        wait_until(lambda: len(client.nthreads()) == 2)
        first.terminate()

    with Client(processes.address) as client:
        with at("affinity", relieve):
            ncca().fit(*views, out=tmp_path / "model")
        assert first.wait(60) is not None
        assert_same_model(tmp_path / "model", expected)

        before = contents(tmp_path / "model")
        refit = partial(NCCA(3).fit, *views, out=tmp_path / "model", overwrite=True)
        lost = partial(pytest.raises, ClusterError, match="Lost the connection")
        freeze = partial(os.kill, scheduler.pid, signal.SIGSTOP)
        with dask.config.set({"ncca-scale.cluster-timeout": 1}), at("cells", freeze), lost():
            refit()
        scheduler.send_signal(signal.SIGCONT)
        with at("neighbors", scheduler.kill), lost():
            refit()
        assert contents(tmp_path / "model") == before
