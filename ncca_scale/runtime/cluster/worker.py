"""A worker's side of a job: it runs tasks, keeps their blocks, and serves them to the others."""

import asyncio
import pickle
import threading
import time
import uuid
import weakref
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextvars import copy_context
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import distributed
from distributed.core import error_message
from distributed.protocol import to_serialize
from distributed.protocol.pickle import dumps

from ncca_scale._version import __version__
from ncca_scale.errors import ClusterError, NCCAError
from ncca_scale.runtime.cluster.peers import (
    BlocksLost,
    Change,
    Place,
    Reader,
    Reply,
    ask_worker,
    serve,
)
from ncca_scale.storage.blocks import Block, mounted_for_task
from ncca_scale.storage.blocks.base import BlockStore, Pairs, under
from ncca_scale.storage.blocks.resident import ResidentBlocks

_POLL_SECONDS = 0.1


class Bundle(NamedTuple):
    """Tasks for one worker, with the directory's log from entry ``start`` on.

    Each task is a pickled function, a pickled item, and the blocks that it wrote in an earlier run.
    """

    version: str
    job: str
    root: str
    budget: int
    patience: float
    start: int
    log: bytes
    tasks: Sequence[tuple[bytes, bytes, Sequence[str]]]


@dataclass
class Outcome:
    """A task's result and its changes to the blocks; or the blocks for want of which it ended."""

    result: Any = None
    seconds: float = 0.0
    written: dict[str, Place] = field(default_factory=dict)
    removed: list[str] = field(default_factory=list)
    missing: Mapping[str, str | None] | None = None


class Answer(NamedTuple):
    """``position`` is how much of the log the worker knows. With too little, it runs nothing."""

    worker: str
    position: int
    outcomes: Sequence[Outcome]


class _Session:
    """One job on one worker."""

    def __init__(self, worker: Any, job: str, patience: float) -> None:
        self.address, self.position, self.budget = worker.address, 0, 0
        self.resident = ResidentBlocks(worker.local_directory, 0)
        self.reader = Reader(self.resident, partial(_fetch, worker, job, patience))
        self.places: dict[str, Place] = {}
        self.unlisted: dict[str, Place] = {}
        """What finished tasks wrote here, and the log has not yet told of."""
        self.lock = threading.Lock()

    def catch_up(self, start: int, log: bytes) -> bool:
        with self.lock:
            if start > self.position:
                return False
            changes: list[Change] = pickle.loads(log)[self.position - start :]
            for url, place in changes:
                if old := self.places.get(url):
                    self.reader.drop(old)
                if place:
                    self.places[url] = place
                    self.unlisted.pop(url, None)
                else:
                    del self.places[url]
            self.position += len(changes)
            return True


class _TaskBlocks(BlockStore):
    """What a task sees: its own blocks, and those of finished tasks, but for the ``hidden``."""

    def __init__(self, session: _Session, hidden: Sequence[str]) -> None:
        self._session, self._hidden = session, {*hidden}
        self.outcome = Outcome()

    def write(self, url: str, arrays: Pairs) -> None:
        resident, key = self._session.resident, uuid.uuid4().hex
        resident.write(key, arrays)
        if old := self.outcome.written.get(url):
            resident.drop(old.key)
        self.outcome.written[url] = Place.of(self._session.address, key, resident.open(key))

    def find(self, url: str) -> Block | None:
        return self._session.reader.block(url, place) if (place := self._place(url)) else None

    def open(self, url: str) -> Block:
        if (block := self.find(url)) is None:
            raise BlocksLost({url: None})
        return block

    def parts(self, urls: Sequence[str], number: int) -> list[Block]:
        places = {url: place for url in urls if (place := self._place(url))}
        if len(places) < len(urls):
            raise BlocksLost({url: None for url in urls if url not in places})
        return self._session.reader.parts(places, number)

    def remove(self, url: str) -> None:
        for own in under(url, self.outcome.written):
            self._session.resident.drop(self.outcome.written.pop(own).key)
        others = under(url, [*self._session.places, *self._session.unlisted])
        self.outcome.removed += [each for each in others if each not in self._hidden]
        self._hidden.update(others)

    def discard(self) -> None:
        for place in self.outcome.written.values():
            self._session.resident.drop(place.key)

    def _place(self, url: str) -> Place | None:
        theirs = self._session.places.get(url) or self._session.unlisted.get(url)
        return self.outcome.written.get(url) or (None if url in self._hidden else theirs)


class _Jobs:
    """A worker's sessions by job. Making it lets that worker answer this package's messages."""

    def __init__(self, worker: Any) -> None:
        self._worker, self._sessions = weakref.ref(worker), dict[str, _Session]()
        self.ended = defaultdict[str, threading.Event](threading.Event)
        worker.handlers.update(ncca_fetch=self._fetch, ncca_run=self._run, ncca_end=self._end)

    def session(self, job: str, patience: float) -> _Session:
        with _starting:
            if self.ended[job].is_set():
                raise ClusterError("A worker has given up this job. Run it again.")
            if job not in self._sessions:
                self._sessions[job] = _Session(self._worker(), job, patience)
            return self._sessions[job]

    def share_memory(self, session: _Session, budget: int) -> None:
        """Jobs that run at once share the least of their budgets: each plan counts on its own."""
        session.budget, sessions = budget, [*self._sessions.values()]
        for each in sessions:
            each.resident.resize(min(other.budget for other in sessions) // len(sessions))

    def end(self, job: str) -> None:
        with _starting:
            session = self._sessions.pop(job, None)
            self.ended[job].set()
        if session:
            session.resident.close()

    async def _end(self, job: str) -> None:
        await asyncio.to_thread(self.end, job)

    def _fetch(self, job: str, **request: Any) -> Any:
        session = self._sessions.get(job)
        return to_serialize(serve(session.resident, **request)) if session else None

    async def _run(self, bundle: bytes) -> Any:
        """Run a bundle in one of the worker's slots, as a task, but with no scheduler between."""
        worker: Any = self._worker()
        context = copy_context()
        context.run(distributed.worker._worker_cvar.set, worker)
        try:
            running = worker.executors["default"].submit(context.run, run_bundle, bundle)
            return await asyncio.wrap_future(running)
        except Exception as error:
            return error_message(error)


_jobs = weakref.WeakKeyDictionary[Any, _Jobs]()
_starting = threading.Lock()


def jobs_of(worker: Any) -> _Jobs:
    with _starting:
        if worker not in _jobs:
            _jobs[worker] = _Jobs(worker)
        return _jobs[worker]


def run_bundle(pickled: bytes, *computed: Any) -> bytes:
    """Return a pickled `Answer`. A ``computed`` part of a dask collection is the task's item."""
    bundle, worker = Bundle(*pickle.loads(pickled)), distributed.get_worker()
    check_version(__version__, bundle.version, "A worker")
    jobs, outcomes = jobs_of(worker), []
    session = jobs.session(bundle.job, bundle.patience)
    jobs.share_memory(session, bundle.budget)
    if session.catch_up(bundle.start, bundle.log) or computed:
        outcomes = [_run(session, bundle.root, *task, *computed) for task in bundle.tasks]
    return dumps(Answer(worker.address, session.position, outcomes))


def hold(job: str) -> None:
    """A task that takes no slot, and lasts as long as its job.

    If the driver dies, dask cancels it, and it frees the job's blocks. An adaptive cluster keeps a
    worker that has one.
    """
    worker = distributed.get_worker()
    task, jobs = worker.state.tasks[worker.get_current_task()], jobs_of(worker)
    distributed.secede()
    while not jobs.ended[job].wait(_POLL_SECONDS):
        if task.state not in ("executing", "long-running") or "clos" in worker.status.name:
            jobs.end(job)


def check_version(found: str, expected: str, who: str) -> None:
    if found != expected:
        found = "no ncca-scale" if found == "no" else f"ncca-scale {found}"
        raise ClusterError(
            f"{who} has {found}, but the job has version {expected}. "
            "Install the same version everywhere."
        )


def _run(
    session: _Session, root: str, function: bytes, item: bytes, old: Sequence[str], *computed: Any
) -> Outcome:
    blocks, started = _TaskBlocks(session, old), time.perf_counter()
    try:
        with mounted_for_task(root, blocks):
            result = pickle.loads(function)(*(computed or [pickle.loads(item)]))
    except BaseException as error:
        blocks.discard()
        if isinstance(error, BlocksLost):
            return Outcome(missing=error.keys)
        if isinstance(error, NCCAError):
            # A cause that does not pickle would make dask replace the error with a bare Exception.
            error.__cause__ = error.__context__ = None
        raise
    session.unlisted.update(blocks.outcome.written)  # The round's later tasks share that work.
    blocks.outcome.result, blocks.outcome.seconds = result, time.perf_counter() - started
    return blocks.outcome


def _fetch(
    worker: Any, job: str, patience: float, requests: Mapping[str, dict[str, Any]]
) -> Sequence[Reply | None]:
    async def ask_all() -> Any:
        calls = {to: partial(worker.rpc(to).ncca_fetch, job=job, **v) for to, v in requests.items()}
        return await asyncio.gather(
            *(ask_worker(*c, worker.scheduler, patience) for c in calls.items())
        )

    return asyncio.run_coroutine_threadsafe(ask_all(), worker.loop.asyncio_loop).result()  # type: ignore[no-any-return]
