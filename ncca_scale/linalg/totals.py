"""Combining results that are too large to send to the driver one for each task."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import TypeVar

from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Arrays, find_block, open_block, write_block

T = TypeVar("T")
Combine = Callable[[Arrays, Arrays], Arrays]

_FAN_IN = 8


def total(
    job: Job, name: str, function: Callable[[T], Arrays], items: Sequence[T], combine: Combine
) -> Arrays:
    """Combine ``function(item)`` in a tree of tasks. A resumed job keeps the finished ones."""
    folder = job.folder(name)
    urls = [f"{folder}/{index}" for index in range(len(items))]
    job.map(partial(_write, function), zip(urls, items, strict=True))
    while len(urls) > _FAN_IN:
        groups = [urls[start : start + _FAN_IN] for start in range(0, len(urls), _FAN_IN)]
        urls = [f"{group[0]}-up" for group in groups]
        job.map(partial(_write, partial(_combined, combine)), zip(urls, groups, strict=True))
    return _combined(combine, urls)


def added(first: Arrays, second: Arrays) -> Arrays:
    return {name: first[name] + second[name] for name in first}


def _write(function: Callable[[T], Arrays], task: tuple[str, T]) -> None:
    if not find_block(task[0]):
        write_block(task[0], function(task[1]))


def _combined(combine: Combine, urls: Sequence[str]) -> Arrays:
    return reduce(combine, (open_block(url).read_all() for url in urls))
