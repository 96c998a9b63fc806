"""The matrix S, which estimates p(x, y) / p(x)p(y) between the training rows, and its SVD."""

from dataclasses import dataclass, replace

import numpy as np

from ncca_scale.linalg.assemble import assemble
from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.operators import Assembled, Factored, Operator
from ncca_scale.linalg.panel import Tall, name_for, rowwise
from ncca_scale.linalg.sinkhorn import Scales, sinkhorn, unscaled
from ncca_scale.linalg.svd import Decomposition, decomposed
from ncca_scale.linalg.tolerances import Tolerances
from ncca_scale.neighbors.affinity import Affinity, Product
from ncca_scale.neighbors.extension import Side


@dataclass(frozen=True)
class Coupling:
    """``S = diag(r) A Bᵀ diag(c)``. If it is ``formed``, its rows and columns are the graphs'.

    ``matrices`` are A and B with their shared columns in the order that suits their products.
    """

    folder: str
    a: Affinity
    b: Affinity
    matrices: tuple[BlockCSR, BlockCSR]
    scales: Scales
    formed: BlockCSR | None = None

    @property
    def factors(self) -> Factored:
        return Factored(*self.matrices, self.scales.normalised[0], self.scales.normalised[1])

    @property
    def rows(self) -> Side:
        return Side(self.a, self.b, self.scales.scales[1], self.scales.error is not None)

    @property
    def columns(self) -> Side:
        return replace(self.rows, own=self.b, other=self.a, weights=self.scales.scales[0])


@dataclass(frozen=True)
class Spectrum:
    """Singular values, and right singular functions of mean square 1.

    ``divisors`` are the values, with 0 for those that are lost in rounding.
    """

    values: np.ndarray
    divisors: np.ndarray
    right: Tall
    solve: Decomposition


def balanced(product: Product, tolerances: Tolerances | None) -> Coupling:
    """Make the product doubly stochastic; with no ``tolerances``, leave it as it is."""
    job, a, b = product.a.job, product.a.matrix, product.b.matrix
    folder, matrices = f"{a.folder}/coupling-{name_for(b, b.routes, tolerances)}", product.factors()
    if tolerances is None:
        scales = unscaled(job, folder, matrices)
    else:
        scales = sinkhorn(job, folder, matrices, (1.0, a.rows.n_rows / b.rows.n_rows), tolerances)
    return Coupling(folder, product.a, product.b, matrices, scales)


def assembled(s: Coupling) -> Coupling:
    return replace(s, formed=assemble(s.a.job, f"{s.folder}/assembled", s.factors))


def truncated_svd(s: Coupling, rank: int, tolerances: Tolerances, seed: int) -> Spectrum:
    """Leave out the constant pair: it is known if S is balanced, and otherwise it is the first."""
    n_rows = s.a.matrix.rows.n_rows
    constant = rowwise(unit_root, s.scales.sums[1], n_rows) if s.scales.sums else None
    operator: Operator = Assembled(s.formed) if s.formed else s.factors
    n_blocks = max(len(operator.columns), len((s.formed or s.a.matrix).rows))
    folder, first = f"{s.folder}/svd-{name_for(rank, tolerances, seed)}", int(constant is None)
    found = decomposed(s.a.job, folder, operator, constant, rank, tolerances, seed, n_blocks)
    scales = s.scales.normalised[1], s.scales.scales[1], np.sqrt(n_rows)
    values, right = (
        found.values[first:],
        rowwise(_as_functions, found.vectors.columns(first), *scales),
    )
    resolved = values > 3 * np.sqrt(np.finfo(operator.dtype).eps) + 1e-6  # Their squares round.
    return Spectrum(values, values * resolved, right, found)


def unit_root(sums: np.ndarray, total: float) -> np.ndarray:
    """Return the constant singular vector, as a column."""
    return np.asarray(np.sqrt(sums / sums.dtype.type(total))[:, None])


def _as_functions(vectors: np.ndarray, used: np.ndarray, c: np.ndarray, root: float) -> np.ndarray:
    return np.asarray(vectors * (used / c * float(root))[:, None])
