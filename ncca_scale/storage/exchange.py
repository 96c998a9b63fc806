"""The one way in which rows move between blocks: each sender leaves a parcel for each receiver."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ncca_scale.partition import group_by
from ncca_scale.storage.blocks import Arrays, Block, open_parts, remove_blocks, write_block
from ncca_scale.storage.blocks.base import in_parts

Parcels = Iterable[tuple[int, Arrays]]
"""Receivers, each with named arrays. A receiver may come again, with other names."""


@dataclass(frozen=True)
class Exchange:
    """One round of tasks sends, and a later one receives. Every sender has to send, once."""

    folder: str
    n_senders: int

    def send(self, sender: int, parcels: Parcels) -> None:
        """Give a generator if the parcels may not fit in memory together."""
        write_block(f"{self.folder}/{sender}", in_parts(parcels))

    def parcel(self, sender: int, receiver: int) -> Block:
        return open_parts([f"{self.folder}/{sender}"], receiver)[0]

    def receive(self, receiver: int, name: str) -> Iterator[tuple[int, Block]]:
        """Yield, in order, each sender that left an array called ``name``, with its parcel."""
        parcels = open_parts([f"{self.folder}/{at}" for at in range(self.n_senders)], receiver)
        return ((sender, parcel) for sender, parcel in enumerate(parcels) if name in parcel)

    def joined(self, receiver: int, *names: str) -> list[np.ndarray]:
        """Return each named array, with all senders' parts end to end."""
        parcels = [parcel for _, parcel in self.receive(receiver, names[0])]
        return [np.concatenate([parcel[name] for parcel in parcels]) for name in names]

    def remove(self) -> None:
        remove_blocks(self.folder)


def split_by_block(receivers: np.ndarray, **arrays: np.ndarray) -> Parcels:
    """Deal row ``i`` of each array to ``receivers[i]``."""
    for receiver, rows in group_by(receivers):
        for name, values in arrays.items():
            yield receiver, {name: values.take(rows, axis=0)}
