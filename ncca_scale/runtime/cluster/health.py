"""Watching a dask cluster, so that a broken one is an error and never a hang."""

import asyncio
import concurrent.futures
import time
import uuid
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any

import dask
import distributed
from distributed.comm import CommClosedError

from ncca_scale.errors import ClusterError

LOST = "Lost the connection to the dask scheduler. Restart the cluster and run the job again."
_POLL_SECONDS = 0.2
_DISCONNECTED = (
    concurrent.futures.CancelledError,
    CommClosedError,
    distributed.client.ClosedClientError,
)


def patience() -> float:
    """Seconds to wait for a silent scheduler or for a first worker."""
    return float(dask.config.get("ncca-scale.cluster-timeout", 120))


def watch(
    client: distributed.Client, ask: Callable[[], Awaitable[Any]], check: Callable[[], None]
) -> Any:
    """Run ``ask`` on the client's event loop, for as long as ``check`` does not raise."""

    async def answer() -> Any:
        return await ask()

    loop: Any = client.loop
    pending = asyncio.run_coroutine_threadsafe(answer(), loop.asyncio_loop)
    try:
        while not concurrent.futures.wait([pending], _POLL_SECONDS).done:
            check()
        return pending.result()
    finally:
        pending.cancel()


@contextmanager
def dask_errors_explained(name: str) -> Iterator[None]:
    """Turn dask's own errors, while it runs the tasks of a stage, into ones that name the fix."""
    try:
        yield
    except distributed.KilledWorker as error:
        raise ClusterError(
            f"Workers died repeatedly while running {name}, most likely out of memory. "
            "Raise their memory limit, or see their logs."
        ) from error
    except _DISCONNECTED as error:
        if "lost dependencies" in str(error):
            raise ClusterError(
                "The cluster has lost chunks of an input that was scattered, or persisted and then "
                "cancelled. Give it the input again."
            ) from error
        raise ClusterError(LOST) from error
    except RuntimeError as error:
        if "deserialization of the task graph" not in str(error):
            raise
        raise ClusterError(
            "The scheduler cannot load ncca-scale. Install the same version everywhere."
        ) from error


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
            raise ClusterError(LOST) from error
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
