"""Tasks on a dask cluster, watched so that a broken cluster is an error and never a hang."""

import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

import dask
import distributed
from distributed.comm import CommClosedError
from distributed.worker import thread_state

from ncca_scale._version import __version__
from ncca_scale.errors import ClusterError
from ncca_scale.runtime import storage
from ncca_scale.runtime.memory import machine_memory
from ncca_scale.runtime.runner import Resources

_POLL_SECONDS = 0.5
_HEALTH_SECONDS = 2.0
_LOST = "Lost the connection to the dask scheduler. Restart the cluster and run the job again."


def patience() -> float:
    """Seconds to wait for a silent scheduler or for a first worker."""
    return float(dask.config.get("ncca-scale.cluster-timeout", 120))


class ClusterRunner:
    remote = True

    def __init__(self, client: distributed.Client) -> None:
        self.client = client
        self._cancelled = False
        workers = list(self._await_workers().values())
        tightest = min(workers, key=lambda w: (w["memory_limit"] or 2**62) / w["nthreads"])
        memory = tightest["memory_limit"] or machine_memory() // len(workers)
        self.resources = Resources(len(workers), tightest["nthreads"], int(memory))

    def run(
        self,
        name: str,
        function: Callable[[Any], Any],
        items: Sequence[Any],
        tick: Callable[[], None],
    ) -> list[Any]:
        batch = uuid.uuid4().hex  # A fresh key: dask must not reuse a result of an older file.
        keys = [(f"{name}-{batch}", index) for index in range(len(items))]
        futures: list[distributed.Future] = []
        try:
            self._check_open()
            futures = self.client.map(
                _run_task, list(items), key=keys, work=function, v=__version__
            )
            self._watch(futures, tick)
            return list(self.client.gather(futures))
        except distributed.KilledWorker as error:
            raise ClusterError(
                f"Workers died repeatedly while running {name}, most likely out of memory. "
                "Raise their memory limit, or see their logs."
            ) from error
        except (CancelledError, CommClosedError, distributed.client.ClosedClientError) as error:
            raise ClusterError(_LOST) from error
        finally:
            for future in futures:
                future.release()

    def check_folder(self, url: str) -> None:
        probe = f"{url}/probe-{uuid.uuid4().hex}"
        storage.write_json(probe, __version__)

        # Nested, so that it travels by value and runs where the package is missing or different.
        def inspect() -> tuple[str, bool]:
            try:
                import ncca_scale._version as installed
                from ncca_scale.runtime.storage import exists
            except ImportError:
                return "no", False
            return installed.__version__, exists(probe)

        try:
            answers = self.client.run(inspect, on_error="return")
        finally:
            storage.remove(probe)
        for worker, answer in answers.items():
            if isinstance(answer, OSError) and not isinstance(answer, PermissionError):
                continue  # It left; the scheduler will notice.
            version, sees = (__version__, False) if isinstance(answer, Exception) else answer
            _check_version(version, __version__, f"Worker {worker}")
            if not sees:
                raise ClusterError(
                    f"Worker {worker} cannot see {storage.redact(url)}. Use a shared folder or an "
                    "object store (work_dir, --work-dir), and give the workers its credentials."
                )

    def cancel(self) -> None:
        self._cancelled = True

    def _watch(self, futures: list[distributed.Future], tick: Callable[[], None]) -> None:
        checked = time.monotonic()
        while futures:
            try:
                distributed.wait(futures, timeout=_POLL_SECONDS)
            except TimeoutError:
                self._check_open()
                if time.monotonic() - checked > _HEALTH_SECONDS:
                    self._await_workers()
                    checked = time.monotonic()
            pending = []
            for future in futures:
                if future.status == "finished":
                    tick()
                elif future.status in ("error", "cancelled"):
                    future.result()
                else:
                    pending.append(future)
            futures = pending

    def _check_open(self) -> None:
        if self._cancelled:
            raise InterruptedError
        if self.client.status != "running":
            raise ClusterError(_LOST)

    def _await_workers(self) -> dict[str, Any]:
        deadline = time.monotonic() + patience()
        while True:
            self._check_open()
            try:
                ask = self.client.scheduler.identity  # type: ignore[union-attr]
                workers = self.client.sync(ask, callback_timeout=patience())["workers"]
            except (OSError, AttributeError) as error:
                raise ClusterError(_LOST) from error
            if workers:
                return dict(workers)
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"The cluster has had no workers for {patience():g} s. Start some, or wait "
                    "longer with --cluster-timeout (dask setting ncca-scale.cluster-timeout)."
                )
            time.sleep(0.1)


@contextmanager
def cluster_runner(client: distributed.Client) -> Iterator[ClusterRunner]:
    """Yield a runner. A job that is itself a task gives up its slot, so it cannot deadlock."""
    if hasattr(thread_state, "execution_state"):
        with distributed.worker_client() as own:
            yield ClusterRunner(own)
    else:
        yield ClusterRunner(client)


def _run_task(item: Any, work: Callable[[Any], Any], v: str) -> Any:
    _check_version(__version__, v, "A worker")  # It may have joined after `check_folder`.
    return work(item)


def _check_version(found: str, expected: str, who: str) -> None:
    if found != expected:
        raise ClusterError(
            f"{who} has {found} version of ncca-scale, but the job has {expected}. "
            "Install the same version everywhere."
        )
