"""The one way in which rows move between blocks: each sender leaves a parcel for each receiver.

If every receiver read every sender's file, requests would grow with the blocks squared. So where
the senders are many, *relays* first sort the parcels: each reads a few files and writes one, for
more senders and fewer receivers than any of those. They copy only small arrays, and link to the
others. A receiver that finds no relay's file reads the senders' own.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ncca_scale import storage
from ncca_scale.partition import group_by
from ncca_scale.storage.blocks import Arrays, Block, Link, write_block

Parcels = Iterable[tuple[int, Arrays]]
"""Receivers, each with named arrays. A receiver may come again, with other names."""
Relay = tuple[int, int, int]
"""A level, from 1; a group of senders; a group of receivers."""

# The most files that a task reads, and the bytes that take as long to copy as a read to begin.
_ON_DISK = 48, 2**16
_IN_STORE = 8, 2**19


@dataclass(frozen=True)
class Parcel:
    """What one sender left for one receiver. ``parcel[name]`` reads one array."""

    block: Block
    prefix: str

    def __contains__(self, name: str) -> bool:
        return self.prefix + name in self.block

    def __getitem__(self, name: str) -> np.ndarray:
        return self.block[self.prefix + name]


@dataclass(frozen=True)
class Exchange:
    """One round of tasks sends, and a later one receives. Every sender has to send, once."""

    folder: str
    n_senders: int

    def send(self, sender: int, parcels: Parcels) -> None:
        """Given a generator, this holds only one parcel at a time."""
        named = ((f"{to}/{name}", part[name]) for to, part in parcels for name in part)
        write_block(f"{self.folder}/{sender}", named)

    def parcel(self, sender: int, receiver: int) -> Parcel:
        """Return a parcel that is known to have been sent."""
        return Parcel(Block(f"{self.folder}/{sender}"), f"{receiver}/")

    def receive(self, receiver: int, name: str) -> Iterator[tuple[int, Parcel]]:
        """Yield, in order, each sender that left an array called ``name``, with its parcel."""
        fan, levels = self._shape
        span, own = fan**levels, f"{receiver}<"
        for group, first in enumerate(range(0, self.n_senders, span)):
            url = self._url((levels, group, receiver * span // self.n_senders))
            relayed = Block.find(url) if levels else None
            if relayed is not None:
                relayed.preload((each for each in relayed if each.startswith(own)), self._limits[1])
            for sender in range(first, min(first + span, self.n_senders)):
                if relayed is not None:
                    parcel = Parcel(relayed, f"{own}{sender}/")
                else:
                    parcel = self.parcel(sender, receiver)
                if name in parcel:
                    yield sender, parcel

    def joined(self, receiver: int, *names: str) -> list[np.ndarray]:
        """Return each named array, with all senders' parts end to end."""
        parcels = [parcel for _, parcel in self.receive(receiver, names[0])]
        return [np.concatenate([parcel[name] for parcel in parcels]) for name in names]

    def remove(self) -> None:
        storage.remove(self.folder)

    def relays(self, n_receivers: int) -> Iterator[list[Relay]]:
        """Yield the rounds of tasks for `relay`, to be run between sending and receiving."""
        fan, levels = self._shape
        for level in range(1, levels + 1):
            span = fan**level
            targets = sorted({to * span // self.n_senders for to in range(n_receivers)})
            groups = range(math.ceil(self.n_senders / span))
            yield [(level, group, target) for group in groups for target in targets]

    def relay(self, stop: Relay) -> None:
        (level, group, target), (fan, _), largest = stop, self._shape, self._limits[1]
        entries: list[tuple[int, str, np.ndarray | Link]] = []
        n_sources = math.ceil(self.n_senders / fan ** (level - 1))
        for source in range(group * fan, min((group + 1) * fan, n_sources)):
            block = Block.find(self._url((level - 1, source, target // fan)))
            if block is None:
                return  # A resumed job has used and removed the exchange; or receivers will say.
            receivers = {name: int(name.split("/")[0].split("<")[0]) for name in block}
            names = [
                n for n, to in receivers.items() if to * fan**level // self.n_senders == target
            ]
            block.preload(names, largest)
            for name in names:
                signed = name.replace("/", f"<{source}/", 1) if level == 1 else name
                entries.append((receivers[name], signed, block.forwarded(name, largest)))
        entries.sort(key=lambda entry: entry[0])
        write_block(self._url(stop), (entry[1:] for entry in entries))

    @property
    def _limits(self) -> tuple[int, int]:
        return _ON_DISK if storage.is_local(self.folder) else _IN_STORE

    @property
    def _shape(self) -> tuple[int, int]:
        """How many files each task reads, and the levels of relays."""
        stages = 1
        while self._limits[0] ** stages < self.n_senders:
            stages += 1
        return math.ceil(self.n_senders ** (1 / stages) - 1e-9), stages - 1

    def _url(self, stop: Relay) -> str:
        return f"{self.folder}/" + ("relay-{}-{}-{}".format(*stop) if stop[0] else str(stop[1]))


def dealt(receivers: np.ndarray, **arrays: np.ndarray) -> Parcels:
    """Deal row ``i`` of each array to ``receivers[i]``."""
    for receiver, rows in group_by(receivers):
        for name, values in arrays.items():
            yield receiver, {name: values.take(rows, axis=0)}
