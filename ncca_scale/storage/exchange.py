"""The one way in which rows move between blocks: each sender leaves a parcel for each receiver."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ncca_scale import storage
from ncca_scale.storage.blocks import Arrays, Block, write_block
from ncca_scale.storage.partition import group_by

Parcels = Iterable[tuple[int, Arrays]]
"""Receivers, each with named arrays. A receiver may come again, with other names."""


@dataclass(frozen=True)
class Parcel:
    """What one sender left for one receiver. ``parcel[name]`` reads one array."""

    block: Block
    receiver: int

    def __getitem__(self, name: str) -> np.ndarray:
        return self.block[f"{self.receiver}/{name}"]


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
        return Parcel(Block(f"{self.folder}/{sender}"), receiver)

    def receive(self, receiver: int, name: str) -> Iterator[tuple[int, Parcel]]:
        """Yield, in order, each sender that left an array called ``name``, with its parcel."""
        for sender in range(self.n_senders):
            parcel = self.parcel(sender, receiver)
            if f"{receiver}/{name}" in parcel.block:
                yield sender, parcel

    def joined(self, receiver: int, *names: str) -> list[np.ndarray]:
        """Return each named array, with all senders' parts end to end."""
        parcels = [parcel for _, parcel in self.receive(receiver, names[0])]
        return [np.concatenate([parcel[name] for parcel in parcels]) for name in names]

    def remove(self) -> None:
        storage.remove(self.folder)


def dealt(receivers: np.ndarray, **arrays: np.ndarray) -> Parcels:
    """Deal row ``i`` of each array to ``receivers[i]``."""
    for receiver, rows in group_by(receivers):
        for name, values in arrays.items():
            yield receiver, {name: values.take(rows, axis=0)}
