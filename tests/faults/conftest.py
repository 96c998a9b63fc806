import itertools
import multiprocessing

import pytest

from ncca_scale.estimators.base import TwoViewEstimator
from tests.cli.support import Outcome, make_pair, ncca
from tests.faults import sabotage


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(TwoViewEstimator, "_block_rows", sabotage.BLOCK_ROWS)


@pytest.fixture(scope="session")
def undisturbed():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TwoViewEstimator, "_block_rows", sabotage.BLOCK_ROWS)
        return ncca().fit(*make_pair())


@pytest.fixture
def process(tmp_path_factory):
    """Run `sabotage.command` in a new process, forked from one that has done the imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["ncca_scale.jobs.steps", "ncca_scale.estimators.ncca", "zarr"])
    logs = tmp_path_factory.mktemp("logs")
    numbers = itertools.count()

    def run(*arguments, **faults):
        log = logs / f"{next(numbers)}.log"
        child = context.Process(target=sabotage.command, args=(arguments, log), kwargs=faults)
        child.start()
        child.join()
        return Outcome(child.exitcode, "", log.read_text())

    return run
