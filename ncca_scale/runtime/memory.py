"""Resident memory, as the operating system reports it."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path, PurePosixPath
from typing import Any

import psutil

from ncca_scale.errors import PlanError

_SAMPLE_SECONDS = 0.04
_CGROUP_FILES = ("./{}/memory.max", "./{}/memory.high", "memory/{}/memory.limit_in_bytes")


def machine_memory() -> int:
    """Return the bytes that this process may use: the machine's, a container's or a Slurm job's."""
    limits = [psutil.virtual_memory().total, *_cgroup_limits(Path("/"))]
    with suppress(ImportError):  # Linux does not enforce this one, but Slurm sets it and kills.
        import resource

        limits += resource.getrlimit(resource.RLIMIT_RSS)
    return int(min(limit for limit in limits if limit > 0))


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the limits of this process's control group and of all those around it."""
    groups = {PurePosixPath("/")}  # A container sees its own group at the top.
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups |= {PurePosixPath(own), *PurePosixPath(own).parents}
    for group, pattern in product(groups, _CGROUP_FILES):
        with suppress(OSError, ValueError):  # No limit is written as "max".
            yield int((root / "sys/fs/cgroup" / pattern.format(group)).read_text())


def current_worker() -> Any:
    """Return the dask worker whose task this thread runs, or None, without importing dask."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker()


def process_limit() -> int:
    """Return this process's limit: the dask worker's own, if it is one."""
    worker = current_worker()
    return int((worker and worker.memory_manager.memory_limit) or machine_memory())


def check_driver(stage: str, size: int) -> None:
    """Refuse unless this process, which directs the job, can hold ``size`` more bytes."""
    needed, limit = psutil.Process().memory_info().rss + size, process_limit()
    if needed > limit:
        raise PlanError(
            f"This job does not fit in the {limit / 2**20:.0f} MiB that its driver may use: its "
            f"{stage} stage needs more. A limit of {64 * (needed // 2**26 + 2)}MiB would do, for "
            "the container, the batch job or the worker in which it is started."
        )


def with_peak(function: Callable[[Any], Any], item: Any) -> tuple[Any, int]:
    """Return ``function(item)`` and the highest resident memory sampled while it ran."""
    process = psutil.Process()
    peak = process.memory_info().rss
    finished = threading.Event()

    def sample() -> None:
        nonlocal peak
        while not finished.wait(_SAMPLE_SECONDS):
            peak = max(peak, process.memory_info().rss)

    threading.Thread(target=sample, daemon=True).start()
    try:
        return function(item), max(peak, process.memory_info().rss)
    finally:
        finished.set()
