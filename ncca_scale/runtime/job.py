"""One job: its runner, its workspace, and the record of its stages."""

import copy
import logging
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import partial, reduce
from operator import call
from typing import Any, Literal, TypeVar

from ncca_scale import storage
from ncca_scale.runtime.memory import with_peak
from ncca_scale.runtime.plan import Limits
from ncca_scale.runtime.progress import Event, current_listener, logger
from ncca_scale.runtime.resources import Resources
from ncca_scale.runtime.runner import InProcessRunner, Runner, open_runner
from ncca_scale.runtime.threads import threaded_map
from ncca_scale.storage.blocks import Arrays, Block, in_memory, write_block
from ncca_scale.storage.exchange import Exchange
from ncca_scale.storage.workspace import open_workspace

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
    """Runs tasks by stage, and remembers in the workspace what is finished.

    Tasks are module-level functions or partials of them. They get paths and row ranges, write
    files of their own, return something small, and are safe to run twice.
    """

    def __init__(self, runner: Runner, workspace: str) -> None:
        self.runner = runner
        self.workspace = workspace
        self.stages: dict[str, dict[str, float]] = {}
        self.warnings: list[str] = []
        self._listener = current_listener()
        self._lock = threading.Lock()
        self._progress = _Progress()
        self._finished: set[str] = set()
        self._log_level = logging.INFO

    def folder(self, name: str) -> str:
        """Return the URL of a folder in the workspace, ready for tasks to write in."""
        return storage.make_folder(f"{self.workspace}/{name}")

    def at(self, url: str) -> "Job":
        """Return this job, with another folder as its workspace."""
        inner = copy.copy(self)
        inner.workspace = storage.make_folder(url)
        return inner

    @contextmanager
    def trial(self, name: str) -> Iterator["Job"]:
        """Work in a folder of this job's, with warnings that are not the job's."""
        inner = self.at(self.folder(name))
        inner.warnings, inner._log_level = [], logging.DEBUG
        with _running(inner):
            yield inner

    def aside(self, stage: str, function: Callable[[], R]) -> R:
        """Run a `trial` beside the job's own stages, and neither in their record nor their way."""
        with self.trial(stage) as inner:
            inner._progress, inner._listener = _Progress(stage), lambda _: None
            return function()

    def run_serially(self) -> None:
        """Where tasks are tiny, this process's threads would only wait for each other."""
        if isinstance(self.runner, InProcessRunner):
            self.runner.pool = None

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

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Run one task for each item, and return the results in order."""
        items, now = list(items), self._progress
        if not items:
            return []
        with self._lock:
            now.total += len(items)
        task = partial(with_peak, function)
        results = self.runner.run(now.stage or "prepare", task, items, self._tick)
        now.peak = max(now.peak, *(peak for _, peak in results))
        return [result for result, _ in results]

    def fold(
        self, function: Callable[[T], R], items: Iterable[T], combine: Callable[..., Any]
    ) -> R:
        """Combine the tasks' results, with a bounded number of them on the driver at a time."""
        items = list(items)
        groups = min(len(items), 4 * self.runner.resources.slots)
        shares = [items[start::groups] for start in range(groups)]
        return reduce(combine, self.map(partial(_fold, function, combine), shares))

    def map_once(
        self, name: str, function: Callable[[T], Arrays | None], items: Iterable[T]
    ) -> list[dict[str, Any]]:
        """Like `map`, but a resumed job skips the finished tasks. ``name`` is a new folder."""
        folder = self.folder(name)
        tasks = [(f"{folder}/{index}.done", item) for index, item in enumerate(items)]
        return self.map(partial(_with_receipt, function), tasks)

    def once(self, name: str, function: Callable[[], Any]) -> Any:
        """Return the JSON result of ``function``, which runs only if it has not finished before."""
        marker = f"{self.workspace}/{name}.json"
        if not storage.exists(marker):
            storage.make_folder(os.path.dirname(marker))
            storage.write_json(marker, function())
        elif marker not in self._finished:
            self.log("%s: resumed from the workspace", name.replace("/", " "))
        self._finished.add(marker)
        return storage.read_json(marker)

    def as_tasks(self, functions: Sequence[Callable[[], R]], threads: int = 1) -> list[R]:
        """Run each many-task function as one task, where blocks are too few to share out."""
        memory = self.runner.resources.memory
        return self.map(partial(_serially, self.workspace, memory, threads), functions)

    def iterate(self, n_blocks: int, function: Callable[[], R]) -> R:
        """Run an iteration. On one block, scheduling its steps would cost more than they do."""
        return function() if n_blocks > 1 else self.as_tasks([function])[0]

    def in_one_task(self, folder: str, limits: Limits, function: Callable[[], R]) -> R:
        """Run an iteration as one task, with its inputs and ``folder``'s blocks in memory."""
        task = (
            partial(_in_memory, folder, limits.cache_bytes, function)
            if limits.cache_bytes
            else function
        )
        return self.as_tasks([task], limits.threads)[0]

    def deliver(self, exchange: Exchange, n_receivers: int) -> None:
        """Between sending and receiving: where the senders are many, this saves most requests."""
        for stops in exchange.relays(n_receivers):
            self.map(exchange.relay, stops)

    def overlap(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Drive ``function`` for all items at once, so that their tasks fill each other's gaps."""
        if isinstance(self.runner, InProcessRunner) and self.runner.pool is None:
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
                self.runner.cancel()
                raise

    def together(self, *functions: Callable[[], Any]) -> list[Any]:
        """Like `overlap`, for functions that differ."""
        return self.overlap(call, functions)

    def _tick(self) -> None:
        with self._lock:
            now = self._progress
            now.done += 1
            self._listener(now.event("advance"))


_current: ContextVar[Job] = ContextVar("job")


def current_job(folder: str | None = None) -> Job:
    """Return the job that is open in this thread; with ``folder``, at work there."""
    return _current.get() if folder is None else _current.get().at(folder)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """A stage of the current job. As a decorator, it keeps the name out of the mathematics."""
    with current_job().stage(name):
        yield


@contextmanager
def open_job(
    work_dir: storage.PathLike | None = None, key: str | None = None, in_process: bool = False
) -> Iterator[Job]:
    """Yield a job on the active Client, or in this process. See `open_workspace` for the rest."""
    with open_workspace(work_dir, key) as workspace, open_runner(in_process) as runner:
        runner.check_folder(workspace)
        with _running(Job(runner, workspace)) as job:
            yield job


@contextmanager
def _running(job: Job) -> Iterator[Job]:
    token = _current.set(job)
    try:
        yield job
    finally:
        _current.reset(token)


class _SerialJob(Job):
    threads = 1

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        return threaded_map(function, items, self.threads)

    def overlap(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        return self.map(function, items)


def serial_job(workspace: str, memory: int = 0, threads: int = 1) -> Job:
    """Return a job whose tasks run in turn, inside the calling task."""
    job = _SerialJob(InProcessRunner(None, Resources(1, 1, memory)), workspace)
    job._progress.stage, job.threads, job._log_level = "task", threads, logging.DEBUG
    return job


def _serially(workspace: str, memory: int, threads: int, function: Callable[[], R]) -> R:
    with _running(serial_job(workspace, memory, threads)):
        return function()


def _in_memory(folder: str, cache_bytes: int, function: Callable[[], R]) -> R:
    with in_memory(folder, cache_bytes):
        return function()


def _fold(function: Callable[[T], R], combine: Callable[[R, R], R], items: list[T]) -> R:
    return reduce(combine, map(function, items))


def _with_receipt(function: Callable[[T], Arrays | None], task: tuple[str, T]) -> dict[str, Any]:
    receipt, item = task
    if storage.exists(receipt):
        return Block(receipt).read_all()
    result = dict(function(item) or {})
    write_block(receipt, result)
    return result
