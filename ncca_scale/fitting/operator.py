"""The assembled S, as a model keeps it and gives it back."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.errors import InputError
from ncca_scale.linalg.assemble import renumbered
from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.panel import Derived, read_range
from ncca_scale.methods.coupling import Coupling
from ncca_scale.model import Model
from ncca_scale.model.arrays import as_tall
from ncca_scale.partition import Partition


def operator_arrays(s: Coupling) -> dict[str, Derived]:
    """Return S as CSR, with rows and columns in their original order."""
    assert s.formed is not None
    ids = s.a.order.routes, s.a.order.rows, s.b.order.routes
    with s.a.job.stage("assemble"):
        matrix, entries = renumbered(s.a.job.at(f"{s.formed.folder}/renumbered"), s.formed, *ids)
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


def operator_blocks(model: Model) -> Iterator[sparse.csr_array]:
    contents = {name: as_tall(array) for name, array in model.arrays.contents.items()}
    if "operator/data" not in contents:
        raise InputError("This model does not hold S. Fit it with keep_operator=True.")
    lengths, n_columns = contents["operator/lengths"], contents["y/embedding"].partition.n_rows
    start = 0
    for block in lengths.partition.blocks:
        indptr = np.concatenate([[0], np.cumsum(lengths.block(block))])
        stop = start + int(indptr[-1])
        data, indices = (
            read_range(contents[f"operator/{part}"], start, stop) for part in ("data", "indices")
        )
        yield sparse.csr_array((data, indices, indptr), (len(indptr) - 1, n_columns), copy=True)
        start = stop


def _csr_part(matrix: BlockCSR, part: str, index: int) -> np.ndarray:
    block = matrix.block(index).with_real_columns()
    return np.diff(block.indptr) if part == "lengths" else np.asarray(getattr(block, part))
