"""Progress is a callback. Stages are logged in any case."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal

logger = logging.getLogger("ncca_scale")


@dataclass(frozen=True)
class Event:
    """A stage began, finished some of the tasks submitted so far, or ended."""

    kind: Literal["start", "advance", "end"]
    stage: str
    done: int = 0
    total: int = 0
    unit: str = "tasks"


Listener = Callable[[Event], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


command_started: ContextVar[float | None] = ContextVar("command_started", default=None)
"""By the monotonic clock. A command's time limit covers its start-up too."""


@contextmanager
def timing_command() -> Iterator[None]:
    token = command_started.set(time.monotonic())
    try:
        yield
    finally:
        command_started.reset(token)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send the events of jobs started inside this block to ``listener``."""
    token = _listener.set(listener or _listener.get())
    try:
        yield
    finally:
        _listener.reset(token)


def current_listener() -> Listener:
    return _listener.get() or (lambda event: None)


class Bars:
    """One bar for each stage, on a terminal or in a notebook."""

    def __init__(self) -> None:
        self._bars: dict[str, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, event: Event) -> None:
        from tqdm.auto import tqdm

        with self._lock:
            if event.kind == "start":
                layout = "{desc:<11} {bar:30} {n_fmt}/{total_fmt} {unit}  {elapsed}"
                self._bars[event.stage] = tqdm(
                    desc=event.stage, total=event.total, unit=event.unit, bar_format=layout
                )
            elif (bar := self._bars.get(event.stage)) is not None:
                bar.total = event.total
                bar.update(event.done - bar.n)
            if event.kind == "end":
                self._bars.pop(event.stage).close()
