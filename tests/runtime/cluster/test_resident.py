"""Blocks stay on the workers, come back when one is lost, and go when the job does."""

import math
import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from distributed import Client

from ncca_scale import NCCA, load
from ncca_scale.runtime import checkpoints
from ncca_scale.runtime.cluster.dispatch import Dispatcher
from ncca_scale.runtime.cluster.worker import jobs_of
from ncca_scale.runtime.job import open_job
from ncca_scale.runtime.plan import Plan
from ncca_scale.runtime.progress import listening
from ncca_scale.storage.blocks import open_block, remove_blocks, write_block
from tests.cli.support import assert_same_model, make_pair, ncca, write_pair
from tests.runtime.cluster.processes import wait_until


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(NCCA, "_block_rows", 150)


def held(client):
    """Return how many blocks each worker has."""

    def count(dask_worker):
        return sum(len(each.resident.blocks) for each in jobs_of(dask_worker)._sessions.values())

    return [*client.run(count).values()]


def spilled(client):
    files = client.run(lambda dask_worker: [*Path(dask_worker.local_directory).glob("spill-*/*")])
    return [*map(len, files.values())]


def at(stage, action):
    return listening(lambda e: action() if (e.kind, e.stage) == ("start", stage) else None)


@pytest.mark.parametrize("budget", [0, 2**28])
def test_a_fit_needs_no_shared_folder(client, expected, monkeypatch, budget):
    """Each process has a memory:// store of its own, just as each machine has its own disk."""
    monkeypatch.setattr(Plan, "resident_bytes", budget)
    (x, y), seen, out = make_pair(), [], f"memory://model-{budget}"
    with at("svd", lambda: seen.append((held(client), spilled(client)))):
        ncca(work_dir="memory://work").fit(da.from_array(x, chunks=(70, -1)), y, out=out)
    assert_same_model(out, expected)
    assert min(seen[0][0]) > 10
    assert [count > 10 for count in seen[0][1]] == [not budget] * 2
    assert held(client) == spilled(client) == [0, 0]


def test_a_client_that_cannot_reach_its_workers_goes_through_the_scheduler(cluster, expected):
    with Client(cluster, direct_to_workers=False):
        found = ncca().fit(*make_pair())
    np.testing.assert_allclose(found.embedding_x_, expected.embedding_x_, atol=1e-3)


def first_step(folder, index):
    write_block(f"{folder}/0/{index}", {"values": np.full(5000, index)})


def test_jobs_at_once_share_a_workers_memory(client):
    with open_job() as first, open_job() as second:
        for job, files in (first, 0), (second, 4):  # Each keeps three blocks of 40 kB on a worker.
            job.engine.resize(170_000)
            job.map(partial(first_step, job.workspace), range(6))
            assert sum(spilled(client)) == files


def next_step(folder, step, index):
    parts = [open_block(f"{folder}/{step - 1}/{each}")["values"] for each in range(4)]
    write_block(f"{folder}/{step}/{index}", {"values": sum(parts) + index})


@pytest.mark.parametrize(
    ("work_dir", "saves"),
    [("shared", True), ("memory://work", True), ("shared", False)],
    ids=["from files", "from the next worker", "from the start"],
)
def test_a_lost_worker_costs_its_share_since_the_last_checkpoint(
    processes, tmp_path, monkeypatch, work_dir, saves
):
    sent, send = [], Dispatcher.send

    def counted(self, tasks, *rest):
        found = send(self, tasks, *rest)
        sent.extend(task for task, outcome in found if task.name == "steps" and not outcome.missing)
        return found

    monkeypatch.setattr(Dispatcher, "send", counted)
    monkeypatch.chdir(tmp_path)
    processes.scheduler()
    workers = [processes.worker() for _ in range(2)]
    with Client(processes.address) as client:
        client.wait_for_workers(2)
        with open_job(work_dir, checkpointed=True) as job, job.stage("steps"):
            job.map(partial(first_step, job.workspace), range(4))
            for step in range(1, 8):
                job.map(partial(next_step, job.workspace, step), range(4))
                remove_blocks(job.folder(str(step - 1)))
                if step == 5 and saves:
                    job.checkpoints.save()
                if step == 5:
                    workers[0].kill()
            found = open_block(job.folder("7/3"))["values"]
            job.map(abs, [0])  # Workers hear of removals with their next task.
            assert held(client)[0] <= 4 + 2  # The last step, a copy and a checkpoint.
    values = np.arange(4)
    for _ in range(7):
        values = values.sum() + np.arange(4)
    assert found.tolist() == [values[3]] * 5000
    again = len(sent) - 33
    assert 0 < again <= 5 * 4 + 2 if not saves else again == 0


def test_a_fit_resumes_on_other_workers(client, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "_BYTES_A_SECOND", math.inf)
    fit = partial(ncca(work_dir=tmp_path / "work").fit, *write_pair(tmp_path), out=tmp_path / "m")

    def stop():
        raise InterruptedError

    with at("svd", stop), pytest.raises(InterruptedError):
        fit()
    assert {path.suffix for path in tmp_path.glob("work/*/*")} <= {".json", ".pack", ".lock", ""}
    wait_until(lambda: held(client) == [0, 0])
    fit()
    assert_same_model(tmp_path / "m", expected)
    stages = load(tmp_path / "m").info_["stages"]
    assert [stages[name]["tasks"] > 0 for name in ("neighbors", "balance", "svd")] == [0, 0, 1]


def test_the_blocks_of_a_killed_driver_are_freed(client):
    program = """
import os, sys, time, functools, distributed
from ncca_scale.runtime.job import open_job
from ncca_scale.storage.blocks import write_block
import numpy as np
with distributed.Client(sys.argv[1]), open_job() as job:
    job.map(functools.partial(write_block, arrays={"a": np.ones(9)}), [job.folder(n) for n in "ab"])
    time.sleep(600)
"""
    with subprocess.Popen([sys.executable, "-c", program, client.scheduler.address]) as driver:
        try:
            wait_until(lambda: sum(held(client)) == 2)
        finally:
            os.kill(driver.pid, signal.SIGKILL)
    wait_until(lambda: held(client) == [0, 0])
