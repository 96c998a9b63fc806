"""A distributed search: rows visit the other pages that they probe, and the answers are merged."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ncca_scale.neighbors.base import EMPTY, Neighbors, Queries, Search
from ncca_scale.neighbors.pages import FIELDS, Pages
from ncca_scale.storage.blocks import Block, write_block


@dataclass(frozen=True)
class Visits:
    """Three rounds of tasks: `depart` for each sender, `host` for each page, `merge`."""

    requests: str
    replies: str
    pages: Pages
    n_senders: int
    search: Search
    k: int

    def depart(self, sender: int, queries: Queries, at_home: bool) -> None:
        """With ``at_home``, the queries are the rows of page ``sender``."""
        found = Neighbors.empty(len(queries.rows), self.k)
        if at_home:
            first = self.pages.partition.bounds[sender]
            page = self.pages.cells.page(first, queries.rows, queries.keys)
            found = self.search.at_home(page, queries.probes, self.k)

        def parts() -> Iterator[tuple[str, np.ndarray]]:
            yield from (("distances", found.distances), ("found", found.keys))
            for host, members in self.pages.cells.visits(queries.probes, self.pages.partition):
                if not (at_home and host == sender):
                    yield f"members{host}", members
                    yield f"bounds{host}", found.distances[members, -1]
                    for field in FIELDS:
                        yield f"{field}{host}", getattr(queries, field).take(members, axis=0)

        write_block(f"{self.requests}/{sender}", parts())

    def host(self, index: int) -> None:
        write_block(f"{self.replies}/{index}", self._answers(index))

    def merge(self, sender: int) -> Neighbors:
        sent = Block(f"{self.requests}/{sender}")
        found = Neighbors(sent["distances"], sent["found"])
        for host in self.pages.partition.blocks:
            if f"members{host}" in sent or host == sender:
                reply = Block(f"{self.replies}/{host}")
                if f"members{sender}" in reply:
                    more = Neighbors(reply[f"distances{sender}"], reply[f"keys{sender}"])
                    found.absorb(reply[f"members{sender}"], more, self.search.compiled)
        return found

    def _answers(self, index: int) -> Iterator[tuple[str, np.ndarray]]:
        page = self.pages.page(index)
        everyone, own = np.arange(len(page.rows)), None
        for party in self._parties(index):
            files = [file for _, file in party]
            nobody = page.rows[:0], np.zeros((0, 1), np.uint16), page.keys[:0]
            arrays = [_joined(files, f"{field}{index}") for field in FIELDS] if files else nobody
            visitors = Queries(*arrays)
            # Only rows nearer than a visitor's last neighbour so far are worth finding.
            found = Neighbors.empty(len(visitors.rows), self.k)
            if files:
                found.distances[:] = _joined(files, f"bounds{index}")[:, None]
            more = self.search.host(page, visitors, found)
            if own is not None and more is not None:
                own.absorb(everyone, more, self.search.compiled)
            own = more if own is None else own
            first = 0
            for sender, file in party:
                members = file[f"members{index}"]
                yield from _reply(sender, members, found[first : first + len(members)])
                first += len(members)
        if own is not None:
            yield from _reply(index, everyone, own)

    def _parties(self, index: int) -> Iterator[list[tuple[int, Block]]]:
        """Group the senders so that no more rows visit at once than a page holds."""
        party: list[tuple[int, Block]] = []
        size = 0
        for sender in range(self.n_senders):
            if f"members{index}" in (file := Block(f"{self.requests}/{sender}")):
                count = len(file[f"members{index}"])
                if party and size + count > self.pages.partition.size(0):
                    yield party
                    party, size = [], 0
                party.append((sender, file))
                size += count
        yield party


def _joined(files: list[Block], name: str) -> np.ndarray:
    return np.concatenate([file[name] for file in files])


def _reply(sender: int, members: np.ndarray, found: Neighbors) -> Iterator[tuple[str, np.ndarray]]:
    useful = np.flatnonzero(found.keys[:, 0] != EMPTY)
    found = found[useful]
    found.distances[found.keys == EMPTY] = np.inf
    yield f"members{sender}", members[useful]
    yield f"distances{sender}", found.distances
    yield f"keys{sender}", found.keys
