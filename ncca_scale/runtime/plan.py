"""The memory plan: one pure function from a problem and a cluster to block sizes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ncca_scale.errors import PlanError
from ncca_scale.partition import Partition
from ncca_scale.runtime.problem import Problem, SearchNeeds, ViewShape
from ncca_scale.runtime.resources import Resources

MIB = 2**20
SMALL_ROWS = 20_000
"""Up to here: exact search, and float64 panels."""
COMPILED_TERMS = 2**21
"""A smaller product does not wait for compiled code to load; nor does a search of fewer rows:"""
COMPILED_ROWS = 6000
BATCH_BYTES = 16 * MIB
"""The size of a step inside a task: a read of raw rows, or a batch of queries."""
OPERATOR_ENTRY_BYTES = 40

# Dask pauses a worker at 80% of its limit.
USABLE_SHARE = 0.8
# Resident size of an idle worker that has loaded: the base libraries; numba; pynndescent too.
IDLE_BYTES = {"small": 190 * MIB, "compiled": 330 * MIB, "nndescent": 520 * MIB}
MIN_BLOCK_ROWS = 8192
_STAGES = (
    *("reduce", "space", "cells", "neighbors", "affinity", "balance", "assemble", "svd", "project"),
    *("blend", "check", "orient", "save"),
)
_RERUNNING = ("self-check", "tune")  # These run the other stages' tasks again.
WIDEST_PRODUCT = 32
"""Columns. A wider operand goes through a matrix of several blocks in strips."""
_RESIDENT_SHARE = 0.25  # Of a task's room, what blocks may keep even if that takes more of them.
_LEAST_SAMPLE_BYTES = 32 * MIB
_TYPICAL_VISITS = 4
_TYPICAL_REACH = 2
_TYPICAL_BALANCE_STEPS = 15
_TYPICAL_SVD_STEPS = 10


@dataclass(frozen=True)
class StageCost:
    """Peak bytes of one worker process; tasks; bytes read; bytes of blocks kept.

    Memory is an upper bound. The others are estimates, for typical locality and step counts.
    """

    memory: int
    tasks: int
    moved: int
    scratch: int


@dataclass(frozen=True)
class Plan:
    problem: Problem
    resources: Resources
    block_rows: int
    is_forced: bool = False
    """Whether the block size was asked for."""

    @property
    def partition(self) -> Partition:
        return Partition.of_size(self.problem.n_rows, self.block_rows)

    @property
    def n_blocks(self) -> int:
        return math.ceil(self.problem.n_rows / self.block_rows)

    @property
    def is_large(self) -> bool:
        return self.problem.n_rows > SMALL_ROWS

    @property
    def compiled(self) -> bool:
        terms = self._entries * panel_width(self.problem.n_components)
        searches = self._entries and self.problem.n_rows >= COMPILED_ROWS
        return bool(self.is_large or searches or terms >= COMPILED_TERMS)

    @property
    def _entries(self) -> int:
        return self.problem.n_rows * max(view.n_neighbors for view in self.problem.views)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.is_large else np.float64)

    @property
    def idle_bytes(self) -> int:
        own = IDLE_BYTES["compiled" if self.compiled else "small"]
        return max(own, IDLE_BYTES[self.problem.search.libraries]) + self.resources.reserved

    @property
    def task_bytes(self) -> int:
        """What one task may hold."""
        usable = int(USABLE_SHARE * self.resources.memory) - self.idle_bytes
        return usable // self.resources.threads

    @property
    def panel_width(self) -> int:
        return panel_width(self.problem.n_components + self.problem.spare)

    @property
    def line_bytes(self) -> int:
        """One row of the components, with their margin."""
        return self.panel_width * self.dtype.itemsize

    @property
    def stages(self) -> dict[str, StageCost]:
        shares = [_stage_costs(self, view) for view in self.problem.views]
        shares += [
            {name: StageCost(size, self.n_blocks, 0, 0)} for name, size in self.problem.extra
        ]
        own = [name for name, _ in self.problem.extra if name not in _STAGES]
        stages = {}
        for name in (*_STAGES[:-2], *own, *_STAGES[-2:]):
            if costs := [share[name] for share in shares if name in share]:
                stages[name] = StageCost(
                    self.idle_bytes + self.resources.threads * max(cost.memory for cost in costs),
                    sum(cost.tasks for cost in costs),
                    sum(cost.moved for cost in costs),
                    sum(cost.scratch for cost in costs),
                )
        largest = max(cost.memory for cost in stages.values())
        return stages | {n: replace(stages[n], memory=largest) for n in _RERUNNING if n in stages}

    @property
    def peak_memory(self) -> int:
        return max(cost.memory for cost in self.stages.values())

    @property
    def fits(self) -> bool:
        return self.peak_memory <= USABLE_SHARE * self.resources.memory

    @property
    def resident_bytes(self) -> int:
        """What each worker may keep of its blocks in memory. It spills the rest."""
        spare = int(USABLE_SHARE * self.resources.memory) - self.peak_memory
        return max(spare, self.resources.least_resident_bytes)

    def sample_rows(self, dims: int) -> int:
        """The most rows that centroids may be trained on: a task holds a few copies of them."""
        return max(_LEAST_SAMPLE_BYTES, (self.task_bytes - 2 * BATCH_BYTES) // 4) // (4 * dims)

    def needing(self, search: SearchNeeds) -> "Plan":
        return replace(self, problem=replace(self.problem, search=search))


def make_plan(problem: Problem, resources: Resources, block_rows: int | None = None) -> Plan:
    """Return the plan with the largest blocks that fit and keep every slot busy, or refuse."""
    n_rows, slots = problem.n_rows, resources.slots
    smallest = Plan(problem, resources, min(n_rows, block_rows or MIN_BLOCK_ROWS), bool(block_rows))
    if not smallest.fits:
        stage = max(smallest.stages.items(), key=lambda item: item[1].memory)[0]
        needed = 64 * math.ceil(smallest.peak_memory / USABLE_SHARE / (64 * MIB))
        raise refusal(stage, resources, needed, "threads, components, neighbours or dimensions")
    if block_rows is not None:
        return smallest
    # Messages grow with the square of the blocks, and the views' tasks even out the load.
    n_blocks = max(1, min(slots, n_rows // MIN_BLOCK_ROWS))
    spare = _RESIDENT_SHARE * smallest.resident_bytes
    while (rows := math.ceil(n_rows / n_blocks)) > smallest.block_rows:
        plan = Plan(problem, resources, rows)
        if plan.fits and plan.resident_bytes >= spare:
            return plan
        n_blocks += slots * max(1, n_blocks // (32 * slots))
    return smallest


def refusal(stage: str, resources: Resources, needed: int, fewer: str) -> PlanError:
    return PlanError(
        f"This job does not fit in {resources.memory / MIB:.0f} MiB for each worker: its {stage} "
        f"stage needs more. A memory limit of {needed}MiB would do; so might fewer {fewer}, or "
        "smaller input chunks."
    )


def panel_width(n_components: int) -> int:
    """The components, a margin, and whole vector registers."""
    rank = n_components + 1
    return 8 * math.ceil((rank + max(4, rank // 10)) / 8)


def krylov_width(n_components: int, n_rows: int) -> int:
    """Columns in a Krylov block. A narrow one needs more steps, but fewer products in all."""
    if n_rows <= SMALL_ROWS:  # A step then costs about the same at any width.
        return min(panel_width(n_components), WIDEST_PRODUCT)
    return min(8 * math.ceil((n_components + 2) / 8), WIDEST_PRODUCT)


def _stage_costs(plan: Plan, view: ViewShape) -> dict[str, StageCost]:
    """One view's share of each stage."""
    n, rows, blocks = plan.problem.n_rows, plan.block_rows, plan.n_blocks
    point, line = 4 * view.dims, plan.line_bytes
    costs = {"reduce": _reduce_cost(plan, view, blocks)}
    if view.n_neighbors:
        costs |= _search_costs(plan, view) | _solver_costs(plan, view)
    else:
        width = sum(each.dims for each in plan.problem.views)
        covariances = 6 * 8 * width**2 + 3 * rows * 4 * width + 4 * BATCH_BYTES
        costs["svd"] = StageCost(covariances, blocks, n * point, 0)
    costs["orient"] = StageCost(
        rows * (point + 3 * line) + 2 * BATCH_BYTES, 2 * blocks, n * point, 0
    )
    stored = n * (point + 2 * line + 8 if view.n_neighbors else line)
    costs["save"] = StageCost(4 * rows * max(point, line) + 2 * BATCH_BYTES, 4 * blocks, stored, 0)
    return costs


def _search_costs(plan: Plan, view: ViewShape) -> dict[str, StageCost]:
    n, rows, blocks = plan.problem.n_rows, plan.block_rows, plan.n_blocks
    point, found, needs = 4 * view.dims, 12 * view.n_neighbors, plan.problem.search
    traveller = point + 2 * needs.probes + 20
    visits = blocks if needs.visits_all else min(blocks, _TYPICAL_VISITS)
    sample = min(needs.sample_rows, plan.sample_rows(view.dims)) * point
    search = rows * (max(3 * traveller + 2 * found, 4 * found) + needs.index_bytes)
    exchanged = n * (point + visits * (traveller + found))
    return {
        "cells": StageCost(
            max(4 * sample, rows * point) + 2 * BATCH_BYTES, 2 * blocks + 1, 2 * n * point, sample
        ),
        "neighbors": StageCost(
            search + 4 * BATCH_BYTES, 5 * blocks, exchanged + 2 * n * point, exchanged
        ),
        "affinity": StageCost(rows * 6 * found, blocks, n * found, n * found),
    }


def _solver_costs(plan: Plan, view: ViewShape) -> dict[str, StageCost]:
    n, rows, blocks, k = plan.problem.n_rows, plan.block_rows, plan.n_blocks, view.n_neighbors
    line = plan.line_bytes
    # A block's columns: its own rows, and at worst k others for each.
    reach = min(n, rows * k)
    exchanged = 2 * blocks * min(reach, _TYPICAL_REACH * rows)
    factor = rows * 8 * k + 8 * reach
    projected = 64 * (8 * plan.panel_width) ** 2
    # Only repeated values widen a Krylov block further, and then the graph's parts reach little.
    strip = line if blocks == 1 else min(line, WIDEST_PRODUCT * plan.dtype.itemsize)
    product = factor + strip * 2 * reach + line * 6 * rows + projected
    sweeps, steps = _TYPICAL_BALANCE_STEPS, _TYPICAL_SVD_STEPS
    costs = {
        "balance": StageCost(
            factor + 24 * reach + BATCH_BYTES,
            2 * blocks * sweeps,
            sweeps * (8 * n * k + 8 * exchanged),
            8 * exchanged,
        ),
        "svd": StageCost(
            product + BATCH_BYTES,
            3 * blocks * steps,
            steps * (16 * n * k + line * (exchanged + 8 * n)),
            line * (exchanged + 5 * n),
        ),
        "project": StageCost(
            product + BATCH_BYTES,
            6 * blocks,
            line * (2 * exchanged + 4 * n),
            line * (2 * exchanged + 4 * n),
        ),
        "check": StageCost(
            rows * 48 * k + 48 * reach + 5 * rows * line,
            3 * blocks,
            8 * (n * k + exchanged),
            4 * exchanged,
        ),
    }
    if plan.problem.assembled:
        entries = n * math.prod(other.n_neighbors for other in plan.problem.views)
        held = operator_block_entries(rows)
        piece = held * OPERATOR_ENTRY_BYTES + 2 * line * min(held, n)
        tasks = math.ceil(entries / held)
        traffic = line * min(entries, tasks * n)
        costs["assemble"] = StageCost(
            rows * 32 * k + reach * 20 * k + piece, 2 * blocks, 16 * k * exchanged, 4 * entries
        )
        costs["svd"] = StageCost(
            max(costs["svd"].memory, piece),
            costs["svd"].tasks + tasks * steps,
            steps * (4 * entries + traffic),
            costs["svd"].scratch + traffic,
        )
    return costs


def operator_block_entries(block_rows: int) -> int:
    """Entries that a row block of the assembled operator may hold."""
    return max(2**18, min(2**22, 32 * block_rows))


def _reduce_cost(plan: Plan, view: ViewShape, blocks: int) -> StageCost:
    n, columns = plan.problem.n_rows, view.n_columns
    passes, matrices = view.passes, view.reduce_bytes
    raw = int(n * columns * (view.itemsize if view.density is None else 12 * view.density))
    memory = matrices + 2 * view.read_overhead + 4 * BATCH_BYTES + plan.block_rows * 4 * view.dims
    return StageCost(memory, passes * blocks, passes * raw, n * 4 * view.dims)
