"""Threads inside one task, whose sums come out as if they had run in turn."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_earlier: ContextVar[Sequence[Future]] = ContextVar("earlier", default=())


def threaded_map(function: Callable[[T], R], items: Iterable[T], threads: int) -> list[R]:
    if threads == 1:
        return [function(item) for item in items]
    calls: list[Future[R]] = []
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            context = copy_context()
            context.run(_earlier.set, tuple(calls))
            calls.append(pool.submit(context.run, function, item))
        return [call.result() for call in calls]


def wait_for_turn() -> None:
    """Inside a `threaded_map`, wait until the calls for all earlier items have ended."""
    if earlier := _earlier.get():
        wait(earlier)
