"""Resident memory, as the operating system reports it."""

import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

_SAMPLE_SECONDS = 0.04


def machine_memory() -> int:
    """Return the bytes that this machine, or its container, may use."""
    limit = int(psutil.virtual_memory().total)
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limit = min(limit, int(Path(path).read_text()))
    return limit


def current_worker() -> Any:
    """Return the dask worker whose task this thread runs, or None, without importing dask."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker()


def process_limit() -> int:
    """Return this process's limit: the dask worker's own, if it is one."""
    worker = current_worker()
    return int((worker and worker.memory_manager.memory_limit) or machine_memory())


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
