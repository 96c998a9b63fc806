"""When balancing and the SVD stop."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tolerances:
    """When the iterations stop. With ``separate``, crowded vectors are told apart too."""

    balance_tolerance: float
    balance_steps: int
    svd_tolerance: float
    svd_steps: int
    separate: bool = True


THOROUGH = Tolerances(1e-4, 100, 1e-5, 300)
"""Matches a dense calculation."""
AT_SCALE = Tolerances(5e-3, 40, 3e-4, 300)
"""Beyond this, an approximate search's own error is greater."""
ROUGH = Tolerances(3e-2, 15, 5e-3, 40, separate=False)
