"""One job: its runner, its workspace, and the record of its stages."""

import copy
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any, TypeVar

from ncca_scale import storage
from ncca_scale.runtime.memory import with_peak
from ncca_scale.runtime.progress import Event, current_listener, logger
from ncca_scale.runtime.runner import InProcessRunner, Resources, Runner, open_runner
from ncca_scale.storage.blocks import Arrays, Block, write_block
from ncca_scale.storage.workspace import open_workspace

T = TypeVar("T")
R = TypeVar("R")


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
        self._stage = "prepare"
        self._done = self._total = self._peak = 0

    def folder(self, name: str) -> str:
        """Return the URL of a folder in the workspace, ready for tasks to write in."""
        return storage.make_folder(f"{self.workspace}/{name}")

    def within(self, name: str) -> "Job":
        """Return a job for trial work in a folder of this one. Its warnings are its own."""
        inner = copy.copy(self)
        inner.workspace, inner.warnings = self.folder(name), []
        return inner

    def warn(self, message: str) -> None:
        """Record a doubt. The estimator stores it with the model and raises it as a warning."""
        if message not in self.warnings:
            self.warnings.append(message)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Name, time and report the tasks run inside. Stages do not nest."""
        self._stage, self._done, self._total, self._peak = name, 0, 0, 0
        logger.info("%s: started", name, extra={"stage": name})
        self._listener(Event("start", name))
        started = time.perf_counter()
        try:
            yield
        finally:
            self._listener(Event("end", name, self._done, self._total))
        seconds = time.perf_counter() - started
        record = self.stages.setdefault(name, {"seconds": 0.0, "tasks": 0, "peak_memory": 0})
        record["seconds"] += seconds
        record["tasks"] += self._total
        record["peak_memory"] = max(record["peak_memory"], self._peak)
        logger.info("%s: finished in %.1f s", name, seconds, extra={"stage": name})

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Run one task for each item, and return the results in order."""
        items = list(items)
        if not items:
            return []
        with self._lock:
            self._total += len(items)
        results = self.runner.run(self._stage, partial(with_peak, function), items, self._tick)
        self._peak = max(self._peak, *(peak for _, peak in results))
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
        if storage.exists(marker):
            logger.info("%s: resumed from the workspace", name.replace("/", " "))
        else:
            storage.make_folder(marker.rsplit("/", 1)[0])
            storage.write_json(marker, function())
        return storage.read_json(marker)

    def solo(self, functions: Sequence[Callable[["Job"], R]]) -> list[R]:
        """Run each many-task function as one task, where blocks are too few to share out."""
        return self.map(partial(_solo, self.workspace, self.runner.resources.memory), functions)

    def compactly(self, n_blocks: int, function: Callable[["Job"], R]) -> R:
        """Run an iteration. On one block, scheduling its steps would cost more than they do."""
        return function(self) if n_blocks > 1 else self.solo([function])[0]

    def overlap(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Drive ``function`` for all items at once, so that their tasks fill each other's gaps."""
        with ThreadPoolExecutor(len(items)) as pool:
            try:
                drivers = [pool.submit(function, item) for item in items]
                done, _ = wait(drivers, return_when=FIRST_EXCEPTION)
                for driver in drivers:
                    if driver in done:
                        driver.result()
                return [driver.result() for driver in drivers]
            except BaseException:
                self.runner.cancel()
                raise

    def _tick(self) -> None:
        with self._lock:
            self._done += 1
            self._listener(Event("advance", self._stage, self._done, self._total))


@contextmanager
def open_job(
    work_dir: storage.PathLike | None = None, key: str | None = None, in_process: bool = False
) -> Iterator[Job]:
    """Yield a job on the active Client, or in this process. See `open_workspace` for the rest."""
    with open_workspace(work_dir, key) as workspace, open_runner(in_process) as runner:
        runner.check_folder(workspace)
        yield Job(runner, workspace)


class _SoloJob(Job):
    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        yield

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        return [function(item) for item in items]

    def overlap(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        return self.map(function, items)


def _solo(workspace: str, memory: int, function: Callable[[Job], R]) -> R:
    return function(_SoloJob(InProcessRunner(None, Resources(1, 1, memory)), workspace))


def _fold(function: Callable[[T], R], combine: Callable[[R, R], R], items: list[T]) -> R:
    return reduce(combine, map(function, items))


def _with_receipt(function: Callable[[T], Arrays | None], task: tuple[str, T]) -> dict[str, Any]:
    receipt, item = task
    if storage.exists(receipt):
        return Block(receipt).read_all()
    result = dict(function(item) or {})
    write_block(receipt, result)
    return result
