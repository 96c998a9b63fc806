"""Tasks on a dask cluster, watched so that a broken cluster is an error and never a hang."""

import asyncio
import concurrent.futures
import math
import pickle
import time
import uuid
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import replace
from functools import lru_cache
from typing import Any

import dask
import distributed
from distributed.comm import CommClosedError
from distributed.protocol.pickle import dumps

from ncca_scale import storage
from ncca_scale._version import __version__
from ncca_scale.errors import ClusterError, NCCAError
from ncca_scale.runtime.memory import current_worker, machine_memory
from ncca_scale.runtime.progress import logger
from ncca_scale.runtime.resources import Resources

_POLL_SECONDS = 0.2
_HEALTH_SECONDS = 1.0
_BUNDLE_SECONDS = 0.4
# What a worker gains by directing a fit: scikit-learn, a client, samples and partial results.
_DIRECTOR_BYTES = 200 * 2**20
_LOST = "Lost the connection to the dask scheduler. Restart the cluster and run the job again."
_DISCONNECTED = (
    concurrent.futures.CancelledError,
    CommClosedError,
    distributed.client.ClosedClientError,
)

held_inputs = ContextVar("held_inputs", default=0)
"""The bytes of the arrays that came with a job which this worker directs."""


def patience() -> float:
    """Seconds to wait for a silent scheduler or for a first worker."""
    return float(dask.config.get("ncca-scale.cluster-timeout", 120))


class ClusterRunner:
    remote = True

    def __init__(self, client: distributed.Client) -> None:
        self.client = client
        self._cancelled = False
        self._folder: str | None = None
        # Seconds of the longest task in each of a stage's latest rounds.
        self._longest: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=4))
        self._workers = await_workers(client)
        self._checked = time.monotonic()
        workers = list(self._workers.values())
        tightest = min(workers, key=lambda w: (w["memory_limit"] or 2**62) / w["nthreads"])
        memory = tightest["memory_limit"] or machine_memory() // len(workers)
        reserved = _DIRECTOR_BYTES + held_inputs.get() if current_worker() else 0
        hosts = len({worker["host"] for worker in workers})
        self.resources = Resources(len(workers), tightest["nthreads"], int(memory), reserved, hosts)

    def run(
        self,
        name: str,
        function: Callable[[Any], Any],
        items: Sequence[Any],
        tick: Callable[[], None],
    ) -> list[Any]:
        futures: list[distributed.Future] = []
        ticks = 0

        def report(done: int) -> None:
            nonlocal ticks
            while ticks < min(done, len(items)):
                ticks += 1
                tick()

        try:
            self._check_cluster()
            size = self._bundle_size(name, len(items))
            # As bytes, which dask does not search for keys and the scheduler does not unpickle.
            bundles = [dumps(items[start : start + size]) for start in range(0, len(items), size)]
            # Not as a keyword: dask would store a large one under its name, for all rounds alike.
            shared = [(dumps(function), __version__, self._folder)] * len(bundles)
            batch = uuid.uuid4().hex  # A fresh key: dask must not reuse a result of an older file.
            keys = [(f"{name}-{batch}", index) for index in range(len(bundles))]
            futures = self.client.map(_run_bundle, bundles, shared, key=keys, pure=False)
            answers = self._watch(
                lambda: self.client.gather(futures, asynchronous=True),
                lambda: report(size * sum(future.status == "finished" for future in futures)),
            )
            report(len(items))
            timed = [pair for answer in answers for pair in pickle.loads(answer)]
            self._longest[name].append(max((seconds for _, seconds in timed), default=0.0))
            return [result for result, _ in timed]
        except distributed.KilledWorker as error:
            raise ClusterError(
                f"Workers died repeatedly while running {name}, most likely out of memory. "
                "Raise their memory limit, or see their logs."
            ) from error
        except _DISCONNECTED as error:
            raise ClusterError(_LOST) from error
        except RuntimeError as error:
            if "deserialization of the task graph" not in str(error):
                raise
            raise ClusterError(
                "The scheduler cannot load ncca-scale. Install the same version everywhere."
            ) from error
        finally:
            for future in futures:
                future.release()

    def check_folder(self, url: str) -> None:
        probe = f"{url}/probe-{uuid.uuid4().hex}"
        storage.write_json(probe, __version__)

        # Nested, so that it travels by value and runs where the package is missing or different.
        def inspect() -> tuple[str, bool, int]:
            from dask.system import CPU_COUNT

            try:
                import ncca_scale._version as installed
                from ncca_scale.storage import exists
            except ImportError:
                return "no", False, CPU_COUNT
            try:
                return installed.__version__, exists(probe), CPU_COUNT
            except Exception:  # No credentials, or no driver for the store.
                return installed.__version__, False, CPU_COUNT

        try:
            answers = self._watch(lambda: self.client.run(inspect, on_error="return"))
        except _DISCONNECTED as error:
            raise ClusterError(_LOST) from error
        finally:
            storage.remove(probe)
        for worker, answer in answers.items():
            if isinstance(answer, Exception):
                continue  # It left, and the scheduler will notice; or else its first task fails.
            version, sees, cores = answer
            self.resources = replace(self.resources, cores=min(cores, self.resources.cores))
            _check_version(version, __version__, f"Worker {worker}")
            if not sees:
                raise _cannot_see(f"Worker {worker}", url)
        self._folder = url

    def cancel(self) -> None:
        self._cancelled = True

    def _bundle_size(self, name: str, count: int) -> int:
        """Dask spends milliseconds on each task, so a stage's short ones travel together."""
        longest = max(self._longest[name].copy(), default=math.inf)
        slots = sum(worker["nthreads"] for worker in self._workers.values())
        return max(1, min(count // slots, int(_BUNDLE_SECONDS / max(longest, 1e-3))))

    def _watch(
        self, ask: Callable[[], Awaitable[Any]], report: Callable[[], None] = lambda: None
    ) -> Any:
        """Run ``ask`` on the client's event loop, for as long as the cluster stays usable."""

        async def answer() -> Any:
            return await ask()

        loop: Any = self.client.loop
        pending = asyncio.run_coroutine_threadsafe(answer(), loop.asyncio_loop)
        while not concurrent.futures.wait([pending], _POLL_SECONDS).done:
            self._check_cluster()
            report()
        return pending.result()

    def _check_open(self) -> None:
        if self._cancelled:
            raise InterruptedError
        if self.client.status != "running":
            raise ClusterError(_LOST)

    def _check_cluster(self) -> None:
        self._check_open()
        if time.monotonic() - self._checked < _HEALTH_SECONDS:
            return
        workers = await_workers(self.client, check=self._check_open)
        before, self._workers, self._checked = self._workers, workers, time.monotonic()
        for address in before.keys() - workers.keys():
            logger.warning("Worker %s left. Its unfinished tasks run again.", address)
        for address in workers.keys() - before.keys():
            logger.info("cluster: worker %s joined", address)


def await_workers(
    client: distributed.Client, count: int = 1, check: Callable[[], None] = lambda: None
) -> dict[str, Any]:
    """Return the workers by address, once ``count`` of them are able to take tasks."""
    started, demand = time.monotonic(), None
    while True:
        check()
        try:
            ask = client.scheduler.identity  # type: ignore[union-attr]
            workers = client.sync(ask, callback_timeout=patience())["workers"]
        except (OSError, AttributeError, RuntimeError) as error:
            raise ClusterError(_LOST) from error
        # A worker that is paused in the middle of a task goes on when the task frees its memory.
        able = [w for w in workers.values() if w["status"] != "paused" or _is_busy(w)]
        if len(able) >= count:
            return dict(workers)
        if (waited := time.monotonic() - started) > patience():
            raise ClusterError(_too_few(len(workers), count))
        if not workers and demand is None and waited > 0.5:
            # An adaptive cluster starts no worker until a task waits for one.
            demand = client.submit(int, key=f"wake-{uuid.uuid4().hex}")
        time.sleep(min(1.0, 0.02 + waited / 100))


@contextmanager
def cluster_runner(client: distributed.Client) -> Iterator[ClusterRunner]:
    """Yield a runner. A job that is itself a task gives up its slot, so it cannot deadlock."""
    with distributed.worker_client() if current_worker() else nullcontext(client) as own:
        # After sending one round's releases, the client would hold the next round back for 10 ms.
        stream = own.scheduler_comm
        if stream is None:
            raise ClusterError(_LOST)
        interval, stream.interval = stream.interval, 0
        try:
            yield ClusterRunner(own)
        finally:
            stream.interval = interval


def _is_busy(worker: dict[str, Any]) -> bool:
    return bool(worker["metrics"].get("task_counts", {}).get("executing"))


def _too_few(found: int, n_workers: int) -> str:
    if found >= n_workers:
        return (
            f"The workers have been paused for {patience():g} s, with their memory nearly full. "
            "Restart them, or raise their memory limit."
        )
    return (
        f"The cluster has had {f'only {found} of {n_workers}' if found else 'no'} workers for "
        f"{patience():g} s. Start some, or wait longer with --cluster-timeout (dask setting "
        "ncca-scale.cluster-timeout)."
    )


def _run_bundle(items: bytes, shared: tuple[bytes, str, str | None]) -> bytes:
    work, version, folder = shared
    # The worker may have joined after `check_folder`.
    _check_version(__version__, version, "A worker")
    if folder is not None:
        _check_visible(folder)
    function, timed = pickle.loads(work), []
    try:
        for item in pickle.loads(items):
            started = time.perf_counter()
            timed.append((function(item), time.perf_counter() - started))
    except NCCAError as error:
        # A cause that does not pickle would make dask replace the error with a bare Exception.
        error.__cause__ = error.__context__ = None
        raise
    return dumps(timed)


@lru_cache(maxsize=64)
def _check_visible(folder: str) -> None:
    if not storage.exists(folder):
        raise _cannot_see("A worker", folder)


def _cannot_see(who: str, url: str) -> ClusterError:
    return ClusterError(
        f"{who} cannot see {storage.redact(url)}. Use a shared folder or an object store "
        "(work_dir, --work-dir), and give the workers its credentials."
    )


def _check_version(found: str, expected: str, who: str) -> None:
    if found != expected:
        found = "no ncca-scale" if found == "no" else f"ncca-scale {found}"
        raise ClusterError(
            f"{who} has {found}, but the job has version {expected}. "
            "Install the same version everywhere."
        )
