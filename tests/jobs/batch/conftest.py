import multiprocessing

import pytest

from ncca_scale import NCCA, load
from tests.jobs.batch.support import Site, pairs


@pytest.fixture(scope="session")
def model_path(tmp_path_factory):
    path = tmp_path_factory.mktemp("deployed") / "model"
    NCCA(2).fit(*pairs(300, seed=0), out=path)
    return path


@pytest.fixture(scope="session")
def model(model_path):
    return load(model_path)


@pytest.fixture
def site(model_path, tmp_path):
    (tmp_path / "in").mkdir()
    return Site(model_path, tmp_path / "in", tmp_path / "out")


@pytest.fixture(scope="session")
def processes():
    """Real processes that start quickly, from a server that has done the imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["tests.jobs.batch.support", "ncca_scale.estimators.ncca", "s3fs"]
    )
    return context
