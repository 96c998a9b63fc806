import pytest

from ncca_scale import NCCA
from tests.cli.support import make_pair
from tests.clusters.processes import Processes


@pytest.fixture(scope="session")
def expected():
    return NCCA(2).fit(*make_pair())


@pytest.fixture
def processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("processes")) as processes:
        yield processes
