"""Where tasks run: on the active dask Client, or else in the calling process."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, Protocol

import dask.threaded
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from ncca_scale.runtime.memory import machine_memory
from ncca_scale.runtime.resources import Resources

# Blocks gain nothing from more, and the caller's own data needs room too.
_IN_PROCESS_BYTES_PER_THREAD = 2 * 2**30


class Runner(Protocol):
    """Runs independent tasks. Several threads may call it at once."""

    @property
    def resources(self) -> Resources: ...

    @property
    def remote(self) -> bool:
        """Whether tasks may run in other processes, and so must be given paths, not arrays."""

    def run(
        self,
        name: str,
        function: Callable[[Any], Any],
        items: Sequence[Any],
        tick: Callable[[], None],
    ) -> list[Any]:
        """Return ``function(item)`` for each item, calling ``tick`` as each one finishes."""

    def check_folder(self, url: str) -> None:
        """Raise unless every worker sees the folder and runs this version of the package."""

    def cancel(self) -> None:
        """Make pending and future calls of `run` fail promptly."""


class InProcessRunner:
    """Dask's threaded scheduler; the kernels release the GIL. With no pool, tasks take turns."""

    remote = False

    def __init__(self, pool: ThreadPoolExecutor | None, resources: Resources) -> None:
        self.resources = resources
        self.pool = pool
        self._cancelled = False

    def run(
        self,
        name: str,
        function: Callable[[Any], Any],
        items: Sequence[Any],
        tick: Callable[[], None],
    ) -> list[Any]:
        def task(item: Any) -> Any:
            if self._cancelled:
                raise InterruptedError
            result = function(item)
            tick()
            return result

        if len(items) == 1 or self.pool is None:
            return [*map(task, items)]
        graph: dict[Any, Any] = {(name, i): (partial(task, item),) for i, item in enumerate(items)}
        return list(dask.threaded.get(graph, list(graph), pool=self.pool))

    def check_folder(self, url: str) -> None:
        """Threads see what their process sees."""

    def cancel(self) -> None:
        self._cancelled = True


def active_client() -> Any:
    """Return the current dask Client, without importing ``distributed`` to find out."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_client()
    except ValueError:
        return None


def in_process_resources() -> Resources:
    memory = machine_memory() // 2
    threads = max(1, min(CPU_COUNT, memory // 2**29))
    return Resources(1, threads, min(memory, threads * _IN_PROCESS_BYTES_PER_THREAD))


@contextmanager
def open_runner(in_process: bool = False) -> Iterator[Runner]:
    """Yield a runner for the active Client, or for this process if there is none."""
    client = None if in_process else active_client()
    # Tasks are the unit of parallelism; BLAS threads under them would oversubscribe the cores.
    with _thread_pools().limit(limits=1, user_api="blas"):
        if client is not None:
            from ncca_scale.runtime.cluster.remote import cluster_runner

            with cluster_runner(client) as runner:
                yield runner
        else:
            resources = in_process_resources()
            with ThreadPoolExecutor(resources.threads) as pool:
                yield InProcessRunner(pool, resources)


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (SciPy's own BLAS has to be loaded to be found)

    return ThreadpoolController()
