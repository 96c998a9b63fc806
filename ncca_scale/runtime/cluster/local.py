"""Worker processes on loopback, set up to start, answer and stop quickly."""

import gc
import importlib
import logging
import multiprocessing
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
import psutil
from distributed import Client, LocalCluster, Nanny, SchedulerPlugin

from ncca_scale.runtime.cluster.template import ENVIRONMENT, MODULES, ctrl_c_blocked
from ncca_scale.runtime.progress import logger
from ncca_scale.storage.workspace import spill_folder

_SETTINGS = {
    "distributed.nanny.pre-spawn-environ": ENVIRONMENT,
    "distributed.worker.profile.enabled": False,
    # Workers spill blocks by themselves, so one that paused would never go on. At 95% it is killed.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.monitor-interval": "200ms",
    "distributed.worker.http.routes": [],
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.work-stealing-interval": "200ms",
    # A nanny reports its worker's death; silence means only a long call that holds the GIL.
    "distributed.scheduler.worker-ttl": None,
    # By default, a worker that is not back 15 s after a death is never restarted again.
    "distributed.deploy.lost-worker-timeout": "365d",
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.low-level-log-length": 0,
    "distributed.diagnostics.nvml": False,
}


class _Nanny(Nanny):
    """Says when it has to replace its worker."""

    _replacing = False

    async def instantiate(self) -> Any:
        if self._replacing:
            logger.warning(
                "Worker %s died and is being restarted; its tasks will run again. If this "
                "repeats, raise the memory limit.",
                self.name,
                extra={"event": "worker-restart"},
            )
        self._replacing = True
        return await super().instantiate()


class _Unbatched(SchedulerPlugin):
    """Sends tasks at once. A few local workers gain nothing from 5 ms of batching."""

    def add_worker(self, scheduler: Any, worker: str) -> None:
        scheduler.stream_comms[worker].interval = 0


@contextmanager
def local_cluster(
    workers: int, threads: int, memory: int, port: int | None, method: str
) -> Iterator[Client]:
    """Yield the active Client of a new cluster, whose workers are still starting by ``method``."""
    debug = logger.isEnabledFor(logging.DEBUG)
    pages: dict[str, Any] = {} if port is not None else {"distributed.scheduler.http.routes": []}
    start = {"distributed.worker.multiprocessing-method": method}
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({**_SETTINGS, **pages, **start}))
        with ctrl_c_blocked():
            cluster = LocalCluster(
                n_workers=0,
                threads_per_worker=threads,
                memory_limit=memory,
                host="127.0.0.1",
                # Dask serves HTTP even with no dashboard, by default on every interface.
                dashboard_address=f"127.0.0.1:{port or 0}",
                scheduler_kwargs={"dashboard": port is not None, "plugins": [_Unbatched()]},
                local_directory=stack.enter_context(spill_folder()),
                worker_class=_Nanny,
                preload=[__name__, *dask.config.get("distributed.worker.preload")],
                silence_logs=logging.WARNING if debug else logging.CRITICAL,
            )
            stack.callback(_stop, cluster)
        client = stack.enter_context(Client(cluster))
        cluster.scale(workers)
        if port is not None:
            logger.info("cluster: dashboard at %s", cluster.dashboard_link)
        yield client


def dask_setup(worker: Any) -> None:
    """Prepare a new worker process. Dask calls this, as the module is a preload."""
    logging.getLogger("distributed").setLevel(logging.getLogger("distributed.worker").level)
    if "fork" in multiprocessing.get_all_start_methods():
        # Nothing forks. Blosc makes a lock, which under "spawn" would outlive a killed worker.
        multiprocessing.set_start_method("fork", force=True)
    gc.disable()  # Imports make many objects and no garbage.
    for module in MODULES:
        importlib.import_module(module)
    gc.freeze()
    gc.enable()


def _stop(cluster: LocalCluster) -> None:
    """Kill the workers, whose jobs have ended, rather than wait for their tasks."""

    async def kill() -> None:
        for nanny in cluster.workers.values():
            nanny.close_gracefully()
            if nanny.pid:
                with suppress(psutil.Error):
                    psutil.Process(nanny.pid).kill()

    cluster.sync(kill)
    cluster.close()
