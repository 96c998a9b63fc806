"""One job: its engine, its folder of blocks, and the record of its stages."""

import json
import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Literal, TypeVar

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import ClusterError
from ncca_scale.runtime.checkpoints import Checkpoints, read_manifest
from ncca_scale.runtime.engine import (
    Engine,
    InProcessEngine,
    Round,
    active_client,
    in_process_engine,
)
from ncca_scale.runtime.memory import with_peak
from ncca_scale.runtime.progress import Event, current_listener, logger
from ncca_scale.runtime.resources import Resources
from ncca_scale.storage.blocks import Arrays, find_block, new_root, remove_blocks, write_block
from ncca_scale.storage.workspace import open_workspace, spill_folder

T = TypeVar("T")
R = TypeVar("R")


@dataclass
class _Progress:
    """The running stage, shared by a job and all of its folders."""

    stage: str | None = None
    done: int = 0
    total: int = 0
    peak: int = 0
    percent: int | None = None
    """Where the stage knows how far it is, better than a count of its tasks does."""

    def event(self, kind: Literal["start", "advance", "end"]) -> Event:
        counts = (self.done, self.total) if self.percent is None else (self.percent, 100, "parts")
        return Event(kind, self.stage or "prepare", *counts)


class Job:
    """Runs tasks by stage. Its ``workspace``, a folder of blocks, remembers what is finished.

    A task is a pure function of its item and of the blocks that that names. It writes blocks of
    its own, returns something small, and may run again at any time.
    """

    def __init__(self, engine: Engine, workspace: str) -> None:
        self._engine: Engine | None = engine
        self.workspace = workspace
        self.stages: dict[str, dict[str, float]] = {}
        self.warnings: list[str] = []
        self.checkpoints: Checkpoints | None = None
        self._listener = current_listener()
        self._lock = threading.Lock()
        self._progress = _Progress()
        self._log_level = logging.INFO

    def __getstate__(self) -> dict[str, Any]:
        """A job stays where it is. What holds one travels with its folder alone."""
        return {"_engine": None, "workspace": self.workspace}

    @property
    def engine(self) -> Engine:
        assert self._engine is not None, "Work that has travelled needs the job that it is now in."
        return self._engine

    @property
    def resources(self) -> Resources:
        return self.engine.resources

    @property
    def is_remote(self) -> bool:
        return self.engine.is_remote

    def folder(self, name: str) -> str:
        return f"{self.workspace}/{name}"

    def at(self, url: str) -> "Job":
        """Return this job, with another folder as its workspace."""
        inner = object.__new__(type(self))
        vars(inner).update(vars(self), workspace=url)
        return inner

    def trial(self, name: str) -> "Job":
        """Return this job in a folder of its own, with warnings that are not this job's."""
        inner = self.at(self.folder(name))
        inner.warnings, inner._log_level = [], logging.DEBUG
        return inner

    def background_trial(self, stage: str) -> "Job":
        """Return a `trial` that runs beside the job's stages, neither in their record nor way."""
        inner = self.trial(stage)
        inner._progress, inner._listener = _Progress(stage), lambda _: None
        return inner

    def require_shared(self, url: str) -> None:
        """Raise unless tasks can write in this folder."""
        if not self.engine.sees(url):
            raise ClusterError(
                f"A worker cannot see {storage.redact(url)}. Use a shared folder or an object "
                "store, and give the workers its credentials."
            )

    def clear(self) -> None:
        remove_blocks(self.workspace)

    def run_serially(self) -> None:
        """Where tasks are tiny, this process's threads would only wait for each other."""
        if isinstance(self.engine, InProcessEngine):
            self.engine.pool = None

    def log(self, message: str, *values: Any) -> None:
        """Tell what a fit is doing. What a trial does is only for debugging."""
        logger.log(self._log_level, message, *values)

    def report(self, share: float) -> None:
        """Say how far a stage is that counts ``in_percent``."""
        with self._lock:
            if (now := self._progress).percent is not None:
                now.percent = max(now.percent, round(100 * share))
                self._listener(now.event("advance"))

    def warn(self, message: str) -> None:
        """Record a doubt. The estimator stores it with the model and raises it as a warning."""
        if message not in self.warnings:
            self.warnings.append(message)

    @contextmanager
    def stage(self, name: str, in_percent: bool = False) -> Iterator[None]:
        """Name, time and report the tasks run inside. Within another stage, they count as its."""
        now = self._progress
        if now.stage is not None:
            yield
            return
        if self.checkpoints:
            self.checkpoints.between_stages()
        now.stage, now.done, now.total, now.peak = name, 0, 0, 0
        now.percent = 0 if in_percent else None
        logger.info("%s: started", name, extra={"stage": name})
        self._listener(now.event("start"))
        started = time.perf_counter()
        try:
            yield
        finally:
            self._listener(now.event("end"))
            now.stage, now.percent = None, None
        seconds = time.perf_counter() - started
        record = self.stages.setdefault(name, {"seconds": 0.0, "tasks": 0, "peak_memory": 0})
        record["seconds"] += seconds
        record["tasks"] += now.total
        record["peak_memory"] = max(record["peak_memory"], now.peak)
        logger.info("%s: finished in %.1f s", name, seconds, extra={"stage": name})

    def map(self, function: Callable[[T], R], items: Iterable[T], placed: bool = True) -> list[R]:
        """Run one task for each item, and return the results in order. See `Round`."""
        items, now = list(items), self._progress
        if not items:
            return []
        if self.checkpoints:
            self.checkpoints.between_rounds()
        with self._lock:
            now.total += len(items)
        tasks = Round(
            now.stage or "prepare", partial(with_peak, function), items, self._tick, placed
        )
        results = self.engine.run(tasks)
        now.peak = max(now.peak, *(peak for _, peak in results))
        return [result for result, _ in results]

    def map_reduce(
        self, function: Callable[[T], R], items: Iterable[T], combine: Callable[..., Any]
    ) -> R:
        """Combine the tasks' results, with a bounded number of them on the driver at a time."""
        items = list(items)
        groups = min(len(items), 4 * self.resources.slots)
        shares = [items[start::groups] for start in range(groups)]
        return reduce(combine, self.map(partial(_reduce, function, combine), shares))

    def map_once(
        self, name: str, function: Callable[[T], Arrays | None], items: Iterable[T]
    ) -> list[dict[str, Any]]:
        """Like `map`, but only the first time: later calls, and a resumed job, get its results."""
        items, url = list(items), self.folder(f"{name}.done")
        results: list[dict[str, Any]] = [{} for _ in items]
        if (receipt := find_block(url)) is None:
            results = [dict(each or {}) for each in self.map(function, items)]
            named = (((at, *pair) for pair in each.items()) for at, each in enumerate(results))
            write_block(url, {f"{at} {k}": np.array(v) for own in named for at, k, v in own})
        for key, array in receipt.read_all().items() if receipt else ():
            at, _, own = key.partition(" ")
            results[int(at)][own] = array
        return results

    def once(self, name: str, function: Callable[[], Any]) -> Any:
        """Return the JSON result of ``function``, which runs only if it has not finished before."""
        if marker := find_block(url := self.folder(f"{name}.json")):
            return json.loads(marker["text"].item())
        text = json.dumps(function(), default=lambda value: value.tolist())
        write_block(url, {"text": np.array(text.encode())})
        return json.loads(text)

    def each_as_task(self, functions: Sequence[Callable[["Job"], R]]) -> list[R]:
        """Run each many-task function as one task, where blocks are too few to share out.

        It is given a job whose tasks take turns.
        """
        task = partial(_serially, self.workspace, self.resources.memory)
        return self.map(task, functions, placed=False)

    def iterate(self, n_blocks: int, function: Callable[["Job"], R]) -> R:
        """Run an iteration. On one block, scheduling its steps would cost more than they do."""
        return function(self) if n_blocks > 1 else self.each_as_task([function])[0]

    def concurrently(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Drive ``function`` for all items at once, so that their tasks fill each other's gaps."""
        if isinstance(self.engine, InProcessEngine) and self.engine.pool is None:
            return [*map(function, items)]
        with ThreadPoolExecutor(len(items)) as pool:
            try:
                drivers = [pool.submit(copy_context().run, function, item) for item in items]
                done, _ = wait(drivers, return_when=FIRST_EXCEPTION)
                for driver in drivers:
                    if driver in done:
                        driver.result()
                return [driver.result() for driver in drivers]
            except BaseException:
                self.engine.cancel()
                raise

    def _tick(self) -> None:
        with self._lock:
            now = self._progress
            now.done += 1
            self._listener(now.event("advance"))


@contextmanager
def open_job(
    work_dir: storage.PathLike | None = None,
    key: str | None = None,
    in_process: bool = False,
    checkpointed: bool = False,
) -> Iterator[Job]:
    """Yield a job on the active Client, or in this process. See `open_workspace` for the rest."""
    with open_workspace(work_dir, key) as (folder, is_resumable):
        manifest = read_manifest(folder) if is_resumable else None
        root = manifest["root"] if manifest else new_root()
        with spill_folder(folder) as spill, _open_engine(root, spill, in_process) as engine:
            job = Job(engine, root)
            if is_resumable or (checkpointed and engine.is_remote):
                job.checkpoints = Checkpoints(engine, root, folder, is_resumable)
                if manifest:
                    job.checkpoints.resume(manifest)
            try:
                yield job
            except (KeyboardInterrupt, InterruptedError):
                if job.checkpoints and not engine.is_remote:
                    with suppress(OSError):
                        job.checkpoints.save()
                raise


def _open_engine(root: str, spill: str, in_process: bool) -> AbstractContextManager[Engine]:
    if in_process or (client := active_client()) is None:
        return in_process_engine(root, spill)
    from ncca_scale.runtime.cluster.engine import dask_engine

    return dask_engine(client, root, spill)


class _SerialJob(Job):
    def map(self, function: Callable[[T], R], items: Iterable[T], placed: bool = True) -> list[R]:
        return [*map(function, items)]


def serial_job(workspace: str, memory: int = 0) -> Job:
    """Return a job whose tasks run in turn, inside the calling task."""
    job = _SerialJob(InProcessEngine(Resources(1, 1, memory)), workspace)
    job._progress.stage, job._log_level = "task", logging.DEBUG
    return job


def _serially(workspace: str, memory: int, function: Callable[[Job], R]) -> R:
    return function(serial_job(workspace, memory))


def _reduce(function: Callable[[T], R], combine: Callable[[R, R], R], items: list[T]) -> R:
    return reduce(combine, map(function, items))
