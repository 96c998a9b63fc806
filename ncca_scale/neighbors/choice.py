"""Which search to run and how hard, from a pilot and a count of operations. Never from a clock."""

from dataclasses import dataclass, replace

import numpy as np

from ncca_scale.neighbors.nndescent import widest_list
from ncca_scale.neighbors.pilot import MAX_PROBES, MAX_RANKED, Pilot, cell_sample_rows
from ncca_scale.runtime.plan import SMALL_ROWS, Plan
from ncca_scale.runtime.problem import SearchNeeds

# One comparison of pynndescent's, with its scattered reads and heaps, in rows scanned by GEMM;
# times the comparisons that each pair in a list costs over all iterations.
_DESCENT_COST = 80
_SCAN_WORTHWHILE = 0.7
_NEW_ROW_GAIN = 5


@dataclass(frozen=True)
class Choice:
    """A scan probes ``probes`` cells; for pynndescent a row joins the pages of ``joins`` cells.

    New rows probe more: no centroid was drawn toward them, and they have no siblings to find. The
    slacks are those of a `Reach`.
    """

    method: str
    reason: str
    probes: int = 1
    joins: int = 1
    new_row_probes: int = 1
    slack: float | None = None
    new_row_slack: float | None = None
    attempt: int = 0

    def harder(self) -> "Choice":
        probes, joins = (min(MAX_PROBES, 2 * count) for count in (self.probes, self.joins))
        again = replace(self, attempt=self.attempt + 1)
        if self.method == "nndescent":
            return replace(again, joins=joins)
        for_new = max(probes, self.new_row_probes)
        return replace(again, probes=probes, new_row_probes=for_new, slack=None, new_row_slack=None)


def search_needs(search: str, n_rows: int, dims: int, k: int) -> SearchNeeds:
    """Tell the memory plan what a search holds."""
    libraries = {"nndescent": "nndescent", "scan": "compiled"}.get(search, "small")
    index = 2 * (4 * dims + 24 * widest_list(k)) if search == "nndescent" else 0
    sample = cell_sample_rows(n_rows)
    return SearchNeeds(libraries, sample, MAX_RANKED, index, visits_all=search == "exact")


def choose_without_pilot(search: str, n_rows: int, recall: float) -> Choice | None:
    if search == "exact":
        return Choice("exact", "it was asked for")
    if search == "auto" and n_rows <= SMALL_ROWS:
        return Choice("exact", f"{n_rows:,} rows take less time than starting the compiler")
    if search == "auto" and recall == 1:
        return Choice("exact", "only exact search is sure of recall 1")
    return None


def choose(search: str, pilot: Pilot, plan: Plan, recall: float) -> Choice:
    n_rows, k = plan.problem.n_rows, pilot.homes.shape[1]
    widest, higher = min(MAX_PROBES, pilot.probes.shape[1]), 1 - (1 - recall) / _NEW_ROW_GAIN
    probes = pilot.probes_for(recall) or widest
    middles = np.cumsum(pilot.sizes) - pilot.sizes / 2
    pages = plan.partition.block_of(middles.clip(0, n_rows - 1))
    joins = pilot.probes_for(recall, pages) or widest
    for_new = pilot.probes_for(higher) or widest
    slacks = pilot.slack_for(recall, probes), pilot.slack_for(higher, for_new)
    effort = probes, joins, for_new, *slacks
    if search != "auto":
        return Choice(search, "it was asked for", *effort)

    scan = pilot.sizes[pilot.probes[:, :probes]].sum(axis=1).mean()
    visits = np.mean([len(set(row)) for row in pages[pilot.probes[:, :joins]]])
    descent = visits * _DESCENT_COST * max(16, 2 * k) ** 2
    reason = (
        f"in distances for each row, the scan needs {scan:,.0f}, pynndescent about "
        f"{descent:,.0f} and exact search {n_rows:,}"
    )
    if descent < min(scan, n_rows):
        dims = max(view.dims for view in plan.problem.views if view.n_neighbors)
        if plan.needing(search_needs("nndescent", n_rows, dims, k)).fits:
            return Choice("nndescent", reason, *effort)
        reason += "; pynndescent does not fit in memory with these blocks"
    if scan > _SCAN_WORTHWHILE * n_rows:
        return Choice("exact", reason)
    return Choice("scan", reason, *effort)
