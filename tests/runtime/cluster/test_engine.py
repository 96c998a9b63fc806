import operator
import os
import time
from functools import partial

import numpy as np
import pytest

from ncca_scale.errors import InputError, NCCAError
from ncca_scale.runtime.job import open_job
from ncca_scale.runtime.progress import listening
from tests.cli.support import ncca, write_pair


def test_rounds_at_once_keep_their_own_large_functions(client):
    def look_up(value):
        table = np.full(50_000, value)  # Large enough for dask to want to share it.
        return [job.map(partial(operator.getitem, table), range(3)) for _ in range(3)]

    with open_job() as job:
        assert job.concurrently(look_up, [1, 2]) == [[[1] * 3] * 3, [[2] * 3] * 3]


def test_bundled_tasks_keep_their_order_and_are_each_counted(client):
    events = []
    with listening(events.append), open_job() as job, job.stage("negate"):
        for count in (4, 37, 1):
            assert job.map(operator.neg, range(count)) == [-i for i in range(count)]
    assert [event.done for event in events if event.kind == "advance"] == list(range(1, 43))


@pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs a path for one process")
def test_an_input_that_workers_cannot_see_is_not_zeros(client, tmp_path, monkeypatch):
    write_pair(tmp_path)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(NCCAError, match=r"[xy]\.zarr"):
        ncca().fit("/proc/self/cwd/x.zarr", "/proc/self/cwd/y.zarr")


def test_the_first_error_ends_a_round_and_keeps_its_class(client):
    def task(item):
        if item == 0:
            raise InputError("bad row")
        time.sleep(1)

    with open_job() as job, pytest.raises(InputError, match="bad row"):
        job.map(task, range(2000))
