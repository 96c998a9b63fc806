"""Convention 4: the leading singular values of S apart from the constant's, and their vectors."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ncca_scale.linalg.assemble import assemble
from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.operators import Assembled, Operator
from ncca_scale.linalg.panel import Derived, Panel, mapped
from ncca_scale.linalg.products import multiply, multiply_transposed
from ncca_scale.linalg.svd import Decomposition, randomized_svd
from ncca_scale.methods.affinity import Affinity
from ncca_scale.methods.balance import Balanced, sinkhorn, unbalanced
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import Plan, operator_block_entries
from ncca_scale.storage.partition import Partition


@dataclass(frozen=True)
class Effort:
    """When the iterations stop. With ``separate``, crowded vectors are told apart too."""

    balance_tolerance: float
    balance_steps: int
    svd_tolerance: float
    svd_steps: int
    separate: bool = True


_THOROUGH = Effort(1e-4, 100, 1e-5, 300)
_AT_SCALE = Effort(5e-3, 40, 3e-4, 300)
ROUGH = Effort(3e-2, 15, 5e-3, 40, separate=False)


def effort_for(plan: Plan) -> Effort:
    """Small fits match a dense calculation; in large ones the search's own error is greater."""
    return _AT_SCALE if plan.is_large else _THOROUGH


@dataclass(frozen=True)
class AssembledS:
    """S with rows and columns in their original order, and each row block's count of entries."""

    matrix: BlockCSR
    entries: list[int]

    @property
    def arrays(self) -> dict[str, Derived]:
        by_entry = Partition((0, *np.cumsum(self.entries).tolist()))
        layouts = {"data": self.matrix.dtype, "indices": np.dtype("i4"), "lengths": np.dtype("i4")}
        return {
            f"operator/{part}": Derived(
                partial(_csr_part, self.matrix, part),
                self.matrix.rows if part == "lengths" else by_entry,
                (dtype, ()),
            )
            for part, dtype in layouts.items()
        }


def scaled(
    job: Job, name: str, a: BlockCSR, b: BlockCSR, balance: bool, effort: Effort
) -> Balanced:
    if not balance:
        return unbalanced(job, f"{name}/ones", a, b)
    iterate = partial(
        sinkhorn,
        name=f"{name}/balance",
        a=a,
        b=b,
        tolerance=effort.balance_tolerance,
        max_steps=effort.balance_steps,
    )
    return job.compactly(max(len(a.rows), len(b.rows)), iterate)


def assembled(job: Job, name: str, plan: Plan, s: Balanced, a: Affinity, b: Affinity) -> AssembledS:
    orders = a.order.routes, b.order.routes
    return AssembledS(
        *assemble(job, f"{name}/assembled", s.operator, *orders, operator_block_entries(plan))
    )


def leading(
    job: Job,
    name: str,
    s: Balanced,
    rank: int,
    width: int,
    effort: Effort,
    seed: int,
    formed: tuple[AssembledS, BlockCSR] | None = None,
) -> Decomposition:
    """Decompose the factors, or the ``formed`` matrix, given with the order of B's rows."""
    operator: Operator = s.operator
    known, n_blocks = s.constant, max(len(s.operator.left.rows), len(s.operator.right.rows))
    if formed:
        operator, n_blocks = Assembled(formed[0].matrix), max(n_blocks, len(formed[0].entries))
        known = known and multiply_transposed(job, f"{name}/constant", formed[1], known.block)
    solve = partial(
        randomized_svd,
        name=f"{name}/svd",
        operator=operator,
        rank=rank + (known is None),
        width=width,
        tolerance=effort.svd_tolerance,
        max_steps=effort.svd_steps,
        seed=seed,
        known=known,
        separate=effort.separate,
    )
    found = job.compactly(n_blocks, solve)
    vectors: Panel = found.vectors
    if formed:
        vectors = multiply(job, f"{name}/reordered", formed[1], vectors.block)
    if known is None:
        return replace(
            found,
            values=found.values[1:],
            vectors=mapped(job, f"{name}/rest", vectors, _after_first),
        )
    return replace(found, vectors=vectors)


def _after_first(vectors: np.ndarray) -> np.ndarray:
    return vectors[:, 1:]


def _csr_part(matrix: BlockCSR, part: str, index: int) -> np.ndarray:
    block = matrix.block(index).with_real_columns()
    return np.diff(block.indptr) if part == "lengths" else np.asarray(getattr(block, part))
