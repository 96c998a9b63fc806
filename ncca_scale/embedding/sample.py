"""The training pairs that a model keeps in their own columns, to predict and to explain.

Sparse rows are kept as they are. Dense ones are scaled to each column's range, as float32 if all
the rows then fit, and otherwise as float16.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.errors import ModelError
from ncca_scale.folds.sampled import units_of_sample
from ncca_scale.linalg.panel import Panel, Tall
from ncca_scale.model import Model
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Arrays, write_block
from ncca_scale.views import Rows, View, spread_rows, take_rows

_MOST_BYTES, _PART_BYTES = 48 * 2**20, 6 * 2**20
_ROWS = 32, 2**18
_FEWEST_CHUNKS = 16
_STEPS = 2.0**15
RUNS = "sample/runs"
"""Rows that share a number are held out together. A sample without it is not paired."""


def sample_size(views: Sequence[View], n_rows: int) -> int:
    return min(n_rows, int(np.clip(_MOST_BYTES // _row_bytes(views), *_ROWS)))


def draw_sample(
    job: Job, views: Mapping[str, View], groups: np.ndarray | None, size: int, seed: int
) -> dict[str, np.ndarray | Tall]:
    """Return a model's arrays for ``size`` rows of the views, with any confounds beside them."""
    listed = [*views.values()]
    n_rows, chunk_rows = listed[0].n_rows, max(view.chunk_rows for view in listed)
    numbers = spread_rows(n_rows, chunk_rows, size, _FEWEST_CHUNKS, seed)
    runs = units_of_sample(numbers, n_rows, groups)
    parts = Partition.of_size(len(numbers), max(1, _PART_BYTES // _row_bytes(listed)))
    dtype = np.float32 if 2 * n_rows * _row_bytes(listed) <= _MOST_BYTES else np.float16
    folders = [job.folder(f"sample/{at}") for at in range(len(listed))]
    tasks = [(at, start, numbers[start:stop]) for at, (start, stop) in enumerate(parts)]
    written = job.map(partial(_write, listed, folders, dtype), tasks)
    arrays: dict[str, np.ndarray | Tall] = {RUNS: runs, "sample/bounds": np.array(parts.bounds)}
    for name, folder, *own in zip(views, folders, *written, strict=True):
        if views[name].density is None:
            arrays[f"{name}/sample/rows"] = Panel(folder, parts, "rows")
            arrays[f"{name}/sample/ranges"] = np.array(own)
        else:
            entries = Partition((0, *np.cumsum(own).tolist()))
            arrays |= {
                f"{name}/sample/{k}": Panel(folder, entries, k) for k in ("places", "values")
            }
    return arrays


def has_sample(model: Model) -> bool:
    return "sample/bounds" in model.arrays.contents


def sampled_rows(model: Model, view: str, purpose: str, other_fix: str = "") -> Rows:
    """Return a view's kept rows, as a `Chain` takes them."""
    if not has_sample(model):
        is_small = "compacted" in model.info
        kind = "is a small one" if is_small else "was fitted by an earlier version"
        fix = "Use the full model" if is_small else "Fit it again, with align_to to keep its axes"
        raise ModelError(
            f"This model {kind}, and keeps none of the training rows that {purpose} needs. "
            f"{fix}{other_fix}."
        )
    read, own = model.arrays.read, f"{view}/sample"
    bounds = read("sample/bounds")
    if f"{own}/places" in model.arrays.contents:
        design = sum(len(term["centre"]) for term in model.info.get("confounds", ()))
        shape = int(bounds[-1]), len(read(f"{view}/mean")) + design
        return sparse.csr_array((read(f"{own}/values"), tuple(read(f"{own}/places").T)), shape)
    ranges, stored = read(f"{own}/ranges"), read(f"{own}/rows")
    # float32 would lose a column whose spread is tiny beside its mean.
    coarse = (np.abs(ranges[:, 0]) > 1e3 * _STEPS * ranges[:, 1])[ranges[:, 1] > 0].any()
    rows = np.empty(stored.shape, np.float64 if coarse or stored.itemsize > 2 else np.float32)
    for (low, step), (start, stop) in zip(ranges, Partition(tuple(bounds)), strict=True):
        rows[start:stop] = stored[start:stop] * step + low
    return rows


def _row_bytes(views: Sequence[View]) -> int:
    return 1 + int(sum(v.n_columns * (2 if v.density is None else 12 * v.density) for v in views))


def _write(
    views: Sequence[View], folders: Sequence[str], dtype: type, task: tuple[int, int, np.ndarray]
) -> list[np.ndarray | int]:
    """Return each dense view's ranges, and each sparse one's number of entries."""
    index, first, numbers = task
    found: list[np.ndarray | int] = []
    for view, folder in zip(views, folders, strict=True):
        rows = take_rows(view, numbers)
        if view.density is None:
            rows = rows.astype(np.promote_types(rows.dtype, np.float32), copy=False)
            low = rows.min(axis=0)
            step = (rows.max(axis=0) - low) / _STEPS
            arrays: Arrays = {"rows": ((rows - low) / np.where(step > 0, step, 1)).astype(dtype)}
            found.append(np.array([low, step], np.float64))
        else:
            cells = rows.tocoo()  # With one more, a zero, since a stored array cannot be empty.
            places = np.column_stack([first + np.append(cells.row, 0), np.append(cells.col, 0)])
            arrays = {
                "places": places.astype("i4"),
                "values": np.append(cells.data, 0).astype("f4"),
            }
            found.append(len(places))
        write_block(f"{folder}/{index}", arrays)
    return found
