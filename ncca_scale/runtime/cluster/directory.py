"""The driver's record of which worker holds each block, and of the task that can make it again."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from ncca_scale.errors import ClusterError
from ncca_scale.runtime.cluster.peers import Change, Place
from ncca_scale.storage.blocks import is_on_store
from ncca_scale.storage.blocks.base import under
from ncca_scale.storage.blocks.packs import SUFFIX, Copy

_MOST_REMAKES = 25


@dataclass(eq=False)
class Task:
    """A pickled function, and its item: pickled, a `Delayed`, or what pickles it when asked.

    It runs on worker number ``seat``, modulo their count, or on any.
    """

    name: str
    function: bytes
    item: Any
    seat: int | None
    outputs: list[str] = field(default_factory=list)
    is_stuck: bool = False
    """Whether it lacked a block when it last ran."""


class Directory:
    """Workers learn of ``places`` from the ``log``, whose new entries travel with their tasks."""

    def __init__(self) -> None:
        self.places: dict[str, Place] = {}
        self.lost: dict[str, Place] = {}
        self.log: list[Change] = []
        self.lineage: dict[str, Task] = {}
        self.copies: dict[str, Copy] = {}
        self._revived: list[str] = []
        self._remakes = Counter[str]()

    def add(self, url: str, place: Place, task: Task) -> None:
        self.lineage[url] = task
        task.outputs.append(url)
        self.copies.pop(url, None)
        self._list(url, place)

    def add_again(self, url: str, place: Place) -> None:
        """Record a remade block. If it had been removed, it lasts until `drop_revived`."""
        if url not in self.lost and url not in self.places:
            self._revived.append(url)
        self._list(url, place)

    def remove(self, folder: str) -> None:
        self.discard(under(folder, chain(self.places, self.lost)))

    def discard(self, urls: Sequence[str]) -> None:
        self._forget(urls)
        for url in urls:
            self.lost.pop(url, None)

    def lose(self, is_lost: Callable[[Place], bool]) -> None:
        lost = {url: place for url, place in self.places.items() if is_lost(place)}
        self._forget(lost)
        # Nothing can make a lost checkpoint again: the next one saves those blocks anew.
        self.lost |= {url: place for url, place in lost.items() if not url.endswith(SUFFIX)}

    def recovery_of(self, missing: Iterable[str]) -> tuple[dict[str, Copy], list[Task]]:
        """Return the copies and the tasks that bring back some missing blocks, and their likes."""
        absent = [url for url in missing if url not in self.places and not url.endswith(SUFFIX)]
        for url in absent:
            if url not in self.lineage or self._remakes[url] > _MOST_REMAKES:
                raise ClusterError(
                    f"A worker left with block {url}, which cannot be made again. Run the job "
                    "again; with a shared work_dir it resumes."
                )
        batches = {*map(self._batch, absent)}
        needed = [u for u in self.lineage if u not in self.places and self._batch(u) in batches]
        copies = {url: self.copies[url] for url in needed if self._has_copy(url)}
        tasks = [*dict.fromkeys(self.lineage[url] for url in needed if url not in copies)]
        self._remakes.update({*copies, *(url for task in tasks for url in task.outputs)})
        return copies, tasks

    def drop_revived(self) -> None:
        self.discard(self._revived)
        self._revived, self._remakes = [], Counter()

    def _batch(self, url: str) -> tuple[str, int]:
        """A task that reads one of the blocks that a round wrote in a folder may read them all."""
        return os.path.dirname(url), id(self.lineage[url].function)

    def _list(self, url: str, place: Place) -> None:
        self.lost.pop(url, None)
        self.places[url] = place
        self.log.append((url, place))

    def _has_copy(self, url: str) -> bool:
        packed = self.copies[url][0] if url in self.copies else None
        return packed is not None and (is_on_store(packed) or packed in self.places)

    def _forget(self, urls: Iterable[str]) -> None:
        for url in [*urls]:
            if self.places.pop(url, None):
                self.log.append((url, None))
