"""Reading blocks that other workers hold, through dask's own connections."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ncca_scale.errors import ClusterError
from ncca_scale.storage.blocks import Arrays, Block
from ncca_scale.storage.blocks.base import PART, Layouts
from ncca_scale.storage.blocks.resident import ResidentBlocks

# Of all the parcels for one task, this much comes with the first message to each worker.
_PREFETCHED_BYTES = 2**25
_SILENT_SECONDS = 0.5


class Place(NamedTuple):
    """A block's worker, its key there, its bytes, and the layouts of the arrays outside parts.

    A small block of the driver's has no holder: its ``arrays`` travel with its place.
    """

    holder: str
    key: str
    size: int
    layouts: Layouts
    arrays: Arrays | None = None

    @classmethod
    def of(cls, holder: str, key: str, block: Block) -> "Place":
        return cls(
            holder, key, block.size, {n: v for n, v in block.layouts.items() if PART not in n}
        )


Change = tuple[str, Place | None]
"""A URL, and its block's new place, or None if it has gone."""


class BlocksLost(BaseException):
    """Ends a task, to be run again. Readers of inputs must not take it for a damaged file."""

    def __init__(self, keys: Mapping[str, str | None]) -> None:
        self.keys = keys
        """By URL, the key that was asked for, if the task knew any."""


@dataclass(frozen=True)
class Reply:
    """For each key, None or layouts and arrays. Dask would serialise a list item by item."""

    found: list[tuple[Layouts, Arrays] | None]


Fetch = Callable[[Mapping[str, dict[str, Any]]], Sequence[Reply | None]]
"""Given the arguments of `serve` by worker, returns their replies; None for a worker that left."""


def serve(
    resident: ResidentBlocks, keys: Sequence[str], part: int | None, name: str | None, limit: int
) -> Reply:
    """Return one array of each block or part; or with no ``name``, all within ``limit`` bytes."""
    found: list[tuple[Layouts, Arrays] | None] = []
    for block in map(resident.find, keys):
        if block is None:
            found.append(None)
            continue
        own = block if part is None else block.part(part)
        names = [name] if name else [n for n in own if (limit := limit - own.nbytes(n)) >= 0]
        found.append(({} if name else own.layouts, {each: own[each] for each in names}))
    return Reply(found)


class Reader:
    """Opens blocks by their places. It keeps copies of other workers' arrays if it has room."""

    def __init__(self, resident: ResidentBlocks, fetch: Fetch) -> None:
        self.resident, self._fetch = resident, fetch
        self._fetched: set[str] = set()

    def block(self, url: str, place: Place) -> Block:
        if place.arrays is not None:
            return Block.of(place.arrays)
        return self.resident.find(place.key) or Block(
            place.layouts, partial(self._copy, url, place)
        )

    def parts(self, places: Mapping[str, Place], number: int) -> list[Block]:
        found, remote = dict[str, Block](), defaultdict[str, list[str]](list)
        for url, place in places.items():
            if place.arrays is not None or self.resident.find(place.key):
                found[url] = self.block(url, place).part(number)
            else:
                remote[place.holder].append(url)
        limit = _PREFETCHED_BYTES // max(1, len(remote))
        for url, (layouts, arrays) in self._ask(places, remote, number, None, limit).items():
            found[url] = Block(layouts, partial(self._array, url, places[url], number, arrays))
        return [found[url] for url in places]

    def read_through(self, url: str, place: Place, name: str) -> np.ndarray:
        """Read an array, and keep a copy only in memory."""
        self._fetched.clear()
        return self.block(url, place)[name]

    def drop(self, place: Place) -> None:
        for key in (place.key, *(f"{place.key}/{name}" for name in place.layouts)):
            self.resident.drop(key)
            self._fetched.discard(key)

    def _copy(self, url: str, place: Place, name: str) -> np.ndarray:
        if held := self.resident.find(key := f"{place.key}/{name}"):
            return held[name]
        array = self._array(url, place, None, {}, name)
        # What is fetched again is worth the disk: a worker that joined late reads it at every step.
        self.resident.write(key, [(name, array)], is_copy=key not in self._fetched)
        self._fetched.add(key)
        return array

    def _array(
        self, url: str, place: Place, part: int | None, held: Arrays, name: str
    ) -> np.ndarray:
        if name not in held:
            held = self._ask({url: place}, {place.holder: [url]}, part, name, 0)[url][1]
        return np.require(held[name], requirements=["A", "W"])  # As the kernels are compiled for.

    def _ask(
        self,
        places: Mapping[str, Place],
        remote: Mapping[str, Sequence[str]],
        part: int | None,
        name: str | None,
        limit: int,
    ) -> dict[str, tuple[Layouts, Arrays]]:
        requests = {
            holder: {
                "keys": [places[u].key for u in urls],
                "part": part,
                "name": name,
                "limit": limit,
            }
            for holder, urls in remote.items()
        }
        found: dict[str, Any] = {}
        for urls, reply in zip(
            remote.values(), self._fetch(requests) if remote else (), strict=True
        ):
            found |= zip(urls, reply.found if reply else [None] * len(urls), strict=True)
        if lost := {url: places[url].key for url, each in found.items() if each is None}:
            raise BlocksLost(lost)
        return found


async def ask_worker(
    address: str, call: Callable[[], Awaitable[Any]], scheduler: Any, patience: float
) -> Any:
    """Return a worker's answer, or None once the scheduler knows that the worker has left.

    Dask alone would try for half a minute to connect to a dead one. The call may be repeated.
    """
    loop, failing = asyncio.get_running_loop(), None
    while True:
        pending = asyncio.ensure_future(call())
        try:
            while not (await asyncio.wait([pending], timeout=_SILENT_SECONDS))[0]:
                if not await scheduler.ncores(workers=[address]):
                    return None
            try:
                return pending.result()
            except OSError as error:
                if loop.time() - (failing := failing or loop.time()) > patience:
                    raise ClusterError(
                        f"Worker {address} has not answered for {patience:g} s. Workers have to "
                        "reach each other: check the network between them."
                    ) from error
            await asyncio.sleep(_SILENT_SECONDS / 10)
            if not await scheduler.ncores(workers=[address]):
                return None
        finally:
            pending.cancel()
