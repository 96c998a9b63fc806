"""Moving rows between the blocks that own them and the blocks that refer to them.

Each *client* block refers to some rows of a tall array, its *references*. Only those rows travel,
so the bytes moved grow with the number of references and not with the number of blocks squared.
Each use has the folder of an `Exchange` to itself.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncca_scale.partition import Partition
from ncca_scale.storage.blocks import Arrays, Block, find_block, write_block
from ncca_scale.storage.exchange import Exchange

_LINE_BYTES = 64


@dataclass(frozen=True)
class Routes:
    folder: str
    n_clients: int
    owners: Partition

    def write(self, client: int, references: np.ndarray) -> None:
        """Record the distinct rows that a client refers to, in the client's own order."""
        references = references.astype(np.int32, copy=False)
        order = np.argsort(references).astype(np.int32)
        ascending = references[order]
        cuts = np.searchsorted(ascending, self.owners.bounds)
        parcels: list[tuple[int, Arrays]] = [
            (owner, {"rows": ascending[cuts[owner] : cuts[owner + 1]] - first})
            for owner, (first, _) in enumerate(self.owners)
        ]
        own = {"references": references, "order": order, "cuts": cuts}
        self._from_clients(self.folder).send(client, [*parcels, (len(self.owners), own)])

    def references(self, client: int) -> np.ndarray:
        return self._table(client)["references"]

    def parts(self, client: int) -> list[np.ndarray]:
        """As a client, return for each owner which references are its rows, in its order."""
        table = self._table(client)
        return np.split(table["order"], table["cuts"][1:-1])

    def asked(self, owner: int) -> list[np.ndarray]:
        """As an owner, return the rows that each client refers to."""
        if (table := find_block(url := f"{self.folder}/owner-{owner}")) is None:
            asked = [p["rows"] for _, p in self._from_clients(self.folder).receive(owner, "rows")]
            ends = np.cumsum([len(rows) for rows in asked])
            write_block(url, {"rows": np.concatenate(asked), "ends": ends})
            return asked
        return np.split(table["rows"], table["ends"][:-1])

    def send(self, client: int, values: np.ndarray, folder: str) -> None:
        """As a client, send one row for each reference to its owner."""
        parts = enumerate(self.parts(client))
        rows = ((owner, {"rows": _taken(values, part)}) for owner, part in parts)
        self._from_clients(folder).send(client, rows)

    def arrivals(self, owner: int, folder: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As an owner, yield the rows that each client addressed, and what it sent to them."""
        asked = self.asked(owner)
        for client, parcel in self._from_clients(folder).receive(owner, "rows"):
            yield asked[client], parcel["rows"]

    def collect(self, owner: int, folder: str) -> np.ndarray:
        """As an owner, return the sum of what the clients sent."""
        return _summed(self.arrivals(owner, folder), self.owners.size(owner))

    def distribute(self, owner: int, values: np.ndarray, folder: str) -> None:
        """As an owner, send each client the rows that it refers to."""
        asked = enumerate(self.asked(owner))
        parcels = ((client, {"rows": _taken(values, rows)}) for client, rows in asked)
        Exchange(folder, len(self.owners)).send(owner, parcels)

    def receive(self, client: int, folder: str) -> np.ndarray:
        """As a client, return one row for each reference."""
        parts, parcels = (
            self.parts(client),
            Exchange(folder, len(self.owners)).receive(client, "rows"),
        )
        return _summed(((parts[owner], p["rows"]) for owner, p in parcels), sum(map(len, parts)))

    def _from_clients(self, folder: str) -> Exchange:
        return Exchange(folder, self.n_clients)

    def _table(self, client: int) -> Block:
        return self._from_clients(self.folder).parcel(client, len(self.owners))


def _taken(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if values.dtype != np.float32:
        return values.take(rows, axis=0)
    from ncca_scale.kernels.sparse import take_rows

    out = aligned((len(rows), *values.shape[1:]), values.dtype, np.empty)
    take_rows(as_columns(out), rows, as_columns(np.ascontiguousarray(values)))
    return out


def _summed(pieces: Iterator[tuple[np.ndarray, np.ndarray]], n_rows: int) -> np.ndarray:
    rows, values = next(pieces)
    _add_rows(total := aligned((n_rows, *values.shape[1:]), values.dtype), rows, values)
    for rows, values in pieces:
        _add_rows(total, rows, values)
    return total


def _add_rows(out: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """The rows are distinct."""
    if out.dtype != np.float32:
        out[rows] += values
        return
    from ncca_scale.kernels.sparse import add_rows

    add_rows(as_columns(out), rows, as_columns(np.ascontiguousarray(values)))


def aligned(shape: tuple[int, ...], dtype: np.dtype, make: Any = np.zeros) -> np.ndarray:
    """Return a new array that starts on a cache line, so that a row of 16 values takes one."""
    size = math.prod(shape) * dtype.itemsize
    raw: np.ndarray = make(size + _LINE_BYTES, np.uint8)
    return raw[-raw.ctypes.data % _LINE_BYTES :][:size].view(dtype).reshape(shape)


def as_columns(array: np.ndarray) -> np.ndarray:
    return array.reshape(len(array), 1) if array.ndim == 1 else array
