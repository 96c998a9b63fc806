"""Moving rows between the blocks that own them and the blocks that refer to them.

Each *client* block refers to some rows of a tall array, its *references*. Only those rows travel,
so the bytes moved grow with the number of references and not with the number of blocks squared.
Methods take the folder of an `Exchange`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ncca_scale.storage.blocks import Block, write_block
from ncca_scale.storage.exchange import Exchange
from ncca_scale.storage.partition import Partition


@dataclass(frozen=True)
class Routes:
    folder: str
    n_clients: int
    owners: Partition

    def write(self, client: int, references: np.ndarray) -> None:
        """Record the distinct rows that a client refers to, in the client's own order."""
        order = np.argsort(references).astype(np.int32)
        inverse = np.empty_like(order)
        inverse[order] = np.arange(len(order), dtype=np.int32)
        ascending = references[order]
        cuts = np.searchsorted(ascending, self.owners.bounds)
        arrays: dict[str, Any] = {"order": order, "inverse": inverse, "cuts": cuts}
        for owner, (first, _) in enumerate(self.owners):
            arrays[str(owner)] = (ascending[cuts[owner] : cuts[owner + 1]] - first).astype(np.int32)
        write_block(f"{self.folder}/{client}", arrays)

    def references(self, client: int) -> np.ndarray:
        table = self._table(client)
        ascending = [table[str(owner)] + first for owner, (first, _) in enumerate(self.owners)]
        return np.concatenate(ascending)[table["inverse"]]

    def send(self, client: int, values: np.ndarray, exchange: str) -> None:
        """As a client, send one row for each reference to its owner."""
        table = self._table(client)
        parts = np.split(table["order"], table["cuts"][1:-1])
        rows = ((owner, {"rows": values.take(part, axis=0)}) for owner, part in enumerate(parts))
        Exchange(exchange, self.n_clients).send(client, rows)

    def arrivals(self, owner: int, client: int, exchange: str) -> tuple[np.ndarray, np.ndarray]:
        """As an owner, return the rows that one client addressed, and what it sent to them."""
        parcel = Exchange(exchange, self.n_clients).parcel(client, owner)
        return self._table(client)[str(owner)], parcel["rows"]

    def collect(self, owner: int, exchange: str) -> np.ndarray:
        """As an owner, return the sum of what the clients sent."""
        total = None
        for client in range(self.n_clients):
            rows, values = self.arrivals(owner, client, exchange)
            if total is None:
                total = np.zeros((self.owners.size(owner), *values.shape[1:]), values.dtype)
            _whole_rows(total)[rows] = _whole_rows(total.take(rows, axis=0) + values)
        assert total is not None
        return total

    def distribute(self, owner: int, values: np.ndarray, exchange: str) -> None:
        """As an owner, send each client the rows that it refers to."""
        rows = (
            (client, {"rows": values.take(self._table(client)[str(owner)], axis=0)})
            for client in range(self.n_clients)
        )
        Exchange(exchange, len(self.owners)).send(owner, rows)

    def receive(self, client: int, exchange: str) -> np.ndarray:
        """As a client, return one row for each reference."""
        table = self._table(client)
        order = table["order"]
        result = None
        for owner, part in enumerate(np.split(order, table["cuts"][1:-1])):
            values = Exchange(exchange, len(self.owners)).parcel(owner, client)["rows"]
            if result is None:
                result = np.empty((len(order), *values.shape[1:]), values.dtype)
            _whole_rows(result)[part] = _whole_rows(values)
        assert result is not None
        return result

    def _table(self, client: int) -> Block:
        return Block(f"{self.folder}/{client}")


def relay(source: Routes, target: Routes, inbox: str, outbox: str, owner: int) -> None:
    """Sum what the clients of ``source`` sent, and pass it on to the clients of ``target``."""
    target.distribute(owner, source.collect(owner, inbox), outbox)


def _whole_rows(array: np.ndarray) -> np.ndarray:
    """View each row as one item, which NumPy scatters several times faster."""
    if array.ndim == 1:
        return array
    return array.view(np.dtype((np.void, array.shape[1] * array.itemsize)))[:, 0]
