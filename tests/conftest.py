import pytest
from distributed import Client, LocalCluster

from ncca_scale.runtime.job import open_job


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="1GiB",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    """Two worker processes, active for this test alone."""
    with Client(cluster) as client:
        yield client


@pytest.fixture
def job(tmp_path):
    """A job that runs in this process."""
    with open_job(tmp_path / "work") as job:
        yield job
