"""A cubic of ``SᵀS``, with the same leading vectors, and values that lie farther apart.

Krylov's method then needs a few more products, but far fewer steps. Where the basis is wide,
a step costs several times its product.
"""

from dataclasses import dataclass

import numpy as np

# It is odd, so whatever lies below the damped interval stays at the bottom.
_DEGREE = 3
_SPARE_VALUES = 3
_MARGIN = 0.03
_WIDEST_RANGE = 1e5  # Beyond it, float32 would round the least wanted vectors away.


@dataclass(frozen=True)
class Chebyshev:
    """Chebyshev's polynomial, which stays within ±1 from ``low`` to ``cut``, and then soars."""

    low: float
    cut: float

    @classmethod
    def below(cls, count: int, values: np.ndarray, weights: np.ndarray) -> "Chebyshev | None":
        """Return one that probably leaves ``count`` eigenvalues above its cut, if it is usable.

        The descending Ritz ``values`` each stand for about ``weights`` eigenvalues.
        """
        at = min(int(np.searchsorted(weights.cumsum(), _SPARE_VALUES * count)), len(values) - 1)
        low, cut = min(0.0, (1 + _MARGIN) * values[-1]), (1 - _MARGIN) * values[at]
        found = cls(round(float(low), 3), round(float(cut), 3))
        is_usable = found.cut > 0 and found(max(values[0], 1.0)) < _WIDEST_RANGE
        return found if is_usable else None

    def __call__(self, value: float) -> float:
        return float(np.prod([(value - root) * scale for root, scale in self.factors]))

    @property
    def factors(self) -> list[tuple[float, float]]:
        """It is the product of ``(SᵀS - root) * scale``."""
        half = (self.cut - self.low) / 2
        roots = self.low + half * (1 + np.polynomial.chebyshev.chebpts1(_DEGREE))
        return [(root, 2 ** (1 - 1 / _DEGREE) / half) for root in roots.tolist()]

    def undone(self, values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From its Ritz values and leading residuals to those of ``SᵀS``; these are bounds."""
        rise = np.cosh(np.arccosh(values.clip(1)) / _DEGREE) - 1
        own = self.cut + rise * (self.cut - self.low) / 2
        # At worst, a vector's error lies at the far end of the damped interval.
        gains = (values - 1)[: len(errors)] / (own - self.low)[: len(errors)]
        return own, (errors / gains.clip(1e-12)).clip(max=1)
