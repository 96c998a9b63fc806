import time

import dask
from distributed import Client, LocalCluster

from ncca_scale.runtime.job import open_job
from tests.runtime.cluster.processes import LOOPBACK, wait_until


def test_a_cluster_with_no_workers_scales_up_for_a_job_and_down_only_after_it():
    place = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "protocol": "tcp://"}
    with (
        dask.config.set({"ncca-scale.cluster-timeout": 20}),
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **place) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=5)
        for _ in range(2):
            with open_job() as job:
                assert job.map(abs, [-1, -2]) == [1, 2]
                holding = client.nthreads()
                time.sleep(1)  # Twice as long as it would keep an idle worker.
                assert client.nthreads() == holding
            wait_until(lambda: not client.nthreads())
