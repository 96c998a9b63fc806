"""Tall dense arrays in row blocks: one block for each, or made on demand."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np
import xxhash

from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import open_block, write_block

_STEP_ROWS = 4096

Layout = tuple[np.dtype, tuple[int, ...]]
"""A dtype, and the shape of one row."""
Source = Callable[[int], np.ndarray]
"""Makes one block of a tall array, inside the task that needs it."""


class _Arithmetic:
    """Operators with small arrays. Nothing is computed until a block of the result is read."""

    def __matmul__(self, matrix: np.ndarray) -> "Derived":
        return rowwise(_times, self, matrix)

    def __sub__(self, row: np.ndarray) -> "Derived":
        return rowwise(_minus, self, row)

    def __truediv__(self, row: np.ndarray) -> "Derived":
        """A column that is divided by 0 becomes 0."""
        return rowwise(_scaled, self, np.divide(1, row, out=np.zeros(len(row)), where=row != 0))

    def columns(self, start: int, stop: int | None = None) -> "Derived":
        return rowwise(_columns, self, start, stop)


@dataclass(frozen=True)
class Panel(_Arithmetic):
    """The array called ``name`` in each block of ``folder``, where what is made of it goes too."""

    folder: str
    partition: Partition
    name: str = "values"

    @property
    def layout(self) -> Layout:
        return open_block(f"{self.folder}/0").layout(self.name)

    def block(self, index: int) -> np.ndarray:
        return open_block(f"{self.folder}/{index}")[self.name]

    def write(self, index: int, values: np.ndarray) -> None:
        write_block(f"{self.folder}/{index}", {self.name: values})

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.array(read_range(self, start, stop))


@dataclass(frozen=True)
class Derived(_Arithmetic):
    """A tall array whose blocks are computed when they are read. It would live in ``folder``."""

    block: Source
    partition: Partition
    layout: Layout
    folder: str = ""

    def stored(self, job: Job) -> Panel:
        return store(job, self.folder, self.block, self.partition)


Tall = Panel | Derived


def width(tall: Tall) -> int:
    return tall.layout[1][0]


def rowwise(function: Callable[..., np.ndarray], *operands: Any) -> Derived:
    """Return ``function(*operands)``, which is given the tall operands a few rows at a time."""
    first = next(each for each in operands if isinstance(each, Tall))
    row = function(*(_one_row(each) if isinstance(each, Tall) else each for each in operands))
    folder = f"{first.folder}/{name_for(function, *operands)}"
    block = partial(_apply, function, operands)
    return Derived(block, first.partition, (row.dtype, row.shape[1:]), folder)


def joined(job: Job, strips: Sequence[Tall]) -> Panel:
    """Keep these arrays side by side, as one."""
    return rowwise(_side_by_side, *strips).stored(job)


def name_for(*inputs: Any) -> str:
    """Name a result after all that it is made of, so that a resumed job finds it, and no other."""
    return xxhash.xxh3_64_hexdigest(json.dumps(_described(inputs)).encode())


def _described(value: Any) -> Any:
    """Return JSON values that differ wherever the inputs do."""
    if isinstance(value, np.ndarray):
        return {"array": [value.dtype.str, value.shape, xxhash.xxh3_128_hexdigest(value.tobytes())]}
    if hasattr(value, "folder"):
        return {"stored": [value.folder, getattr(value, "name", "")]}
    if is_dataclass(value):
        return {type(value).__name__: [_described(getattr(value, f.name)) for f in fields(value)]}
    if isinstance(value, dict):
        return {"dict": _described([*value.items()])}
    if isinstance(value, tuple | list):
        return [*map(_described, value)]
    return getattr(value, "__qualname__", None) or repr(value)


def read_range(tall: Tall, start: int, stop: int) -> np.ndarray:
    parts = [
        tall.block(index)[max(0, start - first) : stop - first]
        for index, (first, last) in enumerate(tall.partition)
        if first < stop and start < last
    ]
    if not parts:
        return np.empty((0, *tall.layout[1]), tall.layout[0])
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def store(job: Job, folder: str, source: Source, partition: Partition) -> Panel:
    """Compute every block of ``source``, and keep it in the workspace."""
    out = Panel(folder, partition)
    job.at(folder).map_once("done", partial(_store, source, out), partition.blocks)
    return out


def stored_panel(folder: str, values: np.ndarray, partition: Partition) -> Panel:
    """Keep an array that the driver holds in the workspace."""
    out = Panel(folder, partition)
    for index, span in enumerate(partition):
        out.write(index, values[slice(*span)])
    return out


def _store(source: Source, out: Panel, index: int) -> None:
    out.write(index, source(index))


def _one_row(tall: Tall) -> np.ndarray:
    return np.ones((1, *tall.layout[1]), tall.layout[0])


def _apply(function: Callable[..., np.ndarray], operands: Sequence[Any], index: int) -> np.ndarray:
    blocks = {at: each.block(index) for at, each in enumerate(operands) if isinstance(each, Tall)}
    n_rows, result = len(next(iter(blocks.values()))), np.empty(0)
    for start in range(0, n_rows, _STEP_ROWS):
        step = slice(start, start + _STEP_ROWS)
        part = function(*(blocks[i][step] if i in blocks else v for i, v in enumerate(operands)))
        if start == 0:
            result = np.empty((n_rows, *part.shape[1:]), part.dtype)
        result[step] = part
    return result


def _side_by_side(*parts: np.ndarray) -> np.ndarray:
    return np.hstack(parts)


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.asarray(rows @ matrix.astype(rows.dtype))


def _minus(rows: np.ndarray, row: np.ndarray) -> np.ndarray:
    return np.asarray(rows - row.astype(rows.dtype))


def _scaled(rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return np.asarray(rows * factors.astype(rows.dtype))


def _columns(rows: np.ndarray, start: int, stop: int | None) -> np.ndarray:
    return rows[:, start:stop]
