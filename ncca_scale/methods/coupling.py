"""The matrix S, which estimates p(x, y) / p(x)p(y) between the training rows, and its SVD."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ncca_scale.linalg.assemble import assemble, renumbered
from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.operators import Assembled, InStrips, Operator
from ncca_scale.linalg.panel import Derived, Panel, Tall, name_for, rowwise
from ncca_scale.linalg.sinkhorn import Scaled, sinkhorn, unscaled
from ncca_scale.linalg.svd import Decomposition, randomized_svd
from ncca_scale.methods.affinity import Affinity, Product
from ncca_scale.runtime.job import current_job, stage
from ncca_scale.runtime.plan import Limits, krylov_width, operator_block_entries, panel_width
from ncca_scale.storage.partition import Partition

_NARROW_BLOCK = 16


@dataclass(frozen=True)
class Effort:
    """When the iterations stop. With ``separate``, crowded vectors are told apart too."""

    balance_tolerance: float
    balance_steps: int
    svd_tolerance: float
    svd_steps: int
    separate: bool = True


THOROUGH = Effort(1e-4, 100, 1e-5, 300)
"""Matches a dense calculation."""
AT_SCALE = Effort(5e-3, 40, 3e-4, 300)
"""Beyond this, an approximate search's own error is greater."""
ROUGH = Effort(3e-2, 15, 5e-3, 40, separate=False)


@dataclass(frozen=True)
class AssembledS:
    """S, with its rows in ``a``'s order and its columns in ``b``'s."""

    matrix: BlockCSR
    a: Affinity
    b: Affinity

    @property
    def arrays(self) -> dict[str, Derived]:
        """S with rows and columns in their original order, as a model keeps it."""
        ids = self.a.order.routes, self.a.order.rows, self.b.order.routes
        with stage("assemble"):
            matrix, entries = renumbered(f"{self.matrix.folder}/renumbered", self.matrix, *ids)
        by_entry = Partition((0, *np.cumsum(entries).tolist()))
        layouts = {"data": matrix.dtype, "indices": np.dtype("i4"), "lengths": np.dtype("i4")}
        return {
            f"operator/{part}": Derived(
                partial(_csr_part, matrix, part),
                matrix.rows if part == "lengths" else by_entry,
                (dtype, ()),
            )
            for part, dtype in layouts.items()
        }


@dataclass(frozen=True)
class Side:
    """S seen from one view: its rows are ``own``'s, and its columns are ``other``'s, weighted."""

    own: Affinity
    other: Affinity
    weights: Panel
    balanced: bool


@dataclass(frozen=True)
class Coupling:
    """``S = diag(r) A Bᵀ diag(c)``. What is made from it lives in ``folder``."""

    folder: str
    a: Affinity
    b: Affinity
    scaled: Scaled
    formed: AssembledS | None = None

    @property
    def rows(self) -> Side:
        return Side(self.a, self.b, self.scaled.column_scale, self.scaled.constant is not None)

    @property
    def columns(self) -> Side:
        return replace(self.rows, own=self.b, other=self.a, weights=self.scaled.operator.left_scale)


@dataclass(frozen=True)
class Spectrum:
    """Singular values, and right singular functions of mean square 1.

    ``divisors`` are the values, with 0 for those that are lost in rounding.
    """

    values: np.ndarray
    divisors: np.ndarray
    right: Tall
    solve: Decomposition


@stage("balance")
def balanced(product: Product, effort: Effort | None) -> Coupling:
    """Make the product doubly stochastic; with no ``effort``, leave it as it is."""
    a, b = product.a.matrix, product.b.matrix
    folder = f"{a.folder}/coupling-{name_for(b, b.routes, effort)}"
    if effort is None:
        return Coupling(folder, product.a, product.b, unscaled(folder, a, b))
    whole = (limits := _limits(product.a, product.b)).lanes > 0
    scale = partial(sinkhorn, folder, a, b, effort.balance_tolerance, effort.balance_steps, whole)
    if whole:
        scaled = current_job().in_one_task(folder, limits, scale)
    else:
        scaled = current_job().iterate(max(len(a.rows), len(b.rows)), scale)
    return Coupling(folder, product.a, product.b, scaled)


@stage("assemble")
def assembled(s: Coupling) -> Coupling:
    entries = operator_block_entries(s.a.matrix.rows.size(0))
    formed = assemble(f"{s.folder}/assembled", s.scaled.operator, entries)
    return replace(s, formed=AssembledS(formed, s.a, s.b))


@stage("svd")
def truncated_svd(s: Coupling, rank: int, effort: Effort, seed: int) -> Spectrum:
    """Leave out the constant pair: it is known if S is balanced, and otherwise it is the first."""
    factors, constant = s.scaled.operator, s.scaled.constant
    operator: Operator = Assembled(s.formed.matrix) if s.formed else factors
    n_blocks = max(len(operator.columns), len((s.formed.matrix if s.formed else factors.left).rows))
    first, folder = int(constant is None), f"{s.folder}/svd-{name_for(rank, effort, seed)}"
    # An assembled S has so many entries that its products are worth sharing out.
    limits = Limits(_limits(s.a, s.b).lanes) if s.formed else _limits(s.a, s.b)
    found = decomposed(folder, operator, constant, rank, effort, seed, limits, n_blocks)
    vectors = found.vectors.columns(first)
    scales = factors.right_scale, s.scaled.column_scale, np.sqrt(factors.left.rows.n_rows)
    values = found.values[first:]
    resolved = values > 3 * np.sqrt(np.finfo(factors.dtype).eps) + 1e-6  # Their squares round.
    return Spectrum(values, values * resolved, rowwise(_as_functions, vectors, *scales), found)


def decomposed(
    folder: str,
    operator: Operator,
    constant: Panel | None,
    rank: int,
    effort: Effort,
    seed: int,
    limits: Limits,
    n_blocks: int,
) -> Decomposition:
    """Solve in one task's memory if a block of the basis fits there, or else in strips or blocks.

    With no ``constant`` to leave out, it finds one more vector. A step of a product has at most
    ``n_blocks`` tasks.
    """
    job, width, lanes = current_job(), krylov_width(rank), limits.lanes
    if limits.room and lanes >= _NARROW_BLOCK and limits.threads >= job.runner.resources.slots:
        width = min(width, lanes)  # No slot would get a second strip, and narrow blocks need fewer.
    folder = f"{folder}-{width}"
    alone = len(operator.columns) == 1 or (width <= lanes and limits.room > 0)
    if lanes:
        operator, n_blocks = InStrips(operator, lanes, alone), len(operator.columns)
    solve = partial(
        randomized_svd,
        folder,
        operator,
        rank + (constant is None),
        width=width,
        span=panel_width(rank),
        tolerance=effort.svd_tolerance,
        max_steps=effort.svd_steps,
        seed=seed,
        known=constant,
        separate=effort.separate,
    )
    if lanes and alone:
        return job.in_one_task(folder, limits, solve)
    return job.iterate(n_blocks, solve)


def _limits(a: Affinity, b: Affinity) -> Limits:
    return Limits.shared_by([a.graph.limits, b.graph.limits])


def _as_functions(vectors: np.ndarray, used: np.ndarray, c: np.ndarray, root: float) -> np.ndarray:
    return np.asarray(vectors * (used / c * float(root))[:, None])


def _csr_part(matrix: BlockCSR, part: str, index: int) -> np.ndarray:
    block = matrix.block(index).with_real_columns()
    return np.diff(block.indptr) if part == "lengths" else np.asarray(getattr(block, part))
