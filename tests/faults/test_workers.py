import io
import logging
import os
import signal
import subprocess
import sys

import dask
import psutil
import pytest

from ncca_scale.errors import ClusterError
from ncca_scale.runtime.cluster.connect import ClusterOptions, open_cluster
from ncca_scale.runtime.job import open_job
from ncca_scale.runtime.progress import logger
from tests.cli.support import assert_same_model, ncca, write_pair
from tests.faults import sabotage
from tests.faults.deaths import Deaths
from tests.runtime.cluster.processes import wait_until


@pytest.fixture
def log():
    """The package's log. Dask mutes the handler of ``caplog`` when it silences its own loggers."""
    handler = logging.StreamHandler(io.StringIO())
    logger.addHandler(handler)
    yield handler.stream
    logger.removeHandler(handler)


def test_a_worker_killed_in_each_stage_changes_nothing(undisturbed, tmp_path, log):
    graves = tmp_path / "graves"
    graves.mkdir()
    with open_cluster(ClusterOptions(workers=2, memory_limit="1GiB")) as client:
        client.register_plugin(Deaths(graves))
        ncca(operator="assembled").fit(*write_pair(tmp_path), out=tmp_path / "model")
        assert not any(client.run(lambda: "sklearn" in sys.modules).values())
    assert {path.name for path in graves.iterdir()} >= {*sabotage.STAGES, "assemble"}
    assert log.getvalue().count("is being restarted") == len(list(graves.iterdir()))
    assert_same_model(tmp_path / "model", undisturbed)


def test_a_task_that_kills_its_worker_is_an_error_and_the_worker_comes_back(log):
    # The second setting makes any restart a slow one, which dask would give up on.
    settings = {"scheduler.allowed-failures": 0, "deploy.lost-worker-timeout": "1ms"}
    with (
        dask.config.set({f"distributed.{name}": value for name, value in settings.items()}),
        open_cluster(ClusterOptions(workers=1, timeout=30)) as client,
        open_job() as job,
    ):
        wait_until(lambda: [n.status.name for n in client.cluster.workers.values()] == ["running"])
        with pytest.raises(ClusterError, match="died repeatedly while running svd"):  # noqa: SIM117
            with job.stage("svd"):
                job.map(os._exit, [1])
        assert job.map(abs, [-1]) == [1]
    assert "is being restarted" in log.getvalue()


@pytest.mark.parametrize("stop", ["ctrl-c", "sigterm", "sigkill"])
def test_a_stopped_command_leaves_no_workers(tmp_path, stop):
    stalled = tmp_path / "stalled"
    preload = {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([sabotage.__file__])}
    fit = "fit", *write_pair(tmp_path), "--out", tmp_path / "model", "--workers", "1"
    with psutil.Popen(
        [sys.executable, "-m", "ncca_scale", *fit],
        env={**os.environ, **preload, "STALLED": str(stalled)},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell makes its background jobs, and so this test's children, ignore Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as driver:
        try:
            wait_until(lambda: stalled.exists() or driver.poll() is not None)
            children = driver.children(recursive=True)
            listening = {
                connection.laddr.ip
                for each in (driver, *children)
                for connection in each.net_connections()
                if connection.status == psutil.CONN_LISTEN
            }
            if stop == "ctrl-c":
                os.killpg(driver.pid, signal.SIGINT)  # A terminal signals the whole group.
            else:
                driver.send_signal(getattr(signal, stop.upper()))
            # The task sleeps for an hour, and a live worker would hold the pipe open.
            log = driver.communicate(timeout=120)[1]
        except BaseException:
            os.killpg(driver.pid, signal.SIGKILL)
            raise
    assert children
    wait_until(lambda: not any(map(is_alive, children)))
    assert listening == {"127.0.0.1"}
    assert driver.returncode == {"ctrl-c": 130, "sigterm": 143, "sigkill": -9}[stop]
    assert "Traceback" not in log
    assert stop == "sigkill" or log.splitlines()[-1].startswith("error: Stopped by SIG")
    assert not (tmp_path / "model").exists()


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
