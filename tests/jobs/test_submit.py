import subprocess
import sys

import distributed
import pytest

from ncca_scale import NCCA, submit
from ncca_scale.errors import ClusterError, InputError, MissingInputError
from ncca_scale.runtime.cluster.connect import ClusterOptions, open_cluster
from tests.cli.support import assert_same_model, make_pair, names, ncca, write_pair
from tests.clusters.processes import wait_until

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


def test_submit_needs_a_client(tmp_path):
    with pytest.raises(ClusterError, match="Client"):
        submit(ncca(), *make_pair(), out=tmp_path / "m")
