"""A distributed search: rows visit the other pages that they probe, and the answers are merged."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ncca_scale.kernels import EMPTY
from ncca_scale.neighbors.base import Neighbors, Queries, Search
from ncca_scale.neighbors.pages import FIELDS, Pages
from ncca_scale.storage.blocks import Arrays, Block
from ncca_scale.storage.exchange import Exchange, Parcels


@dataclass(frozen=True)
class Visits:
    """Three rounds of tasks: `send_queries`, `answer_queries` for each page, and `merge`."""

    requests: Exchange
    replies: Exchange
    pages: Pages
    search: Search
    k: int

    def send_queries(self, sender: int, queries: Queries, at_home: bool) -> None:
        """With ``at_home``, the queries are the rows of page ``sender``."""
        found = Neighbors.empty(len(queries.rows), self.k)
        if at_home:
            first = self.pages.partition.bounds[sender]
            page = self.pages.cells.page(first, queries.rows, queries.keys)
            found = self.search.at_home(page, queries.probes, self.k)

        def parcels() -> Parcels:
            yield sender, {"own_distances": found.distances, "own_keys": found.keys}
            for page, members in self.pages.cells.visits(queries.probes, self.pages.partition):
                if not (at_home and page == sender):
                    yield page, {"members": members, "bounds": found.distances[members, -1]}
                    for field in FIELDS:
                        yield page, {field: getattr(queries, field).take(members, axis=0)}

        self.requests.send(sender, parcels())

    def answer_queries(self, index: int) -> None:
        self.replies.send(index, self._answers(index))

    def merge(self, sender: int) -> Neighbors:
        kept = self.requests.parcel(sender, sender)
        found = Neighbors(kept["own_distances"].copy(), kept["own_keys"].copy())
        for _, reply in self.replies.receive(sender, "members"):
            more = Neighbors(reply["distances"], reply["keys"])
            found.absorb(reply["members"], more, self.search.compiled)
        return found

    def _answers(self, index: int) -> Parcels:
        page = self.pages.page(index)
        everyone, own = np.arange(len(page.rows)), None
        nobody = page.rows[:0], np.zeros((0, 1), np.uint16), page.keys[:0]
        for party in self._parties(index):
            visitors = Queries(*([_joined(party, field) for field in FIELDS] if party else nobody))
            # Only rows nearer than a visitor's last neighbour so far are worth finding.
            found = Neighbors.empty(len(visitors.rows), self.k)
            if party:
                found.distances[:] = _joined(party, "bounds")[:, None]
            more = self.search.for_visitors(page, visitors, found)
            if own is not None and more is not None:
                own.absorb(everyone, more, self.search.compiled)
            own = more if own is None else own
            first = 0
            for sender, parcel in party.items():
                members = parcel["members"]
                yield sender, _reply(members, found[first : first + len(members)])
                first += len(members)
        if own is not None:
            yield index, _reply(everyone, own)

    def _parties(self, index: int) -> Iterator[dict[int, Block]]:
        """Group the senders so that no more rows visit at once than a page holds."""
        party: dict[int, Block] = {}
        size = 0
        for sender, parcel in self.requests.receive(index, "members"):
            count = len(parcel["members"])
            if party and size + count > self.pages.partition.size(0):
                yield party
                party, size = {}, 0
            party[sender] = parcel
            size += count
        yield party


def _joined(party: dict[int, Block], name: str) -> np.ndarray:
    return np.concatenate([parcel[name] for parcel in party.values()])


def _reply(members: np.ndarray, found: Neighbors) -> Arrays:
    useful = np.flatnonzero(found.keys[:, 0] != EMPTY)
    found = found[useful]
    found.distances[found.keys == EMPTY] = np.inf
    return {"members": members[useful], **vars(found)}
