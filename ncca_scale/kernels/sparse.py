"""Compiled products of a CSR block with a dense panel."""

import numpy as np

from ncca_scale.kernels.compiled import kernel
from ncca_scale.kernels.simd import LANES, add_scaled


@kernel
def multiply(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    source: np.ndarray,
    out: np.ndarray,
    transposed: bool,
) -> None:
    """Add ``M @ source``, or ``M.T @ source``, to ``out``. Both are C-ordered float32."""
    width = source.shape[1]
    vectored = width - width % LANES
    flat_source, flat_out = source.reshape(-1), out.reshape(-1)
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            column, weight = np.int64(indices[entry]), data[entry]
            read = (row if transposed else column) * width
            write = (column if transposed else row) * width
            for lane in range(0, vectored, LANES):
                add_scaled(flat_out, write + lane, weight, flat_source, read + lane)
            for lane in range(vectored, width):
                flat_out[write + lane] += weight * flat_source[read + lane]
