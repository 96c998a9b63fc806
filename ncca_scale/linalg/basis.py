"""An orthonormal basis of tall panels, and the tasks that extend it."""

from dataclasses import dataclass

import numpy as np

from ncca_scale.linalg.panel import Panel

_STEP_ROWS = 4096


@dataclass(frozen=True)
class Combination:
    """The panel ``sum(panel @ weights)``, computed block by block, and stored in ``out``."""

    panels: tuple[Panel, ...]
    weights: tuple[np.ndarray, ...]
    out: Panel

    def __call__(self, index: int) -> np.ndarray:
        total = None
        for panel, weights in zip(self.panels, self.weights, strict=True):
            values = panel.block(index)
            weights = weights.astype(values.dtype)
            if total is None:
                total = values @ weights
            elif values.dtype == np.float32:
                from ncca_scale.kernels.dense import accumulate

                accumulate(total, values, weights)
            else:
                total += values @ weights
        assert total is not None
        self.out.write(index, total)
        return total

    def store(self, index: int) -> None:
        self(index)


@dataclass(frozen=True)
class Basis:
    panels: tuple[Panel, ...] = ()
    widths: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return sum(self.widths)

    def __add__(self, other: "Basis") -> "Basis":
        return Basis(self.panels + other.panels, self.widths + other.widths)

    def last(self, count: int) -> "Basis":
        return Basis(self.panels[-count:], self.widths[-count:])

    def combine(self, weights: np.ndarray, out: Panel) -> Combination:
        parts = np.split(weights, np.cumsum(self.widths)[:-1])
        return Combination(self.panels, tuple(parts), out)

    def overlaps(self, index: int, values: np.ndarray, precise: bool = True) -> np.ndarray:
        """Return one block's share of ``[basis, values].T @ values``, in float64."""
        shares = [_inner(panel.block(index), values, values.dtype) for panel in self.panels]
        return np.vstack(
            [*shares, _inner(values, values, np.dtype(float) if precise else values.dtype)]
        )


def _inner(left: np.ndarray, right: np.ndarray, dtype: np.dtype) -> np.ndarray:
    total = np.zeros((left.shape[1], right.shape[1]))
    for start in range(0, len(left), _STEP_ROWS):
        step = slice(start, start + _STEP_ROWS)
        total += left[step].astype(dtype, copy=False).T @ right[step].astype(dtype, copy=False)
    return total
