"""Where tasks run and their blocks stay: on the active dask Client, or else in this process."""

import sys
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Protocol

import dask.threaded
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from ncca_scale.runtime.memory import machine_memory
from ncca_scale.runtime.resources import Resources
from ncca_scale.storage.blocks import mounted
from ncca_scale.storage.blocks.packs import Copy
from ncca_scale.storage.blocks.resident import ResidentBlocks

# Blocks gain nothing from more, and the caller's own data needs room too.
_IN_PROCESS_BYTES_PER_THREAD = 2 * 2**30

Holdings = Mapping[str, tuple[Hashable, int]]
"""The blocks of one worker, by URL: something that changes when one is replaced, and its bytes."""


@dataclass(frozen=True)
class Round:
    """Independent tasks, ``function(item)``, and a ``tick`` to call as each one finishes.

    If they are ``placed``, the item at each position runs where it did in earlier rounds, beside
    the blocks that it wrote then. Items may be dask's `Delayed`, which are computed first.
    """

    name: str
    function: Callable[[Any], Any]
    items: Sequence[Any]
    tick: Callable[[], None] = lambda: None
    placed: bool = True


class Engine(Protocol):
    """Several threads may use it at once."""

    resources: Resources
    is_remote: bool
    """Whether tasks may run in other processes, and so must be given blocks, not arrays."""

    def run(self, tasks: Round) -> list[Any]: ...

    def sees(self, url: str) -> bool:
        """Whether every worker has this folder."""

    def resize(self, budget: int) -> None:
        """Let each process keep so many bytes of blocks in memory."""

    def snapshot(self) -> AbstractContextManager[Sequence[Holdings]]:
        """Yield each worker's blocks. Meanwhile no other thread adds or removes any."""

    def note_copies(self, copies: Mapping[str, Copy]) -> None:
        """Say where the last checkpoint has each block, in case it is lost."""

    def cancel(self) -> None:
        """Make pending and future calls of `run` fail promptly."""


class InProcessEngine:
    """Dask's threaded scheduler; the kernels release the GIL. With no pool, tasks take turns."""

    is_remote = False

    def __init__(self, resources: Resources, spill: str = "") -> None:
        self.resources = resources
        self.pool: ThreadPoolExecutor | None = None
        self.resident = ResidentBlocks(spill, resources.least_resident_bytes)
        self._cancelled = False

    def run(self, tasks: Round) -> list[Any]:
        def task(item: Any) -> Any:
            if self._cancelled:
                raise InterruptedError
            result = tasks.function(item)
            tasks.tick()
            return result

        if isinstance(tasks.items[0], Delayed):
            return [*dask.compute(*map(dask.delayed(task), tasks.items), scheduler="threads")]
        if len(tasks.items) == 1 or self.pool is None:
            return [*map(task, tasks.items)]
        graph: Any = {(tasks.name, i): (partial(task, item),) for i, item in enumerate(tasks.items)}
        return list(dask.threaded.get(graph, list(graph), pool=self.pool))

    def sees(self, url: str) -> bool:
        return True

    def resize(self, budget: int) -> None:
        self.resident.resize(budget)

    @contextmanager
    def snapshot(self) -> Iterator[Sequence[Holdings]]:
        with self.resident.lock:
            blocks = self.resident.blocks.items()
            yield [{url: (self.resident.serials[url], block.size) for url, block in blocks}]

    def note_copies(self, copies: Mapping[str, Copy]) -> None:
        """A process loses no block while it lives."""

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
def in_process_engine(root: str, spill: str) -> Iterator[Engine]:
    """Yield an engine for the blocks under ``root``, which spills them in the folder ``spill``."""
    engine = InProcessEngine(in_process_resources(), spill)
    with (
        one_blas_thread(),
        closing(engine.resident),
        mounted(root, engine.resident),
        ThreadPoolExecutor(engine.resources.threads) as engine.pool,
    ):
        yield engine


def one_blas_thread() -> AbstractContextManager[Any]:
    """Tasks are the unit of parallelism; BLAS threads under them would oversubscribe the cores."""
    return _thread_pools().limit(limits=1, user_api="blas")  # type: ignore[no-any-return]


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (SciPy's own BLAS has to be loaded to be found)

    return ThreadpoolController()
