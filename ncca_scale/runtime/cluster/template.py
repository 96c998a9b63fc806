"""The process that local workers are forked from: it does their imports once, and early.

It starts before the driver has imported dask, so this module must stay light.
"""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import forkserver, resource_tracker
from typing import Any

ENVIRONMENT = {
    # Tasks are the unit of parallelism.
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), 1),
    "NUMBA_NUM_THREADS": 1,
    # Dask has malloc give back every 64 KiB, so each temporary array would fault its pages in anew.
    "MALLOC_TRIM_THRESHOLD_": 48 * 2**20,
    "MALLOC_MMAP_THRESHOLD_": 32 * 2**20,
    # The thresholds apply to each arena, and malloc would give one to every I/O thread.
    "MALLOC_ARENA_MAX": 1,
    "PYTHONHASHSEED": 6640,  # Dask's own choice.
}
MODULES = ("ncca_scale.runtime.cluster.local", "ncca_scale.runtime.cluster.worker", "zarr")
_TASKS = ("ncca_scale.views", "ncca_scale.methods.ncca", "ncca_scale.embedding.driver")
_ROOM_FOR_KERNELS = 640 * 2**20


@contextmanager
def worker_template(memory: int) -> Iterator[str]:
    """Yield the start method for workers of ``memory`` bytes. It is safe to fork only on Linux."""
    with ExitStack() as stack:
        stack.enter_context(_environment_of_workers())
        method = "spawn"
        # A server that is running already is the calling program's own.
        if sys.platform == "linux" and not getattr(forkserver._forkserver, "_forkserver_pid", 1):  # type: ignore[attr-defined]
            kernels = ["ncca_scale.kernels.loaded"] * (memory >= _ROOM_FOR_KERNELS)
            forkserver.set_forkserver_preload([*MODULES, *_TASKS, *kernels])
            with suppress(OSError), ctrl_c_blocked():  # Its socket's path can be too long.
                forkserver.ensure_running()
                method = "forkserver"
                stack.callback(_end, forkserver._forkserver)  # type: ignore[attr-defined]
        yield method


def _end(server: Any) -> None:
    """A later cluster must not inherit this one's environment."""
    with suppress(OSError, AttributeError, TypeError):
        os.kill(server._forkserver_pid, signal.SIGKILL)
        server._stop()


@contextmanager
def ctrl_c_blocked() -> Iterator[None]:
    """Threads started inside, and so their workers, leave a terminal's Ctrl-C to the driver."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Starting it later would lift the block.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _environment_of_workers() -> Iterator[None]:
    """Variables reach a new process by being set in this one. Those that the user set stay."""
    added = ENVIRONMENT.keys() - os.environ.keys()
    os.environ.update({name: str(ENVIRONMENT[name]) for name in added})
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)
