import pytest

from tests.cli.support import make_pair, ncca
from tests.runtime.cluster.processes import Processes


@pytest.fixture(scope="session")
def expected():
    return ncca().fit(*make_pair())


@pytest.fixture
def processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("processes")) as processes:
        yield processes
