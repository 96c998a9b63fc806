"""Where the SVD runs: in one task's memory, in strips of columns, or by blocks of rows."""

from functools import partial

from ncca_scale.linalg.operators import InStrips, Operator
from ncca_scale.linalg.panel import Derived
from ncca_scale.linalg.svd import Decomposition, randomized_svd
from ncca_scale.linalg.tolerances import Tolerances
from ncca_scale.runtime.job import current_job, stage
from ncca_scale.runtime.plan import Limits, krylov_width, panel_width

_NARROW_BLOCK = 16


@stage("svd")
def decomposed(
    folder: str,
    operator: Operator,
    constant: Derived | None,
    rank: int,
    tolerances: Tolerances,
    seed: int,
    limits: Limits,
    n_blocks: int,
) -> Decomposition:
    """Solve in one task's memory if a block of the basis fits there, or else in strips or blocks.

    With no ``constant`` to leave out, it finds one more vector. A step of a product has at most
    ``n_blocks`` tasks.
    """
    job, width, strip_width = current_job(), krylov_width(rank), limits.strip_width
    if (
        limits.cache_bytes
        and strip_width >= _NARROW_BLOCK
        and limits.threads >= job.runner.resources.slots
    ):
        width = min(
            width, strip_width
        )  # No slot would get a second strip, and narrow blocks need fewer.
    folder = f"{folder}-{width}"
    alone = len(operator.columns) == 1 or (width <= strip_width and limits.cache_bytes > 0)
    if strip_width:
        operator, n_blocks = InStrips(operator, strip_width, alone), len(operator.columns)
    solve = partial(
        randomized_svd,
        folder,
        operator,
        rank + (constant is None),
        width=width,
        span=panel_width(rank),
        tolerance=tolerances.svd_tolerance,
        max_steps=tolerances.svd_steps,
        seed=seed,
        known=constant.stored() if constant else None,
        separate=tolerances.separate,
    )
    if strip_width and alone:
        return job.in_one_task(folder, limits, solve)
    return job.iterate(n_blocks, solve)
