"""Nonparametric CCA: Algorithm 1 of Michaeli, Wang and Livescu (2016), with balancing."""

from collections.abc import Sequence
from dataclasses import dataclass

from ncca_scale.linalg.sinkhorn import Scales
from ncca_scale.linalg.tolerances import Tolerances
from ncca_scale.methods.coupling import Coupling, Spectrum, assembled, balanced, truncated_svd
from ncca_scale.neighbors.affinity import Kernel, affinity
from ncca_scale.neighbors.extension import Extension, expectation, extension
from ncca_scale.neighbors.graph import Graph


@dataclass(frozen=True)
class Settings:
    n_components: int
    kernels: tuple[Kernel, ...]
    balance: bool = True
    assemble: bool = False


@dataclass(frozen=True)
class Solution:
    scales: Scales
    spectrum: Spectrum
    extensions: tuple[Extension, ...]
    s: Coupling | None = None  # Of two views.


def ncca(
    graphs: Sequence[Graph], settings: Settings, tolerances: Tolerances, seed: int
) -> Solution:
    # Steps 1 and 2: Gaussian affinities in each view, normalised. A is Wx, and Bᵀ is Wy.
    a, b = map(affinity, graphs, settings.kernels)

    # Step 3: S = A Bᵀ, and its leading singular values and vectors.
    s = balanced(a @ b.T, tolerances if settings.balance else None)
    s = assembled(s) if settings.assemble else s
    svd = truncated_svd(s, settings.n_components, tolerances, seed)
    v = svd.right
    u = expectation(s.rows, v / svd.divisors)

    # Step 4: f = E[g | x] / σ and g = E[f | y] / σ, for training rows and for any new row.
    f = extension(s.rows, v / svd.divisors)
    g = extension(s.columns, u / svd.divisors)
    return Solution(s.scales, svd, (f, g), s)
