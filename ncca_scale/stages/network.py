"""A ReLU network in float32."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from ncca_scale.model.arrays import Arrays
from ncca_scale.stages.base import NamedArrays
from ncca_scale.stages.features import Features

_STEP_ROWS = 128

Layers = Sequence[tuple[np.ndarray, np.ndarray]]
"""Each one's weights and bias. The last layer is linear."""


@dataclass(frozen=True)
class Network(Features):
    kind = "network"
    prefix = "network/"

    layers: Layers

    def __call__(self, rows: np.ndarray, use_float32: bool = False) -> np.ndarray:
        return in_equal_steps(partial(forward, self.layers), rows)

    @property
    def widths(self) -> list[int]:
        return [len(bias) for _, bias in self.layers]

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {
            f"{name}{depth}": array
            for depth, layer in enumerate(self.layers)
            for name, array in zip(("weights", "bias"), layer, strict=True)
        }

    @classmethod
    def of(cls, arrays: NamedArrays) -> Self:
        """The inverse of `arrays`."""
        own = {name: array.astype(np.float32) for name, array in arrays.items()}
        return cls([(own[f"weights{at}"], own[f"bias{at}"]) for at in range(len(own) // 2)])

    @classmethod
    def restored(cls, store: Arrays, names: Mapping[str, str], **fields: Any) -> Self:
        return cls.of({own: store.read(name) for own, name in names.items()})


def forward(layers: Layers, rows: np.ndarray, inputs: list[np.ndarray] | None = None) -> np.ndarray:
    """Return the last layer's output, and add each layer's input to ``inputs``."""
    for depth, (weights, bias) in enumerate(layers):
        rows = np.maximum(rows, 0, out=rows) if depth else rows
        if inputs is not None:
            inputs.append(rows)
        rows = rows @ weights
        rows += bias
    return rows


def in_equal_steps(
    function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, less: np.ndarray | int = 0
) -> np.ndarray:
    """Apply a function to float32 ``rows - less``, always in batches of one shape.

    BLAS chooses its kernel by the shape, and with the kernel the rounding. So a row's result does
    not depend on how many others came with it.
    """
    step, parts = np.zeros((_STEP_ROWS, rows.shape[1]), np.float32), []
    for start in range(0, max(len(rows), 1), _STEP_ROWS):
        part = rows[start : start + _STEP_ROWS]
        np.subtract(part, less, out=step[: len(part)], casting="unsafe")
        parts.append(function(step)[: len(part)])
    return np.concatenate(parts)
