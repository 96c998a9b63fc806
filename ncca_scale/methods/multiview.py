"""NCCA of any number of views: each view's function is the mean of the others', given that view.

With ``A_v`` view v's affinities, the functions solve ``λ f_u = Σ_{v≠u} A_u A_vᵀ f_v``, balanced.
That maximises the sum of the correlations of all pairs of views. With two views it is NCCA.
"""

from collections.abc import Sequence

import numpy as np

from ncca_scale.linalg.coupled import Coupled, stacked, unstacked
from ncca_scale.linalg.panel import name_for, rowwise
from ncca_scale.linalg.sinkhorn import sinkhorn
from ncca_scale.linalg.svd import decomposed
from ncca_scale.linalg.tolerances import Tolerances
from ncca_scale.methods.coupling import Spectrum, unit_root
from ncca_scale.methods.ncca import Settings, Solution
from ncca_scale.neighbors.affinity import affinity
from ncca_scale.neighbors.extension import weighted
from ncca_scale.neighbors.graph import Graph
from ncca_scale.neighbors.members import linked, mutual_extensions, partners


def multiview(
    graphs: Sequence[Graph], settings: Settings, tolerances: Tolerances, seed: int
) -> Solution:
    affinities = [*map(affinity, graphs, settings.kernels)]
    views, job = [*map(linked, affinities)], graphs[0].job
    matrices = tuple(view.matrix for view in views)

    # A row counts once for each other view that its sample has.
    folder = f"{matrices[0].folder}/coupled-{name_for(*matrices, tolerances)}"
    scales = sinkhorn(job, folder, matrices, partners(views), tolerances)

    k, rank = Coupled(matrices, stacked(scales.normalised)), settings.n_components
    constant = rowwise(unit_root, stacked(scales.sums), scales.total)
    folder, n_blocks = f"{folder}/solve-{name_for(rank, seed)}", len(matrices[0].routes.owners)
    found = decomposed(job, folder, k, constant, rank, tolerances, seed, n_blocks)
    values = found.values**2
    divisors = values * (values > 100 * np.finfo(k.dtype).eps + 1e-6)
    spectrum = Spectrum(values, divisors, rowwise(np.divide, found.vectors, constant), found)

    terms = rowwise(weighted, spectrum.right / divisors, stacked(scales.scales))
    return Solution(scales, spectrum, mutual_extensions(views, unstacked(terms, matrices)))
