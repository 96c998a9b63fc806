import pytest

from tests.cli.support import here, write_pair


@pytest.fixture(scope="session")
def pair(tmp_path_factory):
    return write_pair(tmp_path_factory.mktemp("pair"))


@pytest.fixture(scope="session")
def model(pair, tmp_path_factory):
    path = tmp_path_factory.mktemp("fitted") / "model"
    here("fit", *pair, "--out", path, "--components", 2, "--neighbors", 25, 30).ok()
    return path
