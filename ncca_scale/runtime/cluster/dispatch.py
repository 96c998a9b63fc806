"""Getting tasks to a dask cluster's workers, and knowing who those are."""

import asyncio
import math
import pickle
import threading
import time
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import dask
import distributed
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task as DaskTask
from distributed.core import clean_exception
from distributed.protocol import to_serialize

from ncca_scale._version import __version__
from ncca_scale.errors import ClusterError
from ncca_scale.runtime.cluster import worker
from ncca_scale.runtime.cluster.directory import Task
from ncca_scale.runtime.cluster.health import (
    LOST,
    await_workers,
    dask_errors_explained,
    patience,
    watch,
)
from ncca_scale.runtime.cluster.peers import Change, Reply, ask_worker
from ncca_scale.runtime.cluster.worker import Answer, Bundle, Outcome, check_version
from ncca_scale.runtime.progress import logger

_HEALTH_SECONDS = 1.0
_BUNDLE_SECONDS = 0.4
_COPIED_BYTES = 2**20
_CONNECT_SECONDS = 1.0

Shares = list[tuple[str | None, Sequence[Task]]]
"""Bundles of tasks, each with the worker that it is meant for, if any."""


class _Stranded(Exception):
    pass


class Dispatcher:
    """Tasks go through the scheduler, which moves them if a worker dies or is idle.

    It spends milliseconds on each. So the short ones of an iteration go straight to their workers,
    in one message for each, as calls of a dask Actor would.
    """

    def __init__(self, client: distributed.Client, root: str, log: Sequence[Change]) -> None:
        self.client, self._root, self._log = client, root, log
        self.budget, self.is_cancelled = 0, False
        self.workers = await_workers(client)
        self.seats = sorted(self.workers)
        """A worker that joins takes the place of one that left."""
        self._vacant: list[int] = []
        self._job, self._patience = uuid.uuid4().hex, patience()
        self._positions, self._busy = Counter[str](), Counter[str]()
        self._holds: dict[str, distributed.Future] = {}
        # Seconds of the longest task in each of a stage's latest rounds.
        self._longest: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=4))
        self._checked, self._lock = time.monotonic(), threading.Lock()
        for address, found in self.on_each(_greeter()).items():
            check_version(found, __version__, f"Worker {address}")
        self._greeted = {*self.workers}
        self._is_direct = client.direct_to_workers is not False and self._watch(self._can_connect)

    def send(
        self, tasks: Sequence[Task], report: Callable[[int], None], is_retry: bool
    ) -> list[tuple[Task, Outcome]]:
        """Return the outcomes of those that ran. ``report`` is told how many have so far."""
        self.check()
        name = tasks[0].name
        shares, are_short = self._shared_out(
            tasks, max(self._longest[name].copy(), default=math.inf)
        )
        self._hold([to for to, _ in shares] if all(to for to, _ in shares) else self.seats)
        logs: dict[int, bytes] = {}
        bundles = [self._bundle(None if is_retry else to, own, logs) for to, own in shares]
        is_upload = isinstance(tasks[0].item, partial)
        is_direct = is_upload or (are_short and self._is_direct and not is_retry)
        with dask_errors_explained(name), self._counted([to for to, _ in shares if to]):
            if is_direct and self._greeted.issuperset(to for to, _ in shares):
                calls = zip((to for to, _ in shares), map(self._as_message, bundles), strict=True)
                answers = self._call("ncca_run", [*calls])
            else:
                answers = self._submit(name, shares, bundles, report)
        found: list[tuple[Task, Outcome]] = []
        for (_, own), pickled in zip(shares, answers, strict=True):
            if pickled is None:
                self.check(now=True)
            elif isinstance(pickled, dict):
                raise clean_exception(**pickled)[1] or ClusterError(pickled["exception_text"])
            else:
                answer: Answer = pickle.loads(pickled)
                self._positions[answer.worker] = answer.position
                self._greeted.add(answer.worker)
                self._hold([answer.worker])
                found += zip(own, answer.outcomes, strict=False)
        if not is_upload:
            self._longest[name].append(max((each.seconds for _, each in found), default=0.0))
        return found

    def fetch(self, requests: Mapping[str, dict[str, Any]]) -> Sequence[Reply | None]:
        with dask_errors_explained("fetch"):
            return self._call(
                "ncca_fetch", [(to, {"job": self._job, **v}) for to, v in requests.items()]
            )

    def on_each(self, function: Callable[..., Any]) -> dict[str, Any]:
        """Return each worker's result. One that has just left has none."""
        scheduler, seats = self.client.scheduler, self.seats
        run = partial(self.client.run, function, on_error="return")
        asking = (
            ask_worker(to, partial(run, workers=[to]), scheduler, self._patience) for to in seats
        )
        with dask_errors_explained("prepare"):
            answers = self._watch(lambda: asyncio.gather(*asking))
        found = {to: each for answer in answers for to, each in (answer or {}).items()}
        for to, each in found.items():
            if isinstance(each, Exception) and not isinstance(each, OSError):
                raise ClusterError(
                    f"Worker {to} cannot load ncca-scale: {each!r}. Install the same version "
                    "everywhere."
                )
        return {to: each for to, each in found.items() if not isinstance(each, OSError)}

    def check(self, now: bool = False) -> None:
        """Raise if the cluster cannot be used. Now and then, see who has left and joined."""
        self._check_open()
        if not now and time.monotonic() - self._checked < _HEALTH_SECONDS:
            return
        with self._lock:
            workers = await_workers(self.client, check=self._check_open)
            seats, self._checked = [*self.seats], time.monotonic()
            for address in sorted(self.workers.keys() - workers.keys()):
                logger.warning("Worker %s left. Its share of the work is done again.", address)
                self._vacant.append(seats.index(address))
                seats.remove(address)
                if held := self._holds.pop(address, None):
                    held.release()
            for address in sorted(workers.keys() - self.workers.keys()):
                logger.info("cluster: worker %s joined", address)
                seats.insert(self._vacant.pop() if self._vacant else len(seats), address)
            self.workers, self.seats = workers, seats

    def end(self) -> None:
        """Free the workers' blocks now. Without this, each does soon after `close`."""
        holding = self._holds.keys() & self._greeted
        with suppress(OSError, ClusterError), dask_errors_explained("end"):
            self._call("ncca_end", [(to, {"job": self._job}) for to in holding])
            ended = (self._holds[to]._result(raiseit=False) for to in holding)
            self._watch(lambda: asyncio.wait_for(asyncio.gather(*ended), _CONNECT_SECONDS))

    def close(self) -> None:
        for held in self._holds.values():
            held.release()

    def _shared_out(self, tasks: Sequence[Task], seconds: float) -> tuple[Shares, bool]:
        """Also return whether each worker's tasks are short enough to be one bundle."""
        seats, queues = self.seats, defaultdict[str | None, list[Task]](list)
        for task in tasks:
            if len(tasks) == 1 and task.seat is None:
                queues[min(seats, key=self._busy.__getitem__)].append(task)
            else:
                queues[None if task.seat is None else seats[task.seat % len(seats)]].append(task)
        most, shares = int(_BUNDLE_SECONDS / max(seconds, 1e-3)), Shares()
        are_short = None not in queues
        for to, own in queues.items():
            for_a_thread = -(-len(own) // self.workers.get(to or "", {}).get("nthreads", 1))
            size = max(1, min(most, for_a_thread)) if to else 1
            shares += [(to, own[start : start + size]) for start in range(0, len(own), size)]
            are_short &= for_a_thread <= most and not isinstance(own[0].item, Delayed)
        order = {task: at for at, task in enumerate(tasks)}
        return sorted(shares, key=lambda share: order[share[1][0]]), are_short

    def _bundle(self, to: str | None, tasks: Sequence[Task], logs: dict[int, bytes]) -> bytes:
        """As bytes, which dask does not search for keys and the scheduler does not unpickle."""
        start = min(self._positions[each] for each in ([to] if to else self.seats))
        if start not in logs:
            logs[start] = pickle.dumps(self._log[start:])
        work = [(task.function, _pickled(task.item), task.outputs) for task in tasks]
        facts = __version__, self._job, self._root, self.budget, self._patience
        return pickle.dumps(tuple(Bundle(*facts, start, logs[start], work)))

    def _as_message(self, bundle: bytes) -> dict[str, Any]:
        """Dask copies bytes into its message and out again, but sends an array as it is."""
        is_large = self._is_direct and len(bundle) > _COPIED_BYTES
        return {"bundle": to_serialize(np.frombuffer(bundle, np.uint8)) if is_large else bundle}

    def _submit(
        self, name: str, shares: Shares, bundles: Sequence[bytes], report: Callable[[int], None]
    ) -> list[bytes | None]:
        batch = f"{name}-{uuid.uuid4().hex}"  # Dask must not reuse a result of an older file.
        keys = [(batch, index) for index in range(len(shares))]
        homes = {key: to for key, (to, _) in zip(keys, shares, strict=True) if to}
        if isinstance(shares[0][1][0].item, Delayed):
            run, homes = dask.delayed(worker.run_bundle), {}
            made = zip(bundles, (own[0].item for _, own in shares), keys, strict=True)
            futures = self.client.compute([run(b, item, dask_key_name=k) for b, item, k in made])
        else:
            futures = self._graph(worker.run_bundle, dict(zip(keys, bundles, strict=True)), homes)

        def check() -> None:
            self.check()
            pairs = zip(futures, shares, strict=True)
            report(sum(len(own) for future, (_, own) in pairs if future.status == "finished"))
            # If all workers were gone at once, dask waits for ever for the one that a task named.
            orphans = any(
                homes.get(f.key) not in {None, *self.workers} for f in futures if not f.done()
            )
            if orphans and not any(
                batch in str(keys) for keys in self.client.processing().values()
            ):
                raise _Stranded

        try:
            return watch(self.client, partial(self._gather, futures), check)  # type: ignore[no-any-return]
        except _Stranded:
            return [self._watch(partial(self._gather, f)) if f.done() else None for f in futures]
        finally:
            for future in futures:
                future.release()

    def _gather(self, futures: Any) -> Any:
        return self.client.gather(futures, asynchronous=True)

    def _graph(
        self, function: Any, arguments: Mapping[Any, Any], homes: Mapping[Any, str], **how: Any
    ) -> list[distributed.Future]:
        """`Client.map` would give all its tasks the same workers."""
        notes = {
            "workers": {key: [to] for key, to in homes.items()}.get,
            "allow_other_workers": True,
            "priority": {key: -at for at, key in enumerate(arguments)}.get,
        }
        tasks = {key: DaskTask(key, function, argument) for key, argument in arguments.items()}
        name, layer = uuid.uuid4().hex, MaterializedLayer(tasks, notes | how if homes else None)
        graph = HighLevelGraph({name: layer}, {name: set()})
        return self.client.get(graph, [*tasks], sync=False)  # type: ignore[no-any-return]

    def _hold(self, addresses: Sequence[Any]) -> None:
        if self._holds.keys() >= {*addresses}:
            return
        with self._lock:
            new = sorted({*addresses} & self.workers.keys() - self._holds.keys())
            homes = {(f"hold-{self._job}", uuid.uuid4().hex): each for each in new}
            jobs, how = (
                dict.fromkeys(homes, self._job),
                {"allow_other_workers": False, "priority": 1},
            )
            futures = self._graph(worker.hold, jobs, homes, **how) if new else []
            self._holds |= zip(new, futures, strict=True)

    def _call(self, operation: str, calls: Sequence[tuple[Any, dict[str, Any]]]) -> list[Any]:
        """Return the workers' answers: None from one that has left."""

        def call(to: str, arguments: dict[str, Any]) -> Awaitable[Any]:
            if self._is_direct:
                return getattr(self.client.rpc(to), operation)(**arguments)  # type: ignore[no-any-return]
            return scheduler.proxy(worker=to, msg={"op": operation, **arguments})  # type: ignore[no-any-return]

        scheduler: Any = self.client.scheduler
        asking = (ask_worker(c[0], partial(call, *c), scheduler, self._patience) for c in calls)
        return self._watch(lambda: asyncio.gather(*asking))  # type: ignore[no-any-return]

    async def _can_connect(self) -> bool:
        """A firewall may leave a client no way to the workers but through the scheduler."""
        with suppress(OSError):
            asking = (self.client.rpc(to).identity() for to in self.seats)
            found = await asyncio.wait_for(asyncio.gather(*asking), _CONNECT_SECONDS)
            return all(each["scheduler"] for each in found)
        return False

    @contextmanager
    def _counted(self, addresses: Sequence[str]) -> Iterator[None]:
        self._busy.update(addresses)
        try:
            yield
        finally:
            self._busy.subtract(addresses)

    def _watch(self, ask: Callable[[], Awaitable[Any]]) -> Any:
        return watch(self.client, ask, self.check)

    def _check_open(self) -> None:
        if self.is_cancelled:
            raise InterruptedError
        if self.client.status != "running":
            raise ClusterError(LOST)


def _pickled(item: Any) -> bytes:
    return b"" if isinstance(item, Delayed) else item() if isinstance(item, partial) else item  # type: ignore[no-any-return]


def _greeter() -> Callable[..., str]:
    expected = __version__

    # Nested, so that it travels by value and runs where the package is missing or different.
    def greet(dask_worker: Any) -> str:
        try:
            from ncca_scale._version import __version__ as installed
        except ImportError:
            return "no"
        if installed == expected:
            from ncca_scale.runtime.cluster.worker import jobs_of

            jobs_of(dask_worker)
        return installed

    return greet
