import re
import subprocess
import sys

import distributed
import pytest

from ncca_scale import NCCA, load, submit
from ncca_scale.errors import ClusterError, InputError, MissingInputError, PlanError
from ncca_scale.runtime.cluster.connect import ClusterOptions, open_cluster
from tests.cli.support import assert_same_model, make_pair, names, ncca, write_pair
from tests.runtime.cluster.processes import wait_until

SUBMITTER = """
import os, sys
from distributed import Client
from ncca_scale import NCCA, submit
client = Client(sys.argv[1])
submit(NCCA(2, n_neighbors=100), "x.zarr", "y.zarr", out="left")
os._exit(0)
"""


def test_fits_on_one_slot_outlive_their_submitter(tmp_path):
    views = write_pair(tmp_path)
    with open_cluster(ClusterOptions(workers=1)) as client:
        # With the only slot taken, the fit cannot even start until its submitter has gone.
        gate = distributed.Event()
        blocker = client.submit(gate.wait)
        command = [sys.executable, "-c", SUBMITTER, client.scheduler.address]
        subprocess.run(command, cwd=tmp_path, check=True)
        gate.set()
        assert blocker.result()

        waited = submit(ncca(), *make_pair(), out=tmp_path / "waited")
        failed = submit(NCCA(600), *views, out=tmp_path / "failed")
        assert waited.result() == str(tmp_path / "waited")
        with pytest.raises(InputError, match="components"):
            failed.result()
        with pytest.raises(MissingInputError):
            submit(ncca(), views[0], tmp_path / "nowhere", out=tmp_path / "m")
        wait_until(lambda: names(tmp_path) == ["left", "waited", "x.zarr", "y.zarr"])
    expected = ncca().fit(*make_pair())
    for name in ("left", "waited"):
        assert_same_model(tmp_path / name, expected)


def test_the_plan_counts_the_worker_that_directs_the_fit(tmp_path):
    """The limit that a refusal names is enough, for a fit from here and for a submitted one."""
    views = write_pair(tmp_path)

    def limit_named(fit):
        client.run_on_scheduler(set_limit, 64)
        with pytest.raises(PlanError) as refusal:
            fit()
        return int(re.search(r"limit of (\d+)MiB", str(refusal.value))[1])

    def set_limit(mebibytes, dask_scheduler):
        for worker in dask_scheduler.workers.values():
            worker.memory_limit = mebibytes * 2**20

    def submitted():
        return submit(ncca(), *views, out=tmp_path / "model").result()

    with open_cluster(ClusterOptions(workers=1)) as client:
        direct, directed = limit_named(lambda: ncca().fit(*views)), limit_named(submitted)
        client.run_on_scheduler(set_limit, directed)
        peak = max(stage["peak_memory"] for stage in load(submitted()).info_["stages"].values())
    assert direct < directed
    assert peak <= 0.8 * directed * 2**20


def test_submit_needs_a_client(tmp_path):
    with pytest.raises(ClusterError, match="Client"):
        submit(ncca(), *make_pair(), out=tmp_path / "m")
