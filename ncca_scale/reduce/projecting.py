"""Reduced rows in the workspace, and the block of the map that made them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.linalg.panel import Panel
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.stages.reducer import Reducer
from ncca_scale.storage.blocks import open_block, write_block
from ncca_scale.views import View, with_confounds
from ncca_scale.views.batching import batches


@dataclass(frozen=True)
class Reduced:
    """A view's reduced rows, in their original order, and the block of the map that made them."""

    rows: Panel
    dims: int
    reducer_url: str

    @property
    def reducer(self) -> Reducer:
        return load_reducer(self.reducer_url)


def save_reducer(reducer: Reducer, url: str) -> None:
    arrays: Any = reducer.arrays
    write_block(url, arrays | {"cosine": np.asarray(reducer.cosine)})


def load_reducer(url: str) -> Reducer:
    arrays: dict[str, Any] = open_block(url).read_all()
    return Reducer(cosine=bool(arrays.pop("cosine")), **arrays)


def project(
    job: Job,
    name: str,
    view: View,
    reducer_url: str,
    partition: Partition,
    use_float32: bool = False,
) -> Panel:
    """Write the view's reduced rows to the workspace."""
    out = Panel(job.folder(name), partition)
    job.map_once(
        f"{name}/done", partial(_project, view, reducer_url, use_float32, out), partition.blocks
    )
    return out


def _project(view: View, reducer_url: str, use_float32: bool, out: Panel, index: int) -> None:
    reducer = load_reducer(reducer_url)
    view = view if reducer.removal is None else with_confounds(view)
    reduced = np.empty((out.partition.size(index), reducer.projection.shape[1]), np.float32)
    filled = 0
    for rows in batches(view, *out.partition.span(index)):
        reduced[filled : filled + rows.shape[0]] = reducer(rows, use_float32)
        filled += rows.shape[0]
    out.write(index, reduced)
