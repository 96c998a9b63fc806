"""The engine on a dask cluster. Blocks stay on the workers, and lost ones are made again."""

import threading
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import distributed
from dask.delayed import Delayed
from distributed.protocol.pickle import dumps

from ncca_scale import storage
from ncca_scale.errors import ClusterError
from ncca_scale.runtime.cluster.directory import Directory, Task
from ncca_scale.runtime.cluster.dispatch import Dispatcher
from ncca_scale.runtime.cluster.health import LOST
from ncca_scale.runtime.cluster.peers import BlocksLost, Place, Reader
from ncca_scale.runtime.engine import Holdings, Round, one_blas_thread
from ncca_scale.runtime.memory import current_worker, machine_memory
from ncca_scale.runtime.resources import Resources
from ncca_scale.storage.blocks import Arrays, Block, mounted, write_block
from ncca_scale.storage.blocks.base import BlockStore, Pairs, under
from ncca_scale.storage.blocks.packs import Copy, unpack
from ncca_scale.storage.blocks.resident import ResidentBlocks

T = TypeVar("T")

# What a worker gains by directing a fit: scikit-learn, a client, samples and partial results.
_DIRECTOR_BYTES = 200 * 2**20
_DRIVER_BLOCK_BYTES = 2**24
_INLINE_BYTES = 2**14
_UPLOAD_BYTES = 2**25
_RESTORE = "restore"

held_inputs = ContextVar("held_inputs", default=0)
"""The bytes of the arrays that came with a job which this worker directs."""


class DaskEngine(BlockStore):
    """An `Engine`, and the driver's `BlockStore`. What it writes goes to workers before tasks do.

    A block that is lost with its worker comes back from the last checkpoint, or else by running
    its task again, and so on back through the blocks that that task reads.
    """

    is_remote = True

    def __init__(self, client: distributed.Client, root: str, spill: str) -> None:
        self.client = client
        self._directory, self._lock = Directory(), threading.RLock()
        self._dispatcher = Dispatcher(client, root, self._directory.log)
        self._resident = ResidentBlocks(spill, _DRIVER_BLOCK_BYTES)
        self._reader = Reader(self._resident, self._dispatcher.fetch)
        self._unsent: dict[str, Task] = {}
        self._own: dict[str, str] = {}
        self._put = dumps(_put)
        self._known = {*self._dispatcher.workers}
        workers = [*self._dispatcher.workers.values()]
        tightest = min(workers, key=lambda w: (w["memory_limit"] or 2**62) / w["nthreads"])
        memory = tightest["memory_limit"] or machine_memory() // len(workers)
        reserved = _DIRECTOR_BYTES + held_inputs.get() if current_worker() else 0
        self.resources = Resources(len(workers), tightest["nthreads"], int(memory), reserved)
        self.resize(self.resources.least_resident_bytes)

    def run(self, tasks: Round) -> list[Any]:
        self._upload()
        function, are_lazy = dumps(tasks.function), isinstance(tasks.items[0], Delayed)
        is_placed = tasks.placed and len(tasks.items) > 1 and not are_lazy
        own = [
            Task(tasks.name, function, item if are_lazy else dumps(item), at if is_placed else None)
            for at, item in enumerate(tasks.items)
        ]
        ticks = 0

        def report(done: int) -> None:
            nonlocal ticks
            while ticks < done:
                ticks += 1
                tasks.tick()

        results = self._complete(own, report)
        report(len(own))
        return [results[task] for task in own]

    def sees(self, url: str) -> bool:
        storage.write_json(probe := f"{url}/probe-{uuid.uuid4().hex}", True)
        try:
            return all(self._dispatcher.on_each(partial(_exists, probe)).values())
        finally:
            storage.remove(probe)

    def resize(self, budget: int) -> None:
        self._dispatcher.budget = budget

    @contextmanager
    def snapshot(self) -> Iterator[Sequence[Holdings]]:
        with self._lock:
            self._upload()
            self._notice_losses()
            seats = {address: at for at, address in enumerate(self._dispatcher.seats)}
            holdings: list[dict] = [{} for _ in seats]
            for url, place in (self._directory.places | self._directory.lost).items():
                holdings[seats.get(place.holder, 0)][url] = place.key, place.size
            yield holdings

    def note_copies(self, copies: Mapping[str, Copy]) -> None:
        self._directory.copies = dict(copies)

    def cancel(self) -> None:
        self._dispatcher.is_cancelled = True

    def close(self) -> None:
        self._dispatcher.close()
        self._resident.close()

    def write(self, url: str, arrays: Pairs) -> None:
        self._resident.write(key := uuid.uuid4().hex, arrays)
        block = self._resident.open(key)
        upload = partial(_upload_of, url, self._resident, key)
        with self._lock:
            task = Task("upload", self._put, upload, len(self._directory.lineage) + len(self._own))
            if block.size > _INLINE_BYTES:
                self._own[url], self._unsent[url] = key, task
                return
            self.remove(url)
            self._directory.add(url, Place("", key, block.size, {}, block.read_all()), task)

    def find(self, url: str) -> Block | None:
        with self._lock:
            if url in self._own:
                return self._resident.open(self._own[url])
            if not (place := self._directory.places.get(url) or self._directory.lost.get(url)):
                return None
        if place.arrays is not None:
            return Block.of(place.arrays)
        return Block(place.layouts, partial(self._read, url))

    def open(self, url: str) -> Block:
        return self.find(url) or self._resident.open(url)

    def parts(self, urls: Sequence[str], number: int) -> list[Block]:
        def read() -> list[Block]:
            parts = self._reader.parts({url: self._place(url) for url in urls}, number)
            return [Block.of(dict(part.items())) for part in parts]

        self._upload()
        return self._despite_losses(read)

    def remove(self, url: str) -> None:
        with self._lock:
            for each in under(url, self._own):
                self._resident.drop(self._own.pop(each))
                del self._unsent[each]
            self._directory.remove(url)

    def _read(self, url: str, name: str) -> Any:
        return self._despite_losses(lambda: self._reader.read_through(url, self._place(url), name))

    def _place(self, url: str) -> Place:
        if (place := self._directory.places.get(url)) is None:
            raise BlocksLost({url: None})
        return place

    def _despite_losses(self, read: Callable[[], T]) -> T:
        while True:
            try:
                return read()
            except BlocksLost as lost:
                self._recover([], lost.keys, {})

    def _upload(self) -> None:
        with self._lock:
            while self._unsent:
                size, batch = 0, {}
                for url, task in self._unsent.items():
                    batch[url], size = task, size + self._resident.open(self._own[url]).size
                    if size > _UPLOAD_BYTES:
                        break
                self._complete([*batch.values()])
                for url in batch:
                    del self._own[url], self._unsent[url]

    def _complete(
        self, tasks: Sequence[Task], report: Callable[[int], None] = lambda _: None
    ) -> dict[Task, Any]:
        results: dict[Task, Any] = {}
        if missing := self._attempt(tasks, results, report):
            self._recover([task for task in tasks if task not in results], missing, results)
        return results

    def _attempt(
        self,
        tasks: Sequence[Task],
        results: dict[Task, Any] | None,
        report: Callable[[int], None] = lambda _: None,
    ) -> dict[str, str | None]:
        """Run tasks, and return the blocks that some lacked. With no ``results``, it is a rerun."""
        missing, left, is_retry = dict[str, str | None](), [*tasks], False
        while left:
            done = len(tasks) - len(left)
            found = self._dispatcher.send(left, lambda n: report(done + n), is_retry)  # noqa: B023
            with self._lock:
                for task, outcome in found:
                    task.is_stuck = outcome.missing is not None
                    missing |= outcome.missing or {}
                    if results is None:
                        for url, place in outcome.written.items():
                            if self._directory.lineage.get(url) is task or task.name == _RESTORE:
                                self._directory.add_again(url, place)
                    elif not task.is_stuck:
                        self._directory.discard(outcome.removed)
                        for url, place in outcome.written.items():
                            self._directory.add(url, place, task)
                        results[task] = outcome.result
                self._notice_losses()
            answered = {task for task, _ in found}
            left, is_retry = [task for task in left if task not in answered], True
        return missing

    def _recover(
        self, stuck: Sequence[Task], missing: Mapping[str, str | None], results: dict[Task, Any]
    ) -> None:
        """Bring back the ``missing`` blocks and whatever those need, and finish the ``stuck``."""
        with self._lock:
            rounds = [stuck]
            try:
                while rounds:
                    if missing:
                        rounds += self._recovery_rounds(missing)
                    tasks = rounds.pop()
                    if missing := self._attempt(tasks, None if rounds else results):
                        rounds.append([task for task in tasks if task.is_stuck])
            finally:
                self._directory.drop_revived()

    def _recovery_rounds(self, missing: Mapping[str, str | None]) -> list[Sequence[Task]]:
        self._dispatcher.check(now=True)
        self._notice_losses()
        keys = {*missing.values()}
        self._directory.lose(lambda place: place.key in keys)
        copies, tasks = self._directory.recovery_of(missing)
        by_seat = defaultdict[int | None, dict[str, Copy]](dict)
        for url, copy in copies.items():
            by_seat[self._directory.lineage[url].seat][url] = copy
        restoring = [Task(_RESTORE, dumps(unpack), dumps(v), at) for at, v in by_seat.items()]
        kinds = defaultdict[Any, list[Task]](list)
        for task in (*restoring, *tasks):
            kinds[task.name, type(task.item), task.seat is None].append(task)
        return [*kinds.values()]

    def _notice_losses(self) -> None:
        present = {"", *self._dispatcher.workers}
        if not present >= self._known:
            self._directory.lose(lambda place: place.holder not in present)
        self._known = present


@contextmanager
def dask_engine(client: distributed.Client, root: str, spill: str) -> Iterator[DaskEngine]:
    """Yield an engine. A job that is itself a task gives up its slot, so it cannot deadlock."""
    with distributed.worker_client() if current_worker() else nullcontext(client) as own:
        # After sending one round's releases, the client would hold the next round back for 10 ms.
        stream = own.scheduler_comm
        if stream is None:
            raise ClusterError(LOST)
        interval, stream.interval = stream.interval, 0
        try:
            with (
                one_blas_thread(),
                closing(DaskEngine(own, root, spill)) as engine,
                mounted(root, engine),
            ):
                yield engine
                engine._dispatcher.end()
        finally:
            stream.interval = interval or stream.interval  # 0 was another job's doing.


def _exists(url: str) -> bool:
    try:
        return storage.exists(url)
    except Exception:  # No credentials, or no driver for the store.
        return False


def _upload_of(url: str, resident: ResidentBlocks, key: str) -> bytes:
    return dumps((url, dict(resident.open(key).items())))  # type: ignore[no-any-return]


def _put(task: tuple[str, Arrays]) -> None:
    write_block(*task)
